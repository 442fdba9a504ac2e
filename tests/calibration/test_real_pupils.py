"""Calibration finds a real pupil with no hint, and a real objective reads true."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import qsr_lab
from bead_stack import Z_NM, BeadStack
from benches import write_bench
from qsr_lab.bench.calibration_file import stored_calibration
from qsr_lab.instrument.run import best_known_state
from real_pupils import OIL, judged, real_bench
from sampled import Sampled

pytestmark = pytest.mark.slow


def test_dipoles_in_oil_behind_a_stop_vanes_and_dust_on_a_tilted_panel(tmp_path):
    bench = real_bench(["dipoles", "tilted", "obscured"], seed=5).save(tmp_path / "bench.toml")
    lateral, axial, ok, covered = judged(bench, frames=100)
    assert lateral < 0.001 and axial < 0.005 and ok > 0.95 and covered > 0.93

    truth, aperture = (
        bench.simulation,
        best_known_state(bench, bench.slm.shape, bench.camera.shape).system.aperture,
    )
    size, angle = (
        -np.log(np.cos(np.radians(truth["panel_tilt_deg"]))) / 2,
        np.radians(truth["panel_tilt_azimuth_deg"]),
    )
    assert aperture.stretch == pytest.approx(
        size * np.array([np.cos(2 * angle), np.sin(2 * angle)]), abs=0.001
    )
    assert aperture.obscuration[0] ** 0.5 == pytest.approx(truth["obscuration"], abs=0.015)
    assert "vanes or dust" in stored_calibration(bench)["wavefront"].summary


def test_an_oil_objective_reads_true_on_nominal_values(tmp_path):
    bench = qsr_lab.load_bench(write_bench(tmp_path, optics=OIL, readout={"pixels": "all"}))
    estimate = Sampled(bench).noiseless((0.08, 0.05, 0.15))
    assert (estimate.lx, estimate.ly, estimate.lz) == pytest.approx((0.08, 0.05, 0.15), abs=3e-4)


def test_an_old_calibration_of_an_oil_objective_opens_and_names_the_steps_to_repeat(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "released/e2d4ec1", tmp_path / "release")
    bench = qsr_lab.load_bench(folder / "following.toml").replace(optics=OIL)
    with pytest.warns(qsr_lab.QsrWarning, match="--step wavefront response"):
        setup = Sampled(bench).setup
    assert np.array_equal(setup.levels, qsr_lab.hologram(folder / "following.toml"))
    with pytest.raises(qsr_lab.CalibrationError, match="--step wavefront response"):
        Sampled(bench.replace(sources={"emitter": "isotropic"}))


def test_the_light_path_of_a_real_bead_places_its_other_planes(shared):
    pytest.importorskip("pyotf")
    stack = BeadStack(shared)
    path = stack.fitted()
    assert np.sqrt(np.mean((stack.placed_nm(path) - Z_NM[1::2]) ** 2)) < 75
    assert stack.misfit(stack.predicted(path)) < stack.misfit(stack.retrieved_by_pyotf())
