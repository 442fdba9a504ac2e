"""Intervals that the kernel finds with its quadratic form end where the Poisson likelihood says."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from benches import Trials, write_bench
from qsr_lab.estimation.fits import FIT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def estimator(tmp_path_factory):
    """With lx alone, the profile has no rival minima for an optimiser to miss."""
    readout = {"pixels": "all", "track_centroid": True}
    bench = write_bench(tmp_path_factory.mktemp("quadratic"), readout=readout, sources={"axes": "x"})
    return replace(Trials(bench).setup.readout.estimator, systematic=None)


def profile(estimator, values, lx, photons):
    """Half the least deviance at this lx, of counts that are Poisson once their read variance is added."""
    counts, total = values + estimator.read_variance, estimator.response.source((0, 0, 0)).sum()

    def deviance_residuals(free):
        light = estimator.response.pair((lx, 0, 0), (*free[:2], 0)) / total
        mean = free[2] * light + free[3] * estimator.pixels + estimator.read_variance
        return np.sign(mean - counts) * np.sqrt(2 * (mean - counts - counts * np.log(mean / counts)).clip(0))

    return least_squares(deviance_residuals, [0, 0, photons, 0], x_scale="jac", diff_step=1e-6).cost


@pytest.mark.parametrize(("photons", "lx"), [(1500, 0.06), (2e4, 0.02), (1e6, 0.0)])
def test_the_likelihood_has_fallen_by_two_at_an_intervals_upper_end(estimator, photons, lx):
    estimator = replace(estimator, read_variance=30.0 * estimator.pixels)
    random, light, rises = np.random.default_rng(0), estimator.response.pair((lx, 0, 0)).clip(0), []
    for _ in range(12):
        mean = photons * light / light.sum() + estimator.read_variance
        values = random.poisson(mean) - estimator.read_variance
        fit = estimator.fit_one(values).view(FIT)[0]
        best, end = (profile(estimator, values, fit[name][0], photons) for name in ("l", "high"))
        rises.append(end - best)
    assert np.mean(rises) == pytest.approx(2, abs=0.15) and np.ptp(rises) < 0.8
