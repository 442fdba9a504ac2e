"""Scans and counts are drawn from sorters in closed form, which the estimator never sees."""

import numpy as np
import pytest

from qsr_lab import InputError, QsrWarning, Response, estimate
from scan_sorters import astigmatic_camera, hermite_gauss, line_camera, modes_2d, pair, plus_minus

pytestmark = pytest.mark.filterwarnings("error")
X = np.linspace(-2, 2, 41)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def grid(points, axes, reach):
    return np.stack(np.meshgrid(*[np.linspace(-reach, reach, points)] * axes), axis=-1).reshape(-1, axes)


def rows(random, means, count=1):
    return random.poisson(means, (count, len(means)))


def holds(estimates, name, truth):
    return (estimates[f"{name}_low"] <= truth) & (truth <= estimates[f"{name}_high"])


def leaky(x):
    return hermite_gauss(x, crosstalk=0.01)


def test_sigma_is_the_quantum_limit_and_the_scatter(random):
    response = Response.from_scan(X, random.poisson(1e7 * hermite_gauss(X)))
    found = estimate(rows(random, 1e4 * hermite_gauss(0.3), 1000), response=response)
    assert (found.status == "ok").all()
    # These modes have a Fisher information of 1 per photon at any l.
    assert [np.median(found.sigma_lx), found.lx.std()] == pytest.approx([0.01, 0.01], rel=0.07)
    assert found.lx.mean() == pytest.approx(0.3, abs=0.001)
    assert holds(found, "lx", 0.3).mean() == pytest.approx(0.955, abs=0.02)


SCANS = {
    "grid": lambda random: (X, 1e4, 0),
    "scattered": lambda random: (random.uniform(-2, 2, 60), 1e4, 0),
    "single frames": lambda random: (np.repeat(X[::3], 100), 30, 0),
    "unsteady power": lambda random: (X, 1e4, 0.1),
    "off centre": lambda random: (X + 1.2, 1e4, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SCANS)
def test_the_scans_noise_is_the_systematic_error(kind, random):
    """The rows are so bright that nearly all of their error is the scan's."""
    errors, stated, held = [], [], []
    for _ in range(25):
        places, photons, unsteadiness = SCANS[kind](random)
        power = photons * (1 + unsteadiness * random.normal(size=(len(places), 1)))
        response = Response.from_scan(places, random.poisson(power * leaky(places)))
        found = estimate(rows(random, 1e9 * leaky(0.3)), response=response, centroid=0)
        assert found.status == "ok"
        errors.append(found.lx - 0.3)
        stated.append(found.systematic_lx)
        held.append(holds(found, "lx", 0.3))
    assert np.sum(held) >= 22
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) / np.mean(stated) < 1.4


def test_one_source_is_no_pair_however_bright(random):
    for _ in range(5):
        response = Response.from_scan(X, random.poisson(1e5 * hermite_gauss(X)))
        found = estimate(rows(random, 1e9 * hermite_gauss(0.0)), response=response)
        assert found.status == "ok" and found.lx_low == 0 and found.lx_high < 0.02


@pytest.mark.slow
def test_a_stages_errors_count_though_all_channels_share_them(random):
    scores = []
    for _ in range(12):
        response = Response.from_scan(X, random.poisson(1e6 * line_camera(X + 0.02 * random.normal(size=41))))
        found = estimate(rows(random, 1e7 * line_camera(0.3)), response=response, sources=1)
        scores.append((found.cx - 0.3) / found.systematic_cx)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_a_spike_is_left_out(random):
    scan = random.poisson(1e5 * leaky(X))
    scan[21, 1] += 5000
    with pytest.warns(QsrWarning, match="Left out"):
        response = Response.from_scan(X, scan)
    assert estimate(1e6 * leaky(0.2), response=response).lx == pytest.approx(0.2, abs=0.003)


