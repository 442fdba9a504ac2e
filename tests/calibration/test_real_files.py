import json
import shutil
import zipfile

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.io import loadmat

import qsr_lab
from qsr_calibration.spots import find_spots
from qsr_lab.app.cli import main
from qsr_lab.files.slm_files import read_flatness, read_phase_sweep
from qsr_lab.optics.phase_sweep import curve_from_sweep


def test_the_emva_cameras_gain(shared, tmp_path, capsys):
    with zipfile.ZipFile(shared / "data/camera/emva1288_set001_subset.zip") as archive:
        archive.extractall(tmp_path)
    assert (
        main(
            [
                "gain",
                "--bright",
                str(tmp_path / "images/b_*"),
                "--dark",
                str(tmp_path / "images/d_*"),
                "--json",
            ]
        )
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert found["gain_adu_per_e"] == pytest.approx(0.280769, rel=0.01)
    assert found["dark_noise_adu"] == pytest.approx(3.0734, rel=0.01)


def test_bright_frames_that_are_not_a_pair_are_refused():
    random = np.random.default_rng(0)
    bright, dark = (
        [random.poisson(level, (64, 64)) for level in (100, 400)],
        list(random.poisson(2, (2, 64, 64))),
    )
    with pytest.raises(qsr_lab.InputError, match="in pairs"):
        qsr_lab.gain_from_frames(bright, dark)


def test_the_real_sweep(shared):
    curve = read_phase_sweep(shared / "data/slm/msc_Raw0.csv", bits=8)
    assert [curve.level_at(turns * np.pi) for turns in (1, 2, 3)] == pytest.approx([167, 210, 238], abs=2)


@given(st.floats(1.3, 3.6), st.floats(0.8, 2), st.booleans())
@example(2.125, 1.0, False)
@pytest.mark.slow
def test_a_sweep_of_either_order_gives_back_its_curve(range_pi, exponent, is_zero_order):
    phases = range_pi * np.pi * np.linspace(0, 1, 256) ** exponent
    power = 3 + 50 * np.sin(phases / 2 + is_zero_order * np.pi / 2) ** 2
    assert np.std(curve_from_sweep(np.arange(256.0), power, 256).phases - phases) < 0.03


@pytest.mark.parametrize("name", ["table.LUT", "table.txt"])
def test_a_meadowlark_table_is_explained_whatever_its_name(shared, tmp_path, name):
    with pytest.raises(qsr_lab.InputError, match="Meadowlark look-up table"):
        read_phase_sweep(shutil.copy(shared / "data/slm/slm5721_at1064.LUT", tmp_path / name), bits=8)


@pytest.mark.parametrize(
    ("name", "shape", "level_2pi", "top"),
    [("slm5721_at1064.bmp", (1152, 1920), 256, 255), ("CAL_LSH0905549_1013nm.bmp", (1024, 1272), 208, 207)],
)
def test_vendor_bitmaps(shared, name, shape, level_2pi, top):
    path = shared / "data/slm" / name
    phase = read_flatness(path, shape, level_2pi)
    assert (phase.shape, phase.min(), phase.max()) == (shape, 0, pytest.approx(2 * np.pi * top / level_2pi))
    with pytest.raises(qsr_lab.InputError, match="made for this panel"):
        read_flatness(path, shape[::-1], level_2pi)


def test_the_spot_finder_on_a_real_array_with_ghosts(shared):
    spots = find_spots(loadmat(shared / "data/frames/spots_3x3.mat")["cam_frame"], 9, width_px=1)
    expected = np.array([(row, column) for row in (502, 511, 520) for column in (423, 439, 455)])
    assert np.linalg.norm(spots - expected[:, None], axis=2).min(axis=1).max() < 2
