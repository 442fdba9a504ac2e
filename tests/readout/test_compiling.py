import errno
import math
import re
import runpy
import shutil
import sys
from pathlib import Path
from typing import Annotated

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from numba.core import caching

from qsr_lab import estimation
from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel import compiling, fitting, lanes
from qsr_lab.estimation.kernel.algebra import log
from qsr_lab.estimation.kernel.structs import Field, Struct, part, struct_at, view


def test_an_edit_to_anything_that_the_kernel_calls_renews_its_cache(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    folder = shutil.copytree(Path(estimation.__file__).parent, tmp_path / "copy", ignore=ignored) / "kernel"
    compiled = [file for file in folder.glob("*.py") if re.search("^@inner", file.read_text("utf-8"), re.M)]
    digests = [compiling.source_digest(folder)]
    assert [cell.cell_contents for cell in fitting.fit_rows.py_func.__closure__] == digests
    for file in [*compiled, folder / "slots.py", folder.parent / "fits.py"]:
        file.write_bytes(file.read_bytes() + b"\n")
        digests.append(compiling.source_digest(folder))
    assert len(set(digests)) == len(digests) > 10


@njit
def compiled_log(x):
    return log(x)


@given(st.floats(1e-200, 1e200) | st.floats(0.5, 2))
def test_the_kernels_logarithm_is_the_librarys(x):
    assert compiled_log(x) == pytest.approx(math.log(x), rel=1e-15, abs=1e-300)


@njit
def dot_by_lanes(one, other):
    total = lanes.all_lanes(np.float32(0))
    for first in range(0, len(one), lanes.LANES):
        factors = lanes.load_lanes(view(one), first), lanes.load_lanes(view(other), first)
        total = lanes.plus_product(total, factors[0], factors[1])
    sums = np.zeros(lanes.LANES, np.float32)
    lanes.store_lanes(view(sums), 0, total)
    return sums.sum()


def test_lanes_multiply_and_add_as_numpy_does():
    one, other = np.random.default_rng(0).integers(-9, 10, (2, 128)).astype(np.float32)
    assert dot_by_lanes(one, other) == one @ other


class Table(Struct):
    rows: Annotated[Array, Field(np.float32, dimensions=2)]
    sums: Annotated[Array, Field(float, (2,))]
    count: int


@compiling.inner
def total(vector: Array) -> float:
    result = 0.0
    for i in range(len(vector)):
        result += vector[i]
    return result


@compiling.inner
def sum_rows(table: Table) -> tuple[float, int]:
    for row in range(len(table.rows)):
        table.sums[row] = total(part(table.rows[row], 1, 2))
        table.count += 1
    return table.sums[0] * table.sums[1], table.count


@pytest.mark.parametrize("change", [None, AttributeError, ImportError, TypeError])
def test_inner_functions_compile_even_if_numbas_internals_change(monkeypatch, change):
    def changed(*_):
        raise change

    if change:
        monkeypatch.setattr(compiling, "_translate", changed)
    table_at, table = struct_at(Table), Table(rows=[[1, 2, 3], [4, 5, 6]], count=10)
    assert njit(lambda address: sum_rows(table_at(address)))(table.address) == (5 * 11, 12)


@pytest.fixture
def load_cached(tmp_path, monkeypatch):
    """Gives the function as a new process would have it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    script = tmp_path / "doubling.py"
    script.write_text("from qsr_lab.compiling import cached_njit\n@cached_njit()\ndef f(x): return 2 * x\n")
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "", raising=False)
    monkeypatch.setitem(sys.modules, "doubling", sys.modules[__name__])
    return lambda: runpy.run_path(str(script), run_name="doubling")["f"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda data: data[: len(data) // 2], lambda data: bytes(len(data))])
def test_a_damaged_cache_is_rebuilt(load_cached, tmp_path, suffix, damage):
    assert load_cached()(2) == 4
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert load_cached()(3) == 6
    rebuilt = load_cached()
    assert rebuilt(4) == 8 and rebuilt.stats.cache_hits


@pytest.mark.parametrize(
    ("where", "code"), [("tempfile.TemporaryFile", errno.EROFS), ("os.replace", errno.ENOSPC)]
)
def test_a_cache_that_cannot_be_written_is_done_without(load_cached, tmp_path, monkeypatch, where, code):
    """A read-only folder is noticed when a function is defined, and a full disk when it is saved."""

    def refuse(*_, **__):
        raise OSError(code, "refused")

    module, name = where.split(".")
    monkeypatch.setattr(getattr(caching, module), name, refuse)
    assert load_cached()(2) == 4 and not list(tmp_path.rglob("*.nbc"))
