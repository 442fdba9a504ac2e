"""An SLM that shows its patterns late, by a time that varies."""

import numpy as np
import pytest

import qsr_lab
from everyday import everyday_flaws
from latencies import LATENCIES, curve_error, with_latency
from qsr_calibration.latency import LatencyGuard
from qsr_lab.bench.calibration_file import stored_calibration
from some_steps import calibrated

pytestmark = pytest.mark.slow
FLAWS = everyday_flaws(3)


@pytest.fixture(scope="module")
def camera(tmp_path_factory):
    return calibrated(tmp_path_factory.mktemp("camera"), "camera", FLAWS)


def assert_true_curve(result):
    rms, scale = curve_error(result.steps["slm"].arrays["phases"], result.simulated.truth)
    assert rms < 0.007 and abs(scale) < 0.02
    assert result.steps["slm"].values["flicker"] == pytest.approx(FLAWS["flicker"], rel=0.2)


@pytest.mark.parametrize(("kind", "longest_ms"), [("0 to 100 ms", 100), ("rarely late", 95), ("grows", 150)])
def test_no_wait_need_be_stated(tmp_path, camera, kind, longest_ms):
    result = calibrated(tmp_path, "slm", FLAWS, with_latency(LATENCIES[kind]), camera)
    assert_true_curve(result)
    assert longest_ms < result.state.settle_ms < 2.5 * longest_ms
    assert "latency varies" in " ".join([result.steps["slm"].summary, *result.steps["slm"].warnings])


def test_a_stated_wait_holds_in_the_slm_step_too(tmp_path, camera):
    late_in_the_sweep = with_latency(lambda random, n: random.uniform(0, 35) * (n > 110))
    result = calibrated(tmp_path, "slm", FLAWS, late_in_the_sweep, camera, slm={"settle_ms": 40})
    assert_true_curve(result)
    assert result.steps["slm"].verdict == "pass" and result.state.settle_ms == 40


def test_a_later_step_lengthens_the_wait_for_runs_too(tmp_path, camera):
    before = calibrated(tmp_path, "slm", FLAWS, with_latency(lambda random, n: 5), camera)
    result = calibrated(tmp_path, "geometry", FLAWS, with_latency(lambda random, n: 90), before)
    (warning,) = result.steps["geometry"].warnings
    assert "latency" in warning and "flicker" not in warning
    assert before.state.settle_ms < 20 and stored_calibration(result.bench)["slm"].values["settle_ms"] > 90
    assert result.steps["geometry"].values["pupil_radius_px"] == pytest.approx(100, abs=3)


def test_frames_that_are_only_partly_stale_are_not_taken_for_flicker(tmp_path, camera):
    def meddle(simulated):
        def draw(random, n):
            is_late = n > 110 and random.random() < 0.3
            return is_late * (5 + 0.3 * simulated.camera.exposure_ms)

        with_latency(draw)(simulated)

    result = calibrated(tmp_path, "slm", FLAWS | {"photons_per_ms": 3e4}, meddle, camera)
    assert_true_curve(result)
    assert ["latency" in warning for warning in result.steps["slm"].warnings] == [True]


def test_a_dim_sweep_is_fitted_as_well_as_a_bright_one(tmp_path, camera):
    result = calibrated(tmp_path, "slm", FLAWS | {"photons_per_ms": 3e4}, after=camera)
    assert_true_curve(result)
    assert result.steps["slm"].values["misfit"] < 0.003


def test_a_sweep_that_fits_badly_fails(tmp_path, camera):
    def meddle(simulated):
        show, random = simulated.slm.show, np.random.default_rng(0)
        simulated.slm.show = lambda levels: show(
            levels * 7 if len(np.unique(levels[:40, :40])) > 2 and random.random() < 0.3 else levels
        )

    with pytest.raises(qsr_lab.CalibrationError, match="No phase curve fits"):
        calibrated(tmp_path, "slm", FLAWS, meddle, camera)


def test_a_latency_of_seconds_is_named(tmp_path, camera):
    with pytest.raises(qsr_lab.CalibrationError, match="latency"):
        calibrated(tmp_path, "slm", FLAWS, with_latency(lambda random, n: 2500), camera)
    with pytest.raises(qsr_lab.CalibrationError, match="latency is too long"):
        LatencyGuard().lengthen(4000)
