"""Count tables in Excel, NumPy, MATLAB, HDF5 and TDMS files."""

import warnings

import numpy as np
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import table_files
from qsr_lab import InputError, QsrWarning
from qsr_lab.files.tables import read_counts
from table_files import NAMES, WRITERS, by_name

pytestmark = pytest.mark.filterwarnings("error::qsr_lab.QsrWarning")

COUNTS = np.random.default_rng(2).poisson([16850, 1800, 650, 600], (30, 4))


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for name, write in WRITERS.items():
        write(folder / name, COUNTS)
    return folder


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    "counts", [COUNTS, COUNTS[:4], COUNTS[:2] + 0.125], ids=["30", "square", "fractions"]
)
def test_every_format_gives_its_counts(tmp_path, name, counts):
    WRITERS[name](tmp_path / name, counts)
    decimal = "point" if name == "unsplit.xlsx" else None
    assert np.array_equal(read_counts(tmp_path / name, decimal=decimal).values, counts)
    (tmp_path / name).unlink()  # Fails on Windows if it was left open.


@pytest.mark.parametrize("name", ["plain.npy", "vectors.mat", "vectors.npz", "matrix.mat", "v73.mat"])
def test_a_single_row(tmp_path, name):
    WRITERS[name](tmp_path / name, COUNTS[:1])
    with warnings.catch_warnings(action="ignore", category=QsrWarning):
        assert np.array_equal(read_counts(tmp_path / name).values, COUNTS[:1])


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(kept=st.floats(0.02, 1) | st.floats(0.95, 1))
def test_any_cut_gives_the_true_counts_or_a_clear_error(samples, tmp_path, name, kept):
    data = (samples / name).read_bytes()
    (tmp_path / name).write_bytes(data[: int(kept * len(data))])
    try:
        values = read_counts(tmp_path / name).values
    except InputError as error:
        assert name in str(error)
    else:
        assert np.array_equal(values, COUNTS)


def test_several_tables_need_a_choice(tmp_path):
    table_files.xlsx(tmp_path / "a.xlsx", dark=(COUNTS // 9).tolist(), lit=COUNTS.tolist())
    table_files.tdms(tmp_path / "a.tdms", COUNTS, groups=("dark", "lit"))
    scipy.io.savemat(tmp_path / "a.mat", {"dark": COUNTS // 9, "lit": COUNTS})
    for name in ("a.xlsx", "a.tdms", "a.mat"):
        with pytest.raises(InputError, match=r"'dark', 'lit'.*--dataset"):
            read_counts(tmp_path / name)
        assert np.array_equal(read_counts(tmp_path / name, dataset="lit").values, COUNTS)


def test_units_and_times_are_found_in_any_format(tmp_path):
    table_files.tdms(tmp_path / "a.tdms", COUNTS, unit_string="Volts")
    table_files.xlsx(tmp_path / "a.xlsx", a=[NAMES, ["Volts"] * 4, *COUNTS.tolist()])
    table_files.hdf5(tmp_path / "a.h5", COUNTS, units="Volts")
    scipy.io.savemat(tmp_path / "a.mat", {"counts": COUNTS, "unit": "Volts"})
    for name in ("a.tdms", "a.xlsx", "a.h5", "a.mat"):
        with pytest.raises(InputError, match="in Volts"):
            read_counts(tmp_path / name)
    np.savez(tmp_path / "a.npz", **by_name(COUNTS * 100), unit="cps", integration_time_ms=10)
    with pytest.warns(QsrWarning, match="integration time of 0.01 s"):
        assert read_counts(tmp_path / "a.npz").values == pytest.approx(COUNTS)


def test_other_names_need_columns(tmp_path):
    table_files.tdms(tmp_path / "a.tdms", COUNTS, names=["piston", "tip", "tilt", "focus"])
    with pytest.raises(InputError, match=r"piston.*--columns"):
        read_counts(tmp_path / "a.tdms")
    for columns in (["piston", "tilt", "tip", "focus"], [1, 3, 2, 4]):
        assert np.array_equal(
            read_counts(tmp_path / "a.tdms", columns=columns).values, COUNTS[:, [0, 2, 1, 3]]
        )


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (COUNTS.T, "transpose"),
        (np.where(np.arange(30)[:, None] == 6, np.nan, COUNTS), "row 7, column 1"),
        (np.ones((3, 8, 8)), "qsr analyze"),
        (np.array([{"Z1": 1}]), "pickled"),
    ],
)
def test_arrays_that_are_no_counts(tmp_path, array, words):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=words):
        read_counts(tmp_path / "a.npy")


def test_a_vast_claim_is_refused_unread(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<u2", "fortran_order": False, "shape": (10**9, 4)}
        )
    with pytest.raises(InputError, match="limit"):
        read_counts(tmp_path / "a.npy")


@pytest.mark.parametrize("cell", ["#N/A", None, True, "=A1+1"])
def test_a_bad_cell_is_named_by_its_row_in_excel(tmp_path, cell):
    table_files.xlsx(tmp_path / "a.xlsx", a=[[], NAMES, COUNTS[0].tolist(), [9, cell, 7, 6]])
    with pytest.raises(InputError, match="row 4, column Z2"):
        read_counts(tmp_path / "a.xlsx")
