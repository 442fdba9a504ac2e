"""The compiled estimator, judged by the exact theory and by SciPy, with which it shares no code."""

import itertools

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.special import j0, j1, xlogy

import qsr_lab
from qsr_lab import theory
from qsr_lab.estimation import ideal
from qsr_lab.estimation.ideal import RANGE

AXES = ("lx", "ly", "lz")
NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
U = (NODES + 1) / 2
CORNERS = np.array(list(itertools.product([0.01, 0.28], repeat=3)))
STARTS = np.array([*itertools.product([0.05, 0.3], [0.05, 0.3], [0.05, 0.7]), (0.25, 0.25, 0.25)])
known_or_not = pytest.mark.parametrize("known", [True, False], ids=["known", "unknown"])


def columns(estimates, pattern="{}"):
    return np.column_stack([estimates[pattern.format(axis)] for axis in AXES])


def bessel_probabilities(l):
    """P1 to P4 by radial quadrature: quick enough for SciPy's search."""
    lateral = np.hypot(l[0], l[1])
    field = WEIGHTS * U * np.exp(-1j * np.pi * l[2] * U**2)
    even, odd = field * j0(2 * np.pi * lateral * U), field * j1(2 * np.pi * lateral * U)
    tilt = 2 * (odd @ U) / lateral
    return np.abs([even.sum(), tilt * l[0], tilt * l[1], np.sqrt(3) * even @ (2 * U**2 - 1)]) ** 2


def scipy_fits(counts, photons, truth):
    """The maxima found from many starts. The deviance residuals' squares sum to -2 log likelihood."""
    found = counts if photons is None else np.append(counts, photons - counts.sum())

    def residuals(l):
        p = bessel_probabilities(l)
        mean = found.sum() * (p / p.sum() if photons is None else np.append(p, max(1 - p.sum(), 1e-16)))
        return np.sign(mean - found) * np.sqrt(2 * np.abs(mean - found + xlogy(found, found / mean)))

    return np.array([least_squares(residuals, start, bounds=(1e-7, RANGE)).x for start in [truth, *STARTS]])


@pytest.mark.slow
@known_or_not
@pytest.mark.parametrize("photons", [10**4, 10**6])
def test_likelihood_is_never_worse_than_scipys_from_many_starts(photons, known):
    random = np.random.default_rng(photons + known)
    points = np.vstack([CORNERS, random.uniform(0.01, 0.28, (8, 3))])
    counts = theory.simulate_counts(points, photons, 1, seed=random)[0]
    stated = photons if known else None
    estimates = qsr_lab.estimate(counts, stated)
    assert set(estimates.status) == {"ok"}
    for frame, truth, ours in zip(counts, points, columns(estimates), strict=True):
        theirs = theory.log_likelihood(frame, scipy_fits(frame, stated, truth), stated).max()
        # 1e-4 in log likelihood is 0.014 σ. The other side shows that SciPy's search is a real rival.
        assert -1e-4 < theory.log_likelihood(frame, ours, stated) - theirs < 1e-2, (truth, frame)


@known_or_not
def test_exact_counts_give_back_the_separation(known):
    points = np.vstack([CORNERS, np.random.default_rng(1).uniform(0.01, 0.28, (200, 3))])
    estimates = qsr_lab.estimate(1e8 * theory.probabilities(points), 1e8 if known else None)
    sigma = np.sqrt(theory.crb(points, photons_known=known) / 1e8)
    assert (np.abs(columns(estimates) - points) < 0.02 * sigma).all()


@known_or_not
@pytest.mark.parametrize(
    "l", [(0.025, 0.025, 0.025), (0.01, 0.1, 0.15), (0.25, 0.05, 0.2), (0.25, 0.25, 0.28)]
)
def test_variance_and_stated_sigma_meet_the_bound(l, known):
    frames, photons = 16_000, 10**6
    counts = theory.simulate_counts(l, photons, frames, seed=2)
    estimates = qsr_lab.estimate(counts, photons if known else None)
    bound = theory.crb(l, photons_known=known) / photons
    assert columns(estimates).var(axis=0, ddof=1) == pytest.approx(bound, rel=0.05)
    assert np.median(columns(estimates, "sigma_{}"), axis=0) ** 2 == pytest.approx(bound, rel=0.05)
    assert (np.abs(columns(estimates).mean(axis=0) - l) < 0.05 * np.sqrt(bound)).all()


@known_or_not
@pytest.mark.parametrize(
    "l",
    [
        (0, 0, 0),
        (0, 0.1, 0.1),
        (3e-4, 0.1, 0.1),
        (0, 0, 1e-3),
        (0.1, 0.1, 0),
        (0.1, 0.1, 0.015),
        (0.25, 0.25, 0.025),
    ],
)
def test_intervals_cover_the_truth_near_zero(l, known):
    frames, photons = 2000, 10**6
    estimates = qsr_lab.estimate(
        theory.simulate_counts(l, photons, frames, seed=3), photons if known else None
    )
    assert np.mean(estimates.status == "ok") > 0.995
    low, high = columns(estimates, "{}_low"), columns(estimates, "{}_high")
    # 95%, less four standard errors of this sample.
    assert (((low <= l) & (l <= high)).mean(axis=0) > 0.93).all()
    # An interval that covers by being huge would be of no use.
    assert (np.nanmedian(high - low, axis=0) < [0.002, 0.002, 0.07]).all()


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("photons", [10**4, 10**6, 10**9])
def test_the_shortcut_for_bright_rows_agrees_with_the_general_fit(monkeypatch, photons, known):
    random, shortcut, left = np.random.default_rng(0), ideal._fit_bright, []
    p = theory.probabilities(random.uniform(0, (0.25, 0.25, 0.5), (2000, 3)))
    counts = random.multinomial(photons, np.column_stack([p, 1 - p.sum(axis=1)]))[:, :4]
    quick = qsr_lab.estimate(counts, photons if known else None)

    def no_shortcut(series, rows, fits):
        left.extend(shortcut(series, rows, fits))
        return np.arange(len(rows))

    monkeypatch.setattr(ideal, "_fit_bright", no_shortcut)
    general = qsr_lab.estimate(counts, photons if known else None)
    assert 0 < len(left) < 1000 and set(quick.status) == set(general.status) == {"ok"}
    for axis in "xyz":
        sigma = general[f"sigma_l{axis}"]
        assert (np.abs(quick[f"l{axis}"] - general[f"l{axis}"]) < sigma / 20).all()
        assert quick[f"sigma_l{axis}"] == pytest.approx(sigma, rel=0.05)
        for end in (f"l{axis}_low", f"l{axis}_high"):
            assert (np.abs(quick[end] - general[end]) < sigma / 10).all()
