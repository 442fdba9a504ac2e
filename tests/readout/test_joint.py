"""The joint estimate, and the systematic error in the intervals."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qsr_lab
from benches import Trials, write_bench
from qsr_lab.estimation.systematic import Systematic
from qsr_lab.readout.motion import Motion, moving_fit
from qsr_lab.readout.pooling import Pool

PAIR = (0.08, 0.05, 0.15)
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_bench(
        tmp_path_factory.mktemp("joint"),
        optics={"numerical_aperture": 0.1},
        hologram={"focus_channel": True},
        readout={"pixels": "all", "track_centroid": True, "track_focus": True},
        simulation={"photons_per_ms": 3e6},
    )


@pytest.fixture(scope="module")
def trials(path):
    return Trials(path)


def joint_of(trials, scenes):
    pool = Pool(trials.setup.readout)
    for l, centroid in scenes:
        pool.add(trials.setup.readout.values(next(trials.frames(l, 1, centroid))))
    return pool.estimate()


@pytest.mark.parametrize("spread", [0.005, 0.05])
@pytest.mark.parametrize("l", [(0, 0, 0), PAIR])
def test_a_wandering_centroid_is_not_read_as_separation(trials, l, spread):
    centroids = np.random.default_rng(0).uniform(-1, 1, (60, 3)) * spread * [1, 1, 2]
    joint = joint_of(trials, [(l, centroid) for centroid in centroids])
    assert joint.status == "ok"
    assert (np.abs(np.subtract(joint[2:5], l)) <= 3.5 * np.array(joint[5:8])).all()
    # The plain sum would read the centroid's RMS, which is 0.6 of the spread.
    assert np.less(
        joint[11:14], np.hypot(l, 0.3 * spread * np.array([1, 1, 2]) + [0.003, 0.003, 0.012])
    ).all()
    assert (joint.cx, joint.cy, joint.cz) == pytest.approx(centroids.mean(axis=0), abs=0.002)


def test_frames_too_dim_to_place_alone_still_follow_the_centroid(trials):
    trials.simulated.change(photons_per_ms=1e3)
    joint = joint_of(trials, [((0, 0, 0), (x, 0, 0)) for x in np.linspace(-0.12, 0.12, 400)])
    alone = [estimate.sigma_cx for estimate in trials.estimates((0, 0, 0), 20)]
    trials.simulated.change(photons_per_ms=3e6)
    assert not np.nanmedian(alone) < 0.02
    # The centroid's RMS is 0.07.
    assert joint.status == "ok" and joint.lx_low == 0 and joint.lx_high < 0.05


@pytest.mark.parametrize(("share_of_peak", "status"), [(1e-4, "ok"), (1e-2, "poor_fit")])
def test_a_long_sum_allows_for_faint_glare_in_the_dark_window(trials, share_of_peak, status):
    readout, frames = trials.setup.readout, 10**5
    estimator = readout.estimator
    values = 1e7 * frames * estimator.response.pair(np.array(PAIR))
    values[estimator.background_value] += (
        share_of_peak * values[estimator.fitted].max() * estimator.pixels[estimator.background_value]
    )
    values = np.append(values, np.zeros(len(readout.labels)))
    assert readout.estimate_values(values, frames=frames).status == status


def test_errors_of_the_pixels_offsets_widen_a_long_dim_sum(trials):
    """They are a tenth of the read noise here, as after a hundred dark frames."""
    readout, frames, random, errors = trials.setup.readout, 5000, np.random.default_rng(0), []
    estimator = readout.estimator
    mean = frames * 5000 * estimator.response.pair(np.array(PAIR))
    noise = np.sqrt(estimator.variance(mean, frames) + 0.1**2 * frames**2 * estimator.read_variance)
    for _ in range(40):
        total = np.append(random.normal(mean, noise), np.zeros(len(readout.labels)))
        joint = readout.described(moving_fit(readout, total, frames, Motion()), total, 0, (0, 0))
        assert joint.status == "ok"
        errors.append((joint.lx - PAIR[0]) / joint.sigma_lx)
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.3)


def test_frames_that_disagree_say_so(trials):
    joint = joint_of(trials, [(PAIR, (0, 0, 0))] * 5 + [((0.09, 0.05, 0.15), (0, 0, 0))] * 5)
    assert joint.status == "frames_disagree" and joint.lx == pytest.approx(0.085, abs=0.001)


def test_a_swinging_pair_reads_as_its_mean(trials):
    joint = joint_of(
        trials, [((x, 0.05, 0.15), (0, 0, 0)) for x in 0.08 + 0.03 * np.sin(np.arange(40) * np.pi / 10)]
    )
    # Its RMS is 0.0828.
    assert joint.status == "frames_disagree" and joint.lx_low < 0.08 < joint.lx_high < 0.0815


def test_frames_behind_a_shutter_are_left_out_and_dim_ones_are_not(trials):
    readout, pools = trials.setup.readout, []
    for levels in ([3e6] * 3 + [0] * 20, [400] * 60):
        pools.append(Pool(readout))
        for level in dict.fromkeys(levels):
            trials.simulated.change(photons_per_ms=level)
            for frame in trials.frames(PAIR, levels.count(level)):
                pools[-1].add(readout.values(frame))
    trials.simulated.change(photons_per_ms=3e6)
    assert pools[0].frames == 3 and pools[1].frames >= 58


@pytest.mark.parametrize(("l", "shows"), [((0, 0, 0), False), ((0.02, 0, 0), True)])
def test_an_analysis_says_whether_there_is_a_pair(path, trials, l, shows):
    summary = qsr_lab.analyze(np.array(list(trials.frames(l, 20, (0.08, 0.05, 0.15)))), path).summary
    assert summary.shows_pair is summary.as_dict()["shows_pair"] is shows


@given(st.floats(0, 0.05), st.floats(0, 0.02))
def test_noise_in_the_fitted_places_is_not_taken_for_motion(spread, noise):
    random, motion, frames = np.random.default_rng(0), Motion(), 4000
    places = random.normal(0, spread, (frames, 3))
    motion.add(places + random.normal(0, noise, (frames, 3)), np.full((frames, 3), noise), np.ones(frames))
    blur = motion.blur()
    assert blur.weights.sum() == pytest.approx(1) and blur.weights @ blur.shifts == pytest.approx(
        0, abs=1e-12
    )
    assert (
        np.abs(blur.weights @ blur.shifts**2 - places.var(axis=0)) <= 4 * motion.variance_error + 1e-12
    ).all()


def test_the_systematic_error_is_carried_in_l_squared(trials):
    floor, plain = np.array([2e-4, 2e-4, 2e-3]), trials.setup.readout
    readout = replace(plain, estimator=replace(plain.estimator, systematic=Systematic(tuple(floor))))
    for l in ((0.1, 0.1, 0.25), (0.015, 0.015, 0.05)):
        frame = next(trials.frames(l, 1))
        noise, estimate = plain.estimate(frame), readout.estimate(frame)
        assert estimate[2:8] == noise[2:8]
        squares = np.square(estimate[2:5])
        below, above = np.hypot(np.square([noise[8:11], noise[11:14]]) - squares, 2 * floor)
        assert np.square(estimate[8:14]) == pytest.approx(
            [*np.maximum(squares - below, 0), *(squares + above)]
        )
        assert estimate.systematic_lx == pytest.approx((squares[0] + floor[0]) ** 0.5 - estimate.lx)
        assert estimate.systematic_separation_x_nm == pytest.approx(2 * 6330 * estimate.systematic_lx)
    assert noise.lx_low > 0 and estimate[8:11] == (0, 0, 0)
