"""Sweeps that are clipped or change their unit, and flatness maps that are not in grey levels."""

import numpy as np
import pytest
import scipy.io
import tifffile

import stack_files
from qsr_lab import InputError, QsrWarning
from qsr_lab.files.slm_files import read_flatness, read_phase_sweep
from qsr_lab.files.slm_files.sweep_limits import refuse_clipping
from sweeps import random_sweep

pytestmark = pytest.mark.filterwarnings("error::qsr_lab.QsrWarning", "ignore:.*gives a phase range")

LEVELS = np.arange(256)
PHASE = 2.5 * np.pi * (LEVELS / 255) ** 1.2
POWER = np.sin(PHASE / 2) ** 2
NOISE = np.random.default_rng(0).normal(size=256)
SHAPE = (40, 56)
BOWL = ((np.indices(SHAPE) - 20.3) ** 2).sum(axis=0) / 90
WRAPPED = BOWL % (2 * np.pi)


@pytest.fixture
def sweep(tmp_path):
    def saved_and_read(cells, header="grey,power", step=1):
        lines = [f"{level},{cell}" for level, cell in zip(LEVELS[::step], cells[::step], strict=True)]
        (tmp_path / "s.csv").write_text("\n".join([header, *lines, ""]), encoding="utf-8")
        return read_phase_sweep(tmp_path / "s.csv", 8)

    return saved_and_read


@pytest.mark.parametrize("step", [1, 4])
@pytest.mark.parametrize(
    "power",
    [
        np.minimum(POWER, 0.7),
        np.minimum(POWER, 0.93),
        np.minimum(np.rint(10 + 300 * POWER), 255),
        np.minimum(POWER + 0.04 * NOISE, 0.75),
        np.minimum(POWER, 0.8) + 0.004 * NOISE,
        np.minimum(1 - POWER, 0.8),
        -np.minimum(POWER, 0.8) / 2,
    ],
)
def test_a_saturated_sweep_is_refused(sweep, power, step):
    with pytest.raises(InputError, match="saturation"):
        sweep(power, step=step)


def test_sound_sweeps_are_not_taken_for_clipped():
    for one in map(random_sweep, range(300)):
        refuse_clipping(one.swept, one.power)
        refuse_clipping(one.swept, np.rint(200 * one.power / np.ptp(one.power)))
        refuse_clipping(LEVELS, np.rint(100 * np.sin(one.phases / 2) ** 2))


@pytest.mark.parametrize("code", ["9.9E+37", "-9.91e37", "9999", "-1", "inf", "OVER"])
def test_a_run_of_over_range_codes_is_refused(sweep, code):
    with pytest.raises(InputError, match="over range"):
        sweep([code if power > 0.9 else power for power in POWER])


def test_lone_over_range_codes_are_left_out(sweep):
    with pytest.warns(QsrWarning, match="left out 3 over-range"):
        curve = sweep(np.where(np.isin(LEVELS, [40, 120, 121]), 9.9e37, POWER))
    assert np.abs(curve.phases - PHASE).max() < 0.1


@pytest.mark.parametrize("units", [("uW", "mW"), ("nW", "µW"), ("mV", "V")])
def test_a_changing_unit_is_followed(sweep, units):
    is_large = POWER >= 0.25
    values = np.where(is_large, 4 * POWER, 4000 * POWER)
    in_a_column = [f"{value},{units[large]}" for value, large in zip(values, is_large.tolist(), strict=True)]
    assert np.abs(sweep(in_a_column, "grey,power,unit").phases - PHASE).max() < 0.1
    in_comments = [
        f"{value}" + f"\n# range: {units[after]}" * (now != after)
        for value, now, after in zip(values, is_large.tolist(), [*is_large[1:].tolist(), True], strict=True)
    ]
    assert np.abs(sweep(in_comments, f"grey,power ({units[0]})").phases - PHASE).max() < 0.1


def test_an_unmarked_change_of_unit_is_named(sweep):
    with pytest.raises(InputError, match="changes its unit"):
        sweep(np.where(POWER >= 0.25, 4 * POWER, 4000 * POWER))


