"""Dim rows, backgrounds, and axes that are held at zero."""

import numpy as np
import pytest

from count_trials import coverage, dim_joint, holds, ideal_coverage
from qsr_lab import InputError, QsrWarning, Response, estimate, theory
from scan_sorters import hermite_gauss, line_camera, modes_2d, pair, plus_minus

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def camera():
    return Response.from_function(line_camera, 2)


@pytest.mark.parametrize("is_known", [True, False])
@pytest.mark.parametrize("photons", [10, 30, 100])
@pytest.mark.parametrize("l", [(0.08, 0.05, 0.15), (0.2, 0.15, 0.3)])
def test_the_ideal_mode_sorters_intervals_hold(l, photons, is_known):
    with_numbers, held = ideal_coverage(l, photons, is_known, 3000)
    assert with_numbers > 0.95 and min(held) > 0.93 and np.mean(held) < 0.985


@pytest.mark.parametrize("photons", [10, 30, 100])
def test_no_count_in_the_dark_mode_still_allows_a_pair(photons, random):
    """2.2 photons are expected there, so 11% of rows have none."""
    l = np.sqrt(4 * 2.2 / photons)
    counts = random.poisson(photons * hermite_gauss(l), (1000, 4))
    found = estimate(counts, response=Response.from_function(hermite_gauss, 3))
    assert np.isfinite(found.lx).mean() > 0.99 and 0.93 < coverage(found, "lx", l) < 0.985


@pytest.mark.parametrize("photons", [10, 100])
def test_the_interval_covers_a_far_alias(photons, random):
    counts = random.poisson(photons * plus_minus(1.0), (500, 2))
    found = estimate(counts, response=Response.from_function(plus_minus, 5), sources=1)
    assert coverage(found, "cx", 1.0) > 0.93 and coverage(found, "cx", 4.0) > 0.93


def test_an_axis_that_is_not_measured_leaves_the_others_their_numbers(random):
    def modes(r):
        return modes_2d(r * [1, 0.1])

    counts = random.poisson(100 * modes(np.array([0.8, 0.5])), (200, 4))
    found = estimate(counts, response=Response.from_function(modes, [2, 2]))
    dim = found.status == "low_light"
    assert dim.mean() > 0.8 and (found.ly_low[dim] == 0).all() and (found.ly_high[dim] >= 2).all()
    # The bound from 85 and 14 photons is 0.117. σ follows the interval's wider side.
    assert coverage(found, "lx", 0.8) > 0.92 and 0.117 < np.nanmedian(found.sigma_lx) < 0.15


@pytest.mark.parametrize("background", [20, "fit"])
def test_light_is_told_from_the_background_by_its_shape(camera, background, random):
    """In the sum of all pixels, 150 photons are under 4σ."""
    dark = random.poisson(20, (1000, 60)) + random.normal(0, 3, (1000, 60))
    options = {"response": camera, "background": background, "read_noise": 3}
    assert (estimate(dark, **options).status != "no_light").mean() < 0.01
    lit = estimate(dark[:200] + random.poisson(250 * pair(line_camera, 0.5), (200, 60)), **options)
    assert (lit.status != "no_light").mean() > 0.9 and coverage(lit, "lx", 0.5) > 0.9


def test_a_background_that_is_a_little_high_is_named_and_fitted(camera, random):
    counts = random.poisson(5000 + 6000 * pair(line_camera, 0.8), (100, 60))
    with pytest.warns(QsrWarning, match=r"background of about (499\d|500\d), not 5085"):
        found = estimate(counts, response=camera, background=5085)
    assert (found.status == "ok").mean() > 0.95 and coverage(found, "lx", 0.8) > 0.9


def test_a_fitted_background_may_change_from_row_to_row(camera, random):
    levels = random.uniform(0, 30, (300, 1))
    found = estimate(random.poisson(levels + 5e3 * pair(line_camera, 0.6)), response=camera, background="fit")
    assert (found.status == "ok").all() and 0.92 < coverage(found, "lx", 0.6) < 0.985
    assert np.mean(found.background - levels[:, 0]) == pytest.approx(0, abs=0.15)
    with pytest.raises(InputError, match="background are unknown too, that takes 3 channels"):
        estimate([5, 9], response=Response.from_function(plus_minus, 1), sources=1, background="fit")


@pytest.mark.slow
@pytest.mark.parametrize("l", [0, 0.4])
def test_a_joint_estimate_of_rows_at_the_threshold_of_light(camera, l, random):
    joints = [dim_joint(camera, line_camera, l, 40, 2000, random, 0.5, 1.0) for _ in range(4)]
    assert {joint.status[0] for joint in joints} == {"ok"}
    assert sum(holds(joint, "lx", l)[0] for joint in joints) >= 3 and max(j.lx_high for j in joints) < l + 0.3


@pytest.mark.parametrize("photons", [10**4, None])
def test_the_ideal_mode_sorter_holds_axes(photons):
    found = estimate(theory.simulate_counts((0.1, 0, 0), 10**4, 500, seed=0), photons, axes="x")
    assert (found.status == "ok").all() and 0.93 < coverage(found, "lx", 0.1) < 0.98
    assert not np.any([found[name] for name in ("ly", "lz", "sigma_ly", "sigma_lz", "ly_low", "lz_high")])
    off = estimate(theory.simulate_counts((0.1, 0.02, 0), 10**4, 50, seed=0), photons, axes="xz")
    assert (off.status == "off_axis").all() and np.isnan(off.lx).all()


def test_a_response_holds_axes(random):
    response = Response.from_function(modes_2d, [1.5, 1.5])
    counts = random.poisson(1e4 * modes_2d(np.array([[0.4, 0]] * 200 + [[0.4, 0.2]] * 20)))
    found = estimate(counts, response=response, axes="x")
    assert found.status.tolist() == ["ok"] * 200 + ["off_axis"] * 20
    assert coverage(found, "lx", 0.4) > 0.92 and not np.any([found.ly[:200], found.sigma_ly[:200]])
    for axes, reason in (("z", "measures only x, y"), ("xx", "each once"), ("", "each once")):
        with pytest.raises(InputError, match=reason):
            estimate(counts, response=response, axes=axes)
