"""The camera step on cameras that count photons, and on frames that are not what they seem."""

import numpy as np
import pytest

import qsr_lab
from benches import merged
from detectors import EMCCD, SCMOS
from everyday import everyday_flaws
from qsr_calibration.steps.camera.register import register_dark, shows_register
from qsr_lab.extraction.extractor import extractor_for
from qsr_lab.extraction.sensor import Sensor
from some_steps import calibrated, through

slow = pytest.mark.slow


def multiplied(electrons, random, stages=536, gain=200):
    """A register stage by stage, in which each electron may free one more."""
    charge = electrons[electrons > 0]
    for _ in range(stages):
        charge = charge + random.binomial(charge, gain ** (1 / stages) - 1)
    output = np.zeros(electrons.shape)
    output[electrons > 0] = charge / gain
    return output


@pytest.mark.parametrize(("charge_e", "read_noise_e"), [(0.004, 0.05), (0.01, 0.3), (0.03, 0.15)])
def test_the_charge_and_read_noise_of_a_real_register_despite_cosmic_rays(charge_e, read_noise_e):
    random, size = np.random.default_rng(0), 400_000
    readings = 40 * (
        multiplied(random.poisson(charge_e, size), random) + random.normal(0, read_noise_e, size)
    )
    readings[:5] = 60_000
    found = register_dark(readings, 40, 2**0.5)
    assert found.charge_e == pytest.approx(charge_e, rel=0.12)
    assert found.read_variance_adu2**0.5 / 40 == pytest.approx(read_noise_e, rel=0.12)
    assert shows_register(readings, 2 * 40)


@pytest.mark.parametrize("charge_e", [0.003, 0.03, 0.1, 0.3])
@pytest.mark.parametrize("read_noise_e", [0.15, 0.3, 1.5])
def test_single_electrons_without_a_register_are_not_taken_for_one(charge_e, read_noise_e):
    random, size = np.random.default_rng(0), 400_000
    noise = read_noise_e * np.exp(0.4 * random.normal(size=size))
    assert not shows_register(9 * (random.poisson(charge_e, size) + random.normal(0, noise)), 9)


def test_an_emccds_background_keeps_its_long_tail():
    random, pixels = np.random.default_rng(0), np.argwhere(np.ones((400, 500)))
    frame = random.gamma(random.poisson(0.02, (400, 500)))
    extractor = extractor_for(Sensor(1, 0, 0.1, 1e4, 1.41), frame.shape, pixels, [np.arange(frame.size)], 0)
    assert extractor.values(frame, 1)[0] == pytest.approx(frame.sum(), rel=0.01)


@slow
@pytest.mark.parametrize(("photons_per_ms", "stated"), [(1e4, 1.41), (3e9, None)])
def test_an_emccd_whether_stated_or_not(tmp_path, photons_per_ms, stated):
    truth = EMCCD["simulation"] | {"photons_per_ms": photons_per_ms, "excess_noise_factor": 1.41}
    result = calibrated(tmp_path, "camera", truth, camera={"excess_noise_factor": stated})
    sensor = result.state.sensor
    assert result.steps["camera"].verdict == "pass" and not len(sensor.bad_pixels)
    assert (sensor.gain_adu_per_e, sensor.read_noise_e) == pytest.approx((40, 0.15), rel=0.03)
    assert (sensor.excess_noise_factor, sensor.offset_adu) == pytest.approx((1.41, 500), abs=0.05)
    assert sensor.clock_induced_e == pytest.approx(0.005, rel=0.1)
    assert sensor.saturation_adu > 60_000 and sensor.nonlinearity == (0, 0)


def test_a_source_too_bright_for_an_emccd_is_to_be_dimmed(tmp_path):
    with pytest.raises(qsr_lab.CalibrationError, match=r"too bright.*Dim it"):
        calibrated(tmp_path, "camera", EMCCD["simulation"] | {"photons_per_ms": 1e11}, camera=EMCCD["camera"])


@slow
def test_each_pixels_read_noise_and_its_dark_current_at_another_exposure(tmp_path):
    truth = merged(SCMOS, simulation={"dark_e_per_ms": 1e-3, "dark_spread": 1.2})["simulation"]
    result = calibrated(tmp_path, "camera", truth)
    sensor, simulated = result.state.sensor, result.simulated
    assert not sensor.has_gain_register
    assert np.std(sensor.read_noise_e / simulated.camera._read_noise) < 0.05
    simulated.shutter.set_open(False)
    simulated.camera.set_exposure(1000)
    pixels = np.argwhere(np.ones(simulated.camera.shape))
    reading = simulated.camera.snap() - sensor.offset_adu - 1000 * sensor.glow_adu_per_ms
    background = sensor.background_e(1000)
    errors = reading.ravel() / sensor.gain_adu_per_e - background
    pulls = errors / np.sqrt(background + sensor.read_variance_e2(pixels, 1000))
    assert abs(errors.mean()) < 0.03 * background
    assert 0.8 < pulls.std() < 1.1 and np.abs(pulls).max() < 7


@slow
def test_a_faint_source_is_not_taken_for_an_unsteady_one(tmp_path):
    truth = SCMOS["simulation"] | {"photons_per_ms": 10}
    assert calibrated(tmp_path, "camera", truth).steps["camera"].values["jitter"] < 0.01


@pytest.mark.parametrize("meddle", [lambda adu: np.maximum(adu - 90, 0), lambda adu: np.maximum(adu, 90)])
@pytest.mark.slow
def test_clipped_darks_are_named(tmp_path, meddle):
    steps = calibrated(tmp_path, "camera", everyday_flaws(3) | {"read_noise_e": 6}, through(meddle)).steps
    assert "clipped" in steps["camera"].warnings[0] and "black level" in steps["camera"].warnings[0]


def test_repeated_darks_are_refused(tmp_path):
    frames = []

    def twice(adu):
        frames.append(adu)
        return frames[(len(frames) - 1) // 2 * 2]

    with pytest.raises(qsr_lab.CalibrationError, match="same dark frame twice"):
        calibrated(tmp_path, "camera", everyday_flaws(3), through(twice))


@slow
def test_shifted_bits_are_calibrated_as_they_are_and_unshifted_constants_refused(tmp_path):
    def meddle(simulated):
        through(lambda adu: 16 * adu)(simulated)
        simulated.camera.bit_depth = 12

    flaws = everyday_flaws(3)
    result = calibrated(tmp_path, "camera", flaws, meddle)
    assert "steps of 16" in result.steps["camera"].summary
    sensor = result.state.sensor
    assert sensor.gain_adu_per_e == pytest.approx(16 * flaws["gain_adu_per_e"], rel=0.03)
    assert sensor.saturation_adu == pytest.approx(16 * 4095, rel=0.03)
    for stated in ({"offset_adu": 90}, {"gain_adu_per_e": flaws["gain_adu_per_e"]}, {"saturation_adu": 4095}):
        with pytest.raises(qsr_lab.CalibrationError, match=f"multiple of 16.*{next(iter(stated))}"):
            calibrated(tmp_path, "camera", flaws, meddle, camera=stated)
