"""The camera, slm, geometry and wavefront steps, against the simulator's truth."""

from collections import deque

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.special import j0

import qsr_lab
from everyday import everyday_flaws
from qsr_calibration import procedure
from qsr_calibration.report import report_figure
from qsr_lab.bench.calibration import check_camera
from qsr_lab.devices.camera_settings import camera_settings
from qsr_lab.devices.protocols import Rig
from qsr_lab.optics.zernike import mode_on_grid
from some_steps import calibrated, through

pytestmark = pytest.mark.slow

WORST = everyday_flaws(1, worst=True)


def assert_true_to_the_bench(result):
    truth, state, slm = result.simulated.truth, result.state, result.steps["slm"].values
    assert state.sensor.gain_adu_per_e == pytest.approx(truth.gain_adu_per_e, rel=0.03)
    assert state.system.flicker == pytest.approx(truth.flicker, rel=0.2)
    assert state.system.modulator.crosstalk_px == pytest.approx(truth.crosstalk_px, abs=0.02)
    assert slm["settle_ms"] > truth.lag_ms + truth.lag_spread_ms
    curve = np.pi * truth.phase_range_pi * np.linspace(0, 1, 256) ** truth.phase_exponent
    scale, start = np.polyfit(curve, state.system.curve.phases, 1)
    assert np.std(state.system.curve.phases - scale * curve - start) < 0.007
    # The range varies over the panel, and flicker leaves the mean of a hundred frames uncertain.
    assert scale == pytest.approx(1, abs=truth.phase_range_variation / 5 + truth.flicker / 4)
    geometry = state.system.geometry
    assert geometry.pupil_center == pytest.approx(np.add((119.5, 127.5), truth.pupil_offset_px), abs=0.35)
    assert geometry.pupil_radius_px == pytest.approx(100, abs=0.2)
    assert 2 * state.system.aperture.apodization[2] == pytest.approx(np.log(truth.edge_intensity), abs=0.03)

    # The correction must give a spot as sharp as a flawless beam's, where the geometry says.
    carrier, (x, y) = np.array([9.0, -5.0]), geometry.axes(radii=3)
    phase = 2 * np.pi * (carrier[0] * x + carrier[1] * y[:, None]) - mode_on_grid(
        state.system.aperture.aberration, x, y
    )
    levels = state.system.curve.levels(1.84 * np.cos(phase))
    # The geometry holds for the pointing as it was when the step ended.
    result.simulated.change(bandwidth_nm=0, centroid=(*result.simulated.moment.pointing, 0))
    image = result.simulated.expected_image(levels)
    spot = geometry.to_camera(carrier)
    places = np.indices(image.shape) - spot[:, None, None]
    distance = np.hypot(*places) / geometry.camera_px_per_unit
    u = (np.arange(200) + 0.5) / 200
    amplitude = truth.edge_intensity ** (u**2 / 2)

    ideal = (j0(2 * np.pi * distance[distance < 2.5, None] * u) @ (amplitude * u)) ** 2
    near = image[distance < 2.5]
    core = distance[distance < 2.5] < 0.5
    assert near[core].sum() / near.sum() == pytest.approx(ideal[core].sum() / ideal.sum(), abs=0.01)
    centroid = places[:, distance < 0.5] @ image[distance < 0.5] / image[distance < 0.5].sum()
    assert np.abs(centroid).max() / geometry.camera_px_per_unit < 0.01 + truth.wander


@pytest.fixture(scope="module")
def worst(tmp_path_factory):
    return calibrated(tmp_path_factory.mktemp("worst"), "wavefront", WORST)


def test_every_flaw_at_its_limit(worst):
    assert [step.warnings for step in worst.steps.values()] == [()] * 4
    assert_true_to_the_bench(worst)
    assert worst.steps["wavefront"].values["bandwidth_nm"] == pytest.approx(3, abs=1)
    camera = worst.steps["camera"].values
    assert (camera["jitter"], camera["source_noise"]) == pytest.approx((0.005, 0.02), rel=0.4)


def test_no_exposure_goes_far_past_saturation(worst):
    assert 1 < worst.simulated.camera.brightest_fill < 6


def test_the_report_plots_the_unsteadiness(worst):
    drift, power, flicker = (
        axes for axes in report_figure(worst.steps, "").axes if axes.get_xlabel() == "frame"
    )
    assert np.ptp(drift.lines[0].get_ydata()) > 0.005
    assert 2 < np.std(power.lines[0].get_ydata()) < 6
    assert np.std(flicker.lines[0].get_ydata()) == pytest.approx(4, rel=0.2)