@pytest.mark.parametrize("unit, origin, scale", [(1e-9, 0, 1), (1e4, 3e7, 1), (1, 0, 1e-9), (1, 0, 1e9)])
def test_units_do_not_matter(unit, origin, scale):
    response = Response.from_scan(origin + unit * X, scale * leaky(X))
    found = estimate(1e6 * leaky(0.3), response=response, centroid=origin)
    assert found.lx / unit == pytest.approx(0.3, abs=1e-5)
    assert found.sigma_lx / unit == pytest.approx(0.00106, rel=0.05)


def test_backgrounds_and_read_noise(random):
    scan = random.poisson(1e5 * line_camera(X) + 40) + random.normal(0, 30, (41, 60))
    assert (scan < 0).any()
    response = Response.from_scan(X, scan, background=40)
    counts = rows(random, 3e3 * pair(line_camera, 0.6) + 5, 300) + random.normal(0, 4, (300, 60))
    found = estimate(counts, response=response, background=5, read_noise=4)
    assert (found.status == "ok").all() and found.lx.mean() == pytest.approx(0.6, abs=0.015)
    assert found.lx.std() == pytest.approx(np.median(found.sigma_lx), rel=0.15)
    with pytest.warns(QsrWarning, match="read noise is taken as"):
        assert estimate(counts - 5, response=response).lx.mean() == pytest.approx(0.6, abs=0.015)


def test_a_camera_fits_the_centroid_and_modes_hold_it(random):
    camera, modes = (Response.from_scan(X, random.poisson(1e6 * f(X))) for f in (line_camera, leaky))
    found = estimate(1e6 * pair(line_camera, 0.3, 0.5), response=camera)
    assert [*found.lx, *found.cx] == pytest.approx([0.3, 0.5], abs=0.003)
    assert estimate(1e6 * pair(line_camera, 0.3, 0.5), response=camera, centroid=0).status == "poor_fit"
    assert "cx" not in estimate(1e6 * leaky(0.3), response=modes)
    off_axis = 1e6 * pair(leaky, 0.3, 0.6)
    assert estimate(off_axis, response=modes, centroid=0.6).lx == pytest.approx(0.3, abs=0.003)
    with pytest.warns(QsrWarning, match="midpoint away from 0"):
        assert holds(estimate(off_axis, response=modes), "lx", 0.3)
    # These modes cannot tell l from the centroid.
    assert estimate(off_axis, response=modes, centroid="fit").status == "ambiguous"


@pytest.mark.slow
def test_three_axes_with_signs_from_a_scattered_scan(random):
    places = random.uniform(-1, 1, (300, 3))
    response = Response.from_scan(places, random.poisson(1e6 * astigmatic_camera(places)).reshape(-1, 12, 12))
    r, centroid = np.array([0.3, -0.2, 0.25]), np.array([0.1, 0, -0.1])
    one = estimate(1e6 * astigmatic_camera(r).reshape(12, 12), response=response, sources=1)
    assert one.status == "ok" and np.isnan(one.lx)
    assert np.ravel([one.cx, one.cy, one.cz]) == pytest.approx(r, abs=0.003)
    two = estimate(1e6 * pair(astigmatic_camera, r, centroid), response=response)
    assert two.status == "ok" and two.signs == "+-+"
    found = np.ravel([two.lx, two.ly, two.lz, two.cx, two.cy, two.cz])
    assert found == pytest.approx([*np.abs(r), *centroid], abs=0.005)


@pytest.mark.slow
def test_thousands_of_channels(random):
    response = Response.from_scan(X, random.poisson(1e6 * line_camera(X, 3000)), axes="z")
    found = estimate(rows(random, 1e4 * line_camera(0.4, 3000), 20), response=response, sources=1)
    assert (found.status == "ok").all() and holds(found, "cz", 0.4).sum() >= 17
    assert np.median(found.sigma_cz) == pytest.approx(0.01, rel=0.1)


def test_a_sorter_blind_to_signs_gives_sizes(random):
    places = grid(11, 2, 1.5)
    response = Response.from_scan(places, random.poisson(1e6 * modes_2d(places)), axes="xz")
    found = estimate(1e6 * modes_2d(np.array([0.4, -0.2])), response=response)
    assert (found.status, found.signs) == ("ok", "+?")
    assert [*found.lx, *found.lz] == pytest.approx([0.4, 0.2], abs=0.002)