def test_units_of_different_kinds_are_refused(sweep):
    with pytest.raises(InputError, match="unit changes, among 'dBm', 'mW'"):
        sweep([f"{power},{'mW' if power > 0.5 else 'dBm'}" for power in POWER], "grey,power,unit")


def table(path, values, title):
    np.savetxt(path / "f.csv", values, "%.5f", ",", header=title, encoding="utf-8")
    return path / "f.csv"


@pytest.mark.parametrize(
    ("title", "turn"),
    [
        ("phase in radians", 2 * np.pi),
        ("measured at 633 nm\nunit: rad", 2 * np.pi),
        ("Wavefront [waves]", 1),
        ("in units of 2π", 1),
        ("phase / pi", 2),
        ("angle (rad): 0.1\ncorrection (deg)", 360),
    ],
)
@pytest.mark.parametrize("phase", [WRAPPED, BOWL, BOWL / 30 - 0.2], ids=["wrapped", "unwrapped", "small"])
def test_a_stated_unit_of_flatness_is_used(tmp_path, title, turn, phase):
    path = table(tmp_path, phase * turn / (2 * np.pi), title)
    assert read_flatness(path, SHAPE, round(turn, 4)) == pytest.approx(phase, abs=1e-3)
    with pytest.warns(QsrWarning, match="says that it is in"):
        assert read_flatness(path, SHAPE, 256) == pytest.approx(phase, abs=1e-3)


@pytest.mark.parametrize("name", ["f.npy", "f.npz", "f.mat", "f.tif", "f.txt"])
@pytest.mark.parametrize("phase", [WRAPPED, BOWL, WRAPPED - np.pi], ids=["wrapped", "unwrapped", "signed"])
def test_unmarked_radians_are_not_taken_for_grey_levels(tmp_path, name, phase):
    write = {"npy": np.save, "npz": np.savez, "tif": tifffile.imwrite, "txt": np.savetxt}.get(name[2:])
    write(tmp_path / name, phase.astype("f4")) if write else scipy.io.savemat(tmp_path / name, {"a": phase})
    assert read_flatness(tmp_path / name, SHAPE, 6.2832) == pytest.approx(phase, abs=1e-3)
    with pytest.raises(InputError, match=r"6\.2832 for radians"):
        read_flatness(tmp_path / name, SHAPE, 256)


def test_a_map_that_wraps_elsewhere_than_stated_is_refused(tmp_path):
    levels = (WRAPPED * 1024 / (2 * np.pi)).astype(np.uint16)
    stack_files.pgm(tmp_path / "f.pgm", levels[None], 1023)
    assert read_flatness(tmp_path / "f.pgm", SHAPE, 1024) == pytest.approx(WRAPPED, abs=0.01)
    with pytest.raises(InputError, match="wraps there"):
        read_flatness(tmp_path / "f.pgm", SHAPE, 65536)
    with pytest.raises(InputError, match="unit of length"):
        read_flatness(table(tmp_path, BOWL * 10, "path difference in nm"), SHAPE, 256)


@pytest.mark.parametrize(("name", "words"), [("clipped", "saturation"), ("overrange", "over-range readings")])
def test_the_shared_sweeps_that_are_refused(shared, name, words):
    with pytest.raises(InputError, match=words):
        read_phase_sweep(shared / f"cases/more/sweep_{name}.csv", 8)


@pytest.mark.slow
def test_the_shared_files_in_other_units(shared):
    curve = read_phase_sweep(shared / "cases/more/sweep_unit_column.csv", 8)
    assert [curve.level_at(n * np.pi / 2) for n in (1, 2, 3, 4)] == pytest.approx([55, 111, 166, 222], abs=2)
    expected = np.load(shared / "cases/more/flatness_radians.npy")
    for name in ("flatness_radians.npy", "flatness_radians.csv"):
        assert read_flatness(shared / "cases/more" / name, (256, 256), 6.2832) == pytest.approx(
            expected, abs=1e-4
        )
    with pytest.warns(QsrWarning, match="in radians"):
        found = read_flatness(shared / "cases/more/flatness_radians.csv", (256, 256), 256)
    assert found == pytest.approx(expected, abs=1e-4)