def test_no_shutter_a_sinusoidal_flicker_a_cover_glass_and_a_stated_band(tmp_path):
    flaws = everyday_flaws(6, worst=True) | {
        "shutter": False,
        "flicker_hz": 120,
        "unmodulated_from_cover": True,
    }
    flaws |= {"bandwidth_nm": 10, "saturation_adu": 65535, "photons_per_ms": 3e7}
    result = calibrated(tmp_path, "wavefront", flaws, optics={"bandwidth_nm": 10})
    assert [len(step.warnings) for step in result.steps.values()] == [1, 0, 0, 0]
    assert_true_to_the_bench(result)
    assert result.simulated.camera.brightest_fill < 10
    assert result.state.system.source.relative_bandwidth == pytest.approx(10 / 633)


def test_a_dim_source_in_a_lit_room_within_the_longest_exposure_allowed(tmp_path):
    exposures = []

    def meddle(simulated):
        snap = simulated.camera.snap
        simulated.camera.snap = lambda: (exposures.append(simulated.camera.exposure_ms), snap())[1]

    flaws = everyday_flaws(11) | {"photons_per_ms": 3e4, "background_e_per_ms": 2}
    result = calibrated(tmp_path, "wavefront", flaws, meddle, camera={"max_exposure_ms": 40})
    assert max(exposures) == 40
    assert_true_to_the_bench(result)


def test_a_camera_that_gives_old_frames_and_ignores_short_exposures(tmp_path):
    def meddle(simulated):
        camera, snap, set_exposure = simulated.camera, simulated.camera.snap, simulated.camera.set_exposure
        pipeline = deque([np.full(camera.shape, 90, np.uint16)] * 2)
        camera.snap = lambda: (pipeline.append(snap()), pipeline.popleft())[1]
        camera.set_exposure = lambda wanted_ms: set_exposure(wanted_ms) if wanted_ms > 0.02 else None

    result = calibrated(tmp_path, "slm", everyday_flaws(2), meddle)
    assert result.state.stale_frames == 2
    assert result.state.sensor.gain_adu_per_e == pytest.approx(
        result.simulated.truth.gain_adu_per_e, rel=0.03
    )
    assert result.simulated.camera.brightest_fill < 6


def test_a_camera_whose_pixels_blur_is_not_taken_for_a_second_source(tmp_path, worst):
    def meddle(simulated):
        light = simulated.camera._light
        simulated.camera._light = lambda *times: gaussian_filter(light(*times), 0.5)

    steps = calibrated(tmp_path, "wavefront", WORST, meddle, worst).steps
    assert steps["wavefront"].verdict == "pass"


@pytest.mark.parametrize(
    ("pair", "words"),
    [([0.05, -0.04, 0.1], r"a pair with a lateral l of 0\.06"), ([0.3, 0.1, 0], "one source|second source")],
)
def test_a_second_source_left_on_is_noticed(tmp_path, worst, pair, words):
    with pytest.raises(qsr_lab.CalibrationError, match=words):
        calibrated(
            tmp_path, "wavefront", WORST | {"second_source_in_calibration": True, "pair": pair}, after=worst
        )


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ({"jitter": 0.07}, r"jitters by 0\.0[5-9]\d* λ/NA RMS .*; 0\.01 λ/NA would do"),
        ({"source_noise": 0.3}, r"power changes by [23]\d\.\d% RMS .*; 5\.0% would do"),
        ({"flicker": 0.15}, r"flickers by 1[2-7]\.\d% .*; 5\.5% would do"),
        (
            {"wander": 0.7, "wander_period_s": 12, "wander_kind": "sinusoids"},
            r"drifts by .*; 0\.15 λ/NA would do",
        ),
    ],
)
def test_a_bench_that_is_too_unsteady_is_told_how(tmp_path, worst, flaw, words):
    is_seen_early = flaw.keys() & {"jitter", "source_noise"}
    with pytest.raises(qsr_lab.CalibrationError, match=words):
        calibrated(tmp_path, "camera" if is_seen_early else "slm", WORST | flaw, after=worst)


