"""Monte Carlo of each design on a flawed bench, after calibration."""

import shutil

import numpy as np
import pytest

import qsr_lab
from benches import FULL, Trials, columns, merged, random_flaws, write_bench
from qsr_lab.estimation.fisher import QFI

pytestmark = pytest.mark.slow

FLAWS = random_flaws(7) | {"read_noise_e": 1.4, "gain_adu_per_e": 1, "saturation_adu": 30000}


@pytest.fixture(scope="module")
def calibrated_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    qsr_lab.calibrate(write_bench(folder, simulation=FLAWS))
    return folder


@pytest.fixture
def folder(calibrated_once, tmp_path):
    return shutil.copytree(calibrated_once, tmp_path / "bench")


def test_the_signed_design_tells_mirror_images_apart(folder):
    path = write_bench(folder, hologram={"design": "signed"}, simulation=FLAWS | {"photons_per_ms": 6e6})
    qsr_lab.calibrate(path, resume=True)
    trials = Trials(path)
    for signs, l in {"+++": (1, 1, 1), "+-+": (1, -1, 1), "++-": (1, 1, -1), "+--": (-1, 1, 1)}.items():
        l = np.multiply(l, (0.08, 0.06, 0.18))
        estimates = trials.estimates(l, 200)
        assert np.mean([(estimate.status, estimate.signs) == ("ok", signs) for estimate in estimates]) >= 0.99
        assert (np.abs(columns(estimates).mean(axis=0) - l * np.sign(l[0])) < (0.002, 0.002, 0.006)).all()

    estimates = trials.estimates((0, -0.06, 0.18), 100)
    assert np.mean([estimate.signs == "?+-" for estimate in estimates]) > 0.95
    assert all(estimate.lx_low == -estimate.lx_high for estimate in estimates if estimate.signs[0] == "?")


@pytest.mark.parametrize("pixels", ["central", "all"])
def test_a_tracked_centroid_is_not_read_as_separation(folder, pixels):
    l, drift = (0.05, 0.04, 0.15), (0.04, -0.03, 0)
    trials = Trials(write_bench(folder, readout={"track_centroid": True, "pixels": pixels}, simulation=FLAWS))
    estimates = trials.estimates(l, 300, drift)
    assert (np.abs(columns(estimates).mean(axis=0) - l) < (0.003, 0.003, 0.008)).all()
    assert columns(estimates).std(axis=0) == pytest.approx(columns(estimates, "sigma_").mean(axis=0), rel=0.2)
    assert np.mean([(estimate.cx, estimate.cy) for estimate in estimates], axis=0) == pytest.approx(
        drift[:2], abs=0.002
    )


def test_steering_holds_a_centroid_that_drifts_out_of_range(folder):
    truth = FLAWS | {"centroid_drift_per_s": [0.1, -0.05, 0], "paced": True}
    path = write_bench(folder, readout={"track_centroid": True, "steer": True}, simulation=truth)
    estimates = list(qsr_lab.run(path, frames=200))
    assert {estimate.status for estimate in estimates} == {"ok"} and estimates[-1].cx > 0.25
    times, centroids = np.array([(estimate.timestamp_s, estimate.cx) for estimate in estimates]).T
    assert np.polyfit(times, centroids, 1)[0] == pytest.approx(0.1, rel=0.03)
    assert columns(estimates).mean(axis=0) == pytest.approx((0.08, 0.05, 0.15), abs=0.003)


def test_all_pixels_beat_the_central_ones_and_leave_out_hot_and_saturated_ones(folder):
    l = (0.08, 0.05, 0.15)
    central = Trials(write_bench(folder, simulation=FLAWS)).estimates(l, 5)
    trials = Trials(write_bench(folder, readout={"pixels": "all"}, simulation=FLAWS))
    assert (columns(trials.estimates(l, 5), "sigma_") < columns(central, "sigma_") / 2).all()

    bright = Trials(
        write_bench(folder, readout={"pixels": "all"}, simulation=FLAWS | {"photons_per_ms": 8e6})
    )
    frame, readout = next(bright.frames(l, 1)), bright.setup.readout
    assert (readout.gather(frame) == 30000).sum() > 0
    assert readout.estimate(frame)[2:5] == pytest.approx(l, abs=0.003)


def test_a_mask_designed_from_nominal_values(tmp_path):
    """On the demo's optics, with a smaller sensor."""
    l, photons = (0.025, 0.025, 0.025), 3e5
    base = merged(FULL, camera={"shape": [336, 336], "read_noise_e": 1.4, "gain_adu_per_e": 1})
    truth = FLAWS | {"photons_per_ms": photons / 10, "background_e_per_ms": 0, "random_hot_pixels": 20}
    design = qsr_lab.design_mask(write_bench(tmp_path, base), l, tmp_path / "mask.npy")
    assert design.steepest_rad_per_px < 0.4
    assert np.array_equal(np.load(tmp_path / "mask.npy"), design.mask)

    path = write_bench(tmp_path, base, hologram={"design": "mask", "mask": "mask.npy"}, simulation=truth)
    qsr_lab.calibrate(path)
    found = columns(Trials(path).estimates(l, 2500))
    assert (found.var(axis=0) * photons * QFI <= 20).all()
    assert (np.abs(found.mean(axis=0) - l) < (0.004, 0.004, 0.01)).all()
