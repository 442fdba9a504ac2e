"""Statistical trials of `estimate`. The tests run a few of each, and benchmarks/counts.py many."""

import warnings

import numpy as np

from qsr_lab import estimate, theory
from qsr_lab.estimation.scatter import check_table
from scan_sorters import astigmatic_camera, hermite_gauss, line_camera, pair, plus_minus


def holds(estimates, name, truth):
    return (estimates[f"{name}_low"] <= truth) & (truth <= estimates[f"{name}_high"])


def coverage(estimates, name, truth):
    """Among the rows that have a number."""
    return holds(estimates, name, truth)[np.isfinite(estimates[name])].mean()


def ideal_coverage(l, photons, is_known, rows, seed=0):
    """The share of rows with numbers, and of their intervals that hold on each axis."""
    found = estimate(theory.simulate_counts(l, photons, rows, seed=seed), photons if is_known else None)
    return np.isfinite(found.lx).mean(), [coverage(found, f"l{a}", v) for a, v in zip("xyz", l, strict=True)]


def dim_joint(response, sorter, l, photons, rows, random, background=0.0, read_noise=0.0):
    means = photons * pair(sorter, l) + background
    counts = random.poisson(means, (rows, len(means))) + random.normal(0, read_noise, (rows, len(means)))
    return estimate(counts, response=response, background=background, read_noise=read_noise, joint=True)


def clean_table(random):
    """Photon counts and their read variance. The sources are steady, flicker, drift, jump or are scanned."""
    rows = int(random.choice([2, 3, 5, 10, 30, 100, 300]))
    photons = 10 ** random.uniform(0, 7) * np.ones((rows, 1))
    photons *= [
        1,
        1 + 0.05 * random.normal(size=(rows, 1)),
        np.linspace(1, 3, rows)[:, None],
        random.random((rows, 1)) < 0.7,
    ][random.integers(4)]
    motion = [
        np.zeros((rows, 3)),
        random.normal(0, 0.02, (rows, 3)),
        np.linspace(0, 1, rows)[:, None] * random.uniform(-1, 1, 3),
        (np.arange(rows) % 5 < 2)[:, None] * random.uniform(-1, 1, 3),
        random.uniform(-1, 1, (rows, 3)),
    ][random.choice(5, p=[0.4, 0.15, 0.15, 0.15, 0.15])]
    places = random.uniform(0, 1, 3) * random.integers(2, size=3) + motion
    if (kind := random.integers(5)) == 0:
        distinct, which = np.unique(0.14 * places, axis=0, return_inverse=True)
        shares = theory.probabilities(distinct)[which.ravel()]
        if random.integers(2):
            every = np.column_stack([shares, (1 - shares.sum(axis=1)).clip(0)])
            return random.multinomial(photons[:, 0].astype(int), every / every.sum(axis=1)[:, None])[:, :4], 0
        return random.poisson(photons * shares), 0
    sorter = (hermite_gauss, plus_minus, line_camera, astigmatic_camera)[kind - 1]
    shares = sorter(places if sorter is astigmatic_camera else places[:, 0])
    background, read_noise = random.integers(2, size=2) * 10 ** random.uniform([-1, -0.5], [3, 1])
    return random.poisson(photons * shares + background) + random.normal(
        0, read_noise, shares.shape
    ), read_noise**2


def alarms(counts, read_variance):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_table(np.asarray(counts, dtype=float), read_variance)
    return [str(warning.message) for warning in caught]