@pytest.mark.parametrize("nonlinearity", [0.03, 0.08, -0.05])
def test_a_smooth_nonlinearity_is_corrected(tmp_path, nonlinearity):
    result = calibrated(tmp_path, "camera", everyday_flaws(4) | {"nonlinearity": nonlinearity})
    (a, b), light = result.state.sensor.nonlinearity, np.linspace(0.05, 0.85, 9) * 4005
    read = light * (1 - nonlinearity * light / 4005)
    assert read * (1 + a * read + b * read**2) == pytest.approx(light, rel=0.005)
    assert result.state.sensor.gain_adu_per_e == pytest.approx(
        result.simulated.truth.gain_adu_per_e, rel=0.03
    )


@pytest.mark.parametrize(
    ("flaw", "meddle", "words"),
    [
        ({"gamma": 0.8}, None, r"gamma of about 0\.(79|8[01])"),
        ({"gamma": 1.1}, None, r"gamma of about 1\.(09|1[01])"),
        ({"gamma": 0.45}, None, "gamma"),
        ({"nonlinearity": 0.3}, None, "non-linear"),
        ({}, through(lambda adu: 4095 * (adu / 4095) ** 0.8), "gamma"),
        ({}, through(lambda adu: 90 + 4005 * (np.maximum(adu - 90, 0) / 4005) ** 0.8), "gamma"),
    ],
)
def test_gamma_and_gross_nonlinearity_are_refused_by_name(tmp_path, flaw, meddle, words):
    stated = {"gain_adu_per_e": 0.4} if flaw.get("gamma") in (0.45, 1.1) else {}
    with pytest.raises(qsr_lab.CalibrationError, match=words):
        calibrated(tmp_path, "camera", everyday_flaws(4) | flaw, meddle, camera=stated)


def test_exposures_that_are_longer_than_reported_are_not_taken_for_gamma(tmp_path):
    def meddle(simulated):
        light, camera = simulated.camera._light, simulated.camera
        camera._light = lambda *times: light(*times) * (1 + 0.1 / camera.exposure_ms)

    result = calibrated(tmp_path, "camera", everyday_flaws(4) | {"photons_per_ms": 3e5}, meddle)
    assert result.state.sensor.gain_adu_per_e == pytest.approx(
        result.simulated.truth.gain_adu_per_e, rel=0.03
    )


def test_a_source_far_too_bright_for_the_shortest_exposure_is_said_to_be(tmp_path, worst):
    with pytest.raises(qsr_lab.CalibrationError, match="too bright"):
        calibrated(tmp_path, "slm", WORST | {"photons_per_ms": 1e11}, after=worst)


def test_a_stated_gain_that_the_noise_belies_is_pointed_out(tmp_path):
    steps = calibrated(tmp_path, "camera", {"gain_adu_per_e": 1.0}, camera={"gain_adu_per_e": 0.25}).steps
    assert "the noise shows" in steps["camera"].warnings[0]


def test_a_changed_camera_setting_is_named_and_outdates_the_camera_step(tmp_path):
    result = calibrated(
        tmp_path, "camera", {}, lambda s: setattr(s.camera, "signal_settings", lambda: {"Gain": 1})
    )
    camera = result.simulated.camera
    check_camera(result.steps, camera_settings(camera))
    camera.signal_settings, camera.bit_depth = lambda: {"Gain": 4}, 12
    with pytest.raises(qsr_lab.CalibrationError, match="bit_depth was 16 and is 12; Gain was 1 and is 4"):
        check_camera(result.steps, camera_settings(camera))
    with pytest.raises(qsr_lab.CalibrationError, match="needs camera first"):
        procedure.calibrate_rig(result.bench, Rig(result.simulated.slm, camera), ["slm"])


def test_a_big_sensor_is_calibrated_where_the_light_is(tmp_path):
    flaws = everyday_flaws(5) | {"camera_shift_px": [-310.3, 402.6], "hot_pixels": [[300, 1000], [1100, 5]]}
    result = calibrated(tmp_path, "geometry", flaws, camera={"shape": [1200, 1300]})
    state, camera = result.state, result.steps["camera"]
    assert state.system.geometry.origin == pytest.approx((289.7, 1052.6), abs=8)
    assert camera.arrays["read_noise_e"].size < 400**2
    assert [300, 1000] in camera.arrays["hot_pixels"].tolist()
    assert state.sensor.read_noise_e.shape == (1200, 1300)
    noise = result.simulated.camera._read_noise[state.region]
    assert np.corrcoef(noise.ravel(), state.sensor.read_noise_e[state.region].ravel())[0, 1] > 0.85
