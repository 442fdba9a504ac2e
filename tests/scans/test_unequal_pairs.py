"""Pairs of unequal brightness, and whether there is a pair at all."""

import numpy as np
import pytest
from scipy.special import ndtri

from count_trials import coverage, holds
from qsr_lab import InputError, QsrWarning, Response, estimate
from scan_sorters import astigmatic_camera, hermite_gauss, line_camera, pair

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def camera():
    return Response.from_function(line_camera, 2.5)


def counts_of(random, photons, l, ratio, rows, centroid=0.1):
    return random.poisson(photons * pair(line_camera, l, centroid, ratio), (rows, 60))


@pytest.mark.parametrize("ratio, photons", [(0.25, 1e4), (4, 1e6), (0.001, 1e8), (1000, 1e8)])
def test_a_stated_ratio(camera, ratio, photons, random):
    found = estimate(counts_of(random, photons, 0.6, ratio, 100), response=camera, brightness_ratio=ratio)
    assert (found.status == "ok").all() and coverage(found, "lx", 0.6) >= 0.9
    assert np.median(found.sigma_lx) < 0.03 and "-" not in found.signs
    assert (np.abs(found.cx - 0.1) < 2.5 * found.sigma_cx).mean() > 0.93


@pytest.mark.parametrize("ratio, l, photons", [(4, 0.6, 1e6), (0.01, 1.0, 1e7), (1, 0.5, 1e6)])
def test_a_fitted_ratio(camera, ratio, l, photons, random):
    found = estimate(counts_of(random, photons, l, ratio, 100), response=camera, brightness_ratio="fit")
    assert (found.status == "ok").all()
    assert coverage(found, "lx", l) >= 0.9 and coverage(found, "brightness_ratio", ratio) >= 0.9
    assert np.median(found.brightness_ratio) == pytest.approx(ratio, rel=0.03)


@pytest.mark.parametrize(
    "ratio, l, photons", [(0.01, 0.2, 1e6), (0.002, 0.5, 1e5), (4, 0.2, 1e4), (5e-4, 0.5, 1e9)]
)
def test_a_ratio_that_is_not_fixed_leaves_l_open(camera, ratio, l, photons, random):
    found = estimate(counts_of(random, photons, l, ratio, 60), response=camera, brightness_ratio="fit")
    assert "ok" not in found.status[np.isfinite(found.lx) & ~holds(found, "lx", l)]
    assert (found.status == "ratio_unsure").mean() > 0.9 and holds(found, "lx", l).mean() >= 0.9


@pytest.mark.slow
def test_a_faint_companion_is_found_anywhere_in_three_dimensions(random):
    response = Response.from_function(lambda r: astigmatic_camera(r, 10), [1.5, 1.5, 0.6])
    places = random.uniform(-1, 1, (6, 3)) * [0.7, 0.7, 0.25]
    counts = random.poisson([1e9 * pair(lambda r: astigmatic_camera(r, 10), l, -l, 0.01) for l in places])
    for ratio in (0.01, "fit"):
        found = estimate(counts, response=response, brightness_ratio=ratio, centroid="fit")
        assert np.transpose([found.lx, found.ly, found.lz]) == pytest.approx(np.abs(places), abs=0.02)


def test_an_unequal_pair_is_not_taken_for_a_closer_one(camera, random):
    for photons in (1e5, 1e8):
        with pytest.warns(QsrWarning, match="unequal brightness"):
            found = estimate(counts_of(random, photons, 0.6, 4, 20), response=camera)
        assert (found.status == "unequal_pair").all() and np.isnan(found.lx).all()
    assert (
        estimate(counts_of(random, 1e6, 0.6, 1, 1), response=camera, brightness_ratio=4).status
        == "ratio_changed"
    )


def test_modes_that_are_blind_to_sides_hold_the_midpoint_whatever_the_ratio():
    response = Response.from_function(lambda x: hermite_gauss(x, 8), 2)
    found = estimate(1e6 * hermite_gauss(0.3, 8), response=response, brightness_ratio=4)
    assert (found.status, found.signs) == ("ok", "?") and found.lx == pytest.approx(0.3, abs=1e-4)


def test_rows_together_show_what_none_does_alone(camera, random):
    counts = counts_of(random, 5e3, 0.6, 4, 200)
    with pytest.warns(QsrWarning, match="roughly [345]"):
        assert (estimate(counts, response=camera).status == "unequal_pair").all()
    assert estimate(counts, response=camera, joint=True).status == "unequal_pair"
    assert (estimate(counts_of(random, 5e3, 0.6, 1, 500), response=camera).status == "ok").all()


@pytest.mark.parametrize(
    "options, reason",
    [
        ({"brightness_ratio": 1e4}, "from 0.001 to 1000"),
        ({"brightness_ratio": "best"}, 'unless it is "fit"'),
        ({"brightness_ratio": "fit"}, "cannot measure brightness ratio"),
        ({"brightness_ratio": "fit", "response": None}, "cannot show the brightness ratio"),
        ({"brightness_ratio": 2, "sources": 1}, "One source"),
    ],
)
def test_a_ratio_that_cannot_be_is_refused(options, reason):
    with pytest.raises(InputError, match=reason):
        estimate([900, 90, 9, 1], **{"response": Response.from_function(hermite_gauss, 2)} | options)


@pytest.mark.parametrize("z", [1, 2, 4])
def test_the_p_value_on_one_axis_is_one_sided(camera, z):
    """A Gaussian image's l² has a variance of 2 over the photons."""
    counts = 1e6 * pair(line_camera, np.sqrt(z * np.sqrt(2 / 1e6)))
    assert -ndtri(estimate(counts, response=camera, joint=True).p_value) == pytest.approx(z, rel=0.02)


@pytest.mark.slow
def test_the_p_value_includes_the_scans_error(random):
    places, values = np.linspace(-2, 2, 21), []
    for _ in range(20):
        response = Response.from_scan(places, random.poisson(1e4 * hermite_gauss(places, crosstalk=0.01)))
        counts = random.poisson(1e9 * hermite_gauss(0.0, crosstalk=0.01))
        values.append(estimate(counts, response=response, joint=True).p_value[0])
    assert np.sum(np.array(values) < 0.05) <= 3 and min(values) < 0.4
