import importlib
import math
import pkgutil
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from numba.core.dispatcher import Dispatcher

from qsr_lab import estimation
from qsr_lab.estimation import kernel
from qsr_lab.estimation.kernel import fitting
from qsr_lab.estimation.kernel.compiling import source_digest
from qsr_lab.estimation.kernel.algebra import log


def test_an_edit_to_anything_that_the_kernel_calls_renews_its_cache(tmp_path):
    modules = [
        importlib.import_module(f"{kernel.__name__}.{m.name}") for m in pkgutil.iter_modules(kernel.__path__)
    ]
    compiled = {
        f.py_func.__module__ for module in modules for f in vars(module).values() if isinstance(f, Dispatcher)
    }
    folder = (
        shutil.copytree(
            Path(estimation.__file__).parent, tmp_path / "copy", ignore=lambda *_: ["__pycache__"]
        )
        / "kernel"
    )
    digests = [source_digest(folder)]
    assert [cell.cell_contents for cell in fitting.fit_rows.py_func.__closure__] == digests
    for name in compiled - {fitting.__name__}:
        with (folder / f"{name.rpartition('.')[2]}.py").open("a") as file:
            file.write("\n")
        digests.append(source_digest(folder))
    assert len(set(digests)) == len(compiled) > 5


@njit
def compiled_log(x):
    return log(x)


@given(st.floats(1e-200, 1e200) | st.floats(0.5, 2))
def test_the_kernels_logarithm_is_the_librarys(x):
    assert compiled_log(x) == pytest.approx(math.log(x), rel=1e-15, abs=1e-300)