@pytest.mark.parametrize("axis", [0, 0.4])
@pytest.mark.parametrize("distance, photons", [(0.8, 1e3), (0.8, 1e9), (0.03, 1e7), (0.01, 1e4), (0, 1e5)])
def test_a_blind_sign_is_ambiguous_or_inside_the_interval(axis, distance, photons, random):
    response = Response.from_scan(X, random.poisson(1e8 * hermite_gauss(X - axis)))
    found = estimate(rows(random, photons * hermite_gauss(distance), 40), response=response, sources=1)
    assert set(found.status) <= ({"ambiguous"} if distance > 0.02 else {"ok", "ambiguous"})
    assert (holds(found, "cx", axis + distance) & holds(found, "cx", axis - distance)).mean() > 0.85


def test_a_noisy_scan_does_not_settle_a_cameras_side_of_focus(random):
    def defocused(z):
        width = 1 + np.asarray(z)[..., None] ** 2
        return np.exp(-0.5 * np.linspace(-5, 5, 400) ** 2 / width) / np.sqrt(width)

    for _ in range(3):
        response = Response.from_scan(X, random.poisson(300 * defocused(X)))
        assert estimate(1e6 * defocused(0.9), response=response, sources=1).status == "ambiguous"


def test_two_places_with_one_ratio_are_ambiguous():
    counts = 1e4 * plus_minus([1.5, 0.5])
    found = estimate(counts, response=Response.from_function(plus_minus, 3), sources=1)
    assert found.status.tolist() == ["ambiguous", "ok"]
    assert found.cx == pytest.approx([1.5, 0.5], abs=1e-3) and found.cx_high[0] > 4 / 1.5


def test_nothing_is_extrapolated(random):
    response = Response.from_scan(X, 1e5 * line_camera(X))
    for sources, means in (
        (1, line_camera(2.2)),
        (2, pair(line_camera, 2.2)),
        (2, pair(line_camera, 0.6, 1.6)),
    ):
        found = estimate(1e5 * means, response=response, sources=sources)
        assert found.status == "out_of_range" and np.isnan([found.cx, found.lx]).all()

    def camera(r):
        return astigmatic_camera(np.concatenate([r, 0 * r[..., :1]], axis=-1), 8)

    square = grid(21, 2, 2.0)
    radius = np.hypot(*square.T)
    ring = square[(radius > 1.2) & (radius <= 2)]
    response = Response.from_scan(ring, random.poisson(1e6 * camera(ring)))
    found = estimate(1e5 * camera(np.array([[1.6, 0.1], [1.7, 1.7], [0, 0.1]])), response=response, sources=1)
    assert found.status.tolist() == ["ok", "out_of_range", "out_of_range"]


def test_rows_without_an_estimate():
    response = Response.from_function(line_camera, 2)
    counts = [np.zeros(60), 1e5 * pair(line_camera, 1.0), 1e5 * line_camera(1.0)]
    found = estimate(counts, response=response, sources=1)
    assert found.status.tolist() == ["no_light", "poor_fit", "ok"] and np.isnan(found.cx[:2]).all()
    assert len(estimate(np.empty((0, 60)), response=response).lx) == 0


PLANE = grid(9, 2, 1.5)


