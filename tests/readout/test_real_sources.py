"""Beads and faint companions on a flawless bench. The simulator makes a bead from many points."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qsr_lab
from benches import Trials, columns, write_bench
from qsr_lab.bench.experiment_settings import SourceSizes, SourcesSettings, source_sizes
from qsr_lab.estimation.broadening import broadened
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scene import ANY_RATIO, ANY_SIZE, Range
from qsr_lab.estimation.systematic import Systematic
from qsr_lab.instrument.scene import LIMITS, sized_response, sized_systematic
from qsr_lab.optics.series import basis, exponents_up_to
from qsr_lab.recording.stored_readout import readout_arrays, stored_readout

PAIR, WAVE = np.array([0.08, 0.05, 0.15]), np.array([5.0, -3.0, 1.0])
TRACKED = {"pixels": "all", "track_centroid": True}


@pytest.fixture(scope="module")
def fringes():
    """cos(k·r), which a spread multiplies by its characteristic function at k."""
    points, exponents = np.cos(np.random.default_rng(0).uniform(0, np.pi, (1500, 3))), exponents_up_to(14, 6)
    series = np.linalg.lstsq(basis(points, exponents), np.cos(0.5 * points @ WAVE))[0]
    return Response(series[None], exponents, np.full(3, 0.5))


@given(st.tuples(*[st.floats(-0.1, 0.1)] * 3), st.sampled_from([1, -1]))
def test_a_spread_is_added_or_taken_out(fringes, direction, sign):
    spread = broadened(fringes, sign * np.outer(direction, direction))
    contrast = np.exp(-sign * (WAVE @ direction) ** 2 / 2)
    assert spread.source(PAIR) == pytest.approx(contrast * np.cos(WAVE @ PAIR), abs=3e-4)


@pytest.mark.parametrize(
    ("calibration", "is_measured"), [(0.0, True), (0.12, False), (0.06, True), (0.12, True)]
)
def test_a_sphere_replaces_the_calibrations(fringes, calibration, is_measured):
    def contrast(size):
        x = 5**0.5 * size * np.linalg.norm(WAVE)
        return 3 * (np.sin(x) - x * np.cos(x)) / x**3 if size else 1

    sized, size = sized_response(fringes, SourceSizes(0.1, 0.1, calibration, calibration, True), is_measured)
    expected = contrast(0.1) / contrast(calibration * is_measured) * np.cos(WAVE @ PAIR)
    # The sixth cumulant is left out. A Gaussian would be off by 0.004 or more.
    assert size == 0.1 and sized.source(PAIR) == pytest.approx(expected, abs=6e-4)


@pytest.mark.parametrize(("calibration_size", "least"), [(0.0, 0.0), (0.04, 0.03**2 - 0.015**2)])
def test_a_fitted_size_allows_for_a_calibration_bead_of_another_depth(calibration_size, least):
    sources = SourcesSettings(size="fit", axial_size=0.03, calibration_size=calibration_size)
    floor = sized_systematic(Systematic((0, 0, 0)), source_sizes(sources, None)).floor
    assert floor[:2] == (0, 0) and least <= 2 * floor[2] <= 2 * least


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    return Trials(write_bench(folder, readout=TRACKED, simulation={"photons_per_ms": 3e6}))


def read(trials, scene, l, count, centroid=(0, 0, 0), **truth):
    """With parts of the scene changed, through a stored copy of the readout."""
    readout = trials.setup.readout
    estimator = replace(readout.estimator, scene=replace(readout.estimator.scene, **scene))
    readout = stored_readout(readout_arrays(replace(readout, estimator=estimator)), 3)
    trials.simulated.change(**{"size": 0, "brightness_ratio": 1} | truth)
    return [readout.estimate(frame) for frame in trials.frames(l, count, centroid)]


def held(estimates, l):
    return np.mean([np.less_equal(e[8:11], l) & np.less_equal(l, e[11:14]) for e in estimates], axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"size": 0.08, "axial_size": 0.03}, {"diameter_nm": 750}])
def test_beads_of_a_stated_size_read_right(tmp_path, keys):
    optics = {"numerical_aperture": 0.3 if "diameter_nm" in keys else None}
    trials = Trials(write_bench(tmp_path, optics=optics, sources=keys, readout={"pixels": "all"}))
    estimates = trials.estimates(PAIR, 10)
    assert {e.status for e in estimates} == {"ok"} and estimates[0].size == pytest.approx(0.08, abs=0.001)
    assert columns(estimates).mean(axis=0) == pytest.approx(PAIR, abs=6e-4)


@pytest.mark.slow
def test_a_fitted_size_has_its_sigma_and_one_bead_is_no_pair(trials):
    estimates = read(trials, {"size": ANY_SIZE}, PAIR, 60, size=0.06)
    sizes, sigma = np.array([(estimate.size, estimate.sigma_size) for estimate in estimates]).T
    assert sizes.mean() == pytest.approx(0.06, abs=3e-4) and sizes.std() == pytest.approx(
        sigma.mean(), rel=0.3
    )
    assert {estimate.status for estimate in estimates} == {"ok"} and held(estimates, PAIR).min() > 0.85
    assert held(read(trials, {"size": ANY_SIZE}, (0, 0, 0), 40, size=0.06), 0).min() > 0.8


def test_a_few_pixels_cannot_fit_a_size(tmp_path):
    with pytest.raises(qsr_lab.InputError, match="fitted size"):
        Trials(write_bench(tmp_path, sources={"size": "fit"}))


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [0.001, 0.01, 100])
def test_a_faint_companion_lies_in_the_intervals(trials, ratio):
    l = (0.2, 0.1, 0.1)
    for limits in (Range(ratio, ratio), ANY_RATIO):
        estimates = read(trials, {"brightness_ratio": limits}, l, 15, brightness_ratio=ratio)
        assert held(estimates, l).min() >= 0.8
        assert limits.is_free or np.median(columns(estimates, "sigma_")[:, 0]) < 0.05


@pytest.mark.slow
def test_a_ratio_on_its_limit_never_gives_a_narrow_interval(trials):
    scene, l = {"brightness_ratio": Range(0.05, 20)}, (0.1, 0, 0)
    for estimate in read(trials, scene, l, 10, (-0.1, 0, 0), brightness_ratio=0.01):
        assert estimate.status == "ratio_unsure" and estimate.lx_high == pytest.approx(LIMITS[0])