@pytest.mark.parametrize(
    "places, means, sources, reason",
    [
        (X + 2, leaky(X + 2), 2, "does not cover ±l.*x runs from 0 to 4"),
        (X + 9, line_camera(X), 2, "does not cover ±l"),
        (X, plus_minus(X), 2, "cannot measure lx"),
        (X, leaky(0 * X), 1, "cannot measure x"),
        (PLANE, leaky(PLANE[:, 0]), 2, "cannot measure y: the ratios"),
        (PLANE, line_camera(PLANE.sum(axis=1)), 1, "as another axis does"),
        (PLANE, modes_2d(PLANE)[:, 1:3], 1, "takes 3 channels"),
        (np.c_[X, 0 * X], leaky(X), 1, "cannot measure y: it has only 1 value"),
        (np.c_[X, 2 * X], line_camera(X), 1, "one line or plane"),
        (X, 0 * leaky(X), 1, "no light"),
        (X[1:], leaky(X), 1, "a row of counts for each place"),
        (X, leaky(X)[:, :1], 1, "2 to 20000 channels"),
        (np.where(X > 1, np.nan, X), leaky(X), 1, "nan in row 31"),
    ],
)
def test_a_scan_that_cannot_serve_is_refused(places, means, sources, reason, random):
    with pytest.raises(InputError, match=reason):
        response = Response.from_scan(places, random.poisson(1e5 * means))
        estimate(1e4 * means[0], response=response, sources=sources)


def test_functions_of_every_form_agree():
    r = np.array([0.4, 0.2])
    for response, second in (
        (Response.from_function(modes_2d, [1, 1.5]), "ly"),
        (Response.from_function(lambda x, z: modes_2d(np.array([x, z])), 1, axes="xz"), "lz"),
        (Response.from_function(lambda r: modes_2d(r[::2]), (1, 0, 1), center=(0.3, 0, 0)), "lz"),
    ):
        found = estimate(1e8 * modes_2d(r), response=response)
        assert [*found.lx, *found[second]] == pytest.approx(r, abs=1e-5)


@pytest.mark.parametrize(
    "f, reach, reason",
    [
        (lambda x: [1, x], 1, "not amplitudes"),
        (lambda x: [1, np.nan], 1, "nan in channel 1"),
        (lambda x: [1, 1j], 1, "complex"),
        (lambda x: [1, np.sin(500 * x) ** 2], 1, "too much detail"),
        (lambda x: 1.0, 1, "at least 2 channels"),
        (lambda r: [1, r[1] ** 2], 1, "one place at a time"),
        (leaky, -1, "reach must be above 0"),
        (leaky, [1] * 4, "4 coordinates"),
    ],
)
def test_a_bad_function_is_refused(f, reach, reason):
    with pytest.raises(InputError, match=reason):
        Response.from_function(f, reach)


def test_a_joint_estimate_is_not_fooled_by_noise_or_wander(random):
    response = Response.from_function(line_camera, 2)
    wandering = random.poisson(1e3 * line_camera(random.normal(0.2, 0.3, 500)))
    assert estimate(wandering, response=response).lx.mean() > 0.06
    assert estimate(wandering.sum(axis=0), response=response).lx_low > 0.25
    joint = estimate(wandering, response=response, joint=True)
    # σ of l² is √(2 / photons), so an interval that reaches 0 ends within 4σ.
    assert joint.status == "ok" and joint.lx_low == 0 and joint.lx_high**2 < 4 * np.sqrt(2 / 5e5)

    counts = rows(random, 1e3 * pair(line_camera, 0.3) + 2, 500)
    joint = estimate(counts, response=response, background=2, joint=True)
    assert joint.status == "ok" and holds(joint, "lx", 0.3) and joint.sigma_lx < 0.006


def test_rows_that_differ_are_said_to(random):
    counts = random.poisson(1e4 * leaky(np.repeat([0.2, 0.4], 20)))
    assert estimate(counts, response=Response.from_function(leaky, 2), joint=True).status == "frames_disagree"


def test_a_pair_along_one_axis_is_not_ambiguous(random):
    def camera(r):
        return astigmatic_camera(np.concatenate([r, 0 * r[..., :1]], axis=-1), 8)

    places = random.uniform(-1, 1, (120, 2))
    response = Response.from_scan(places, random.poisson(1e7 * camera(places)))
    found = estimate(rows(random, 1e6 * pair(camera, [0.15, 0], [0.2, -0.1]), 150), response=response)
    assert (found.status == "ok").all()
    assert holds(found, "lx", 0.15).mean() > 0.9 and holds(found, "ly", 0).mean() > 0.9
