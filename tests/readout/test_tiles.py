"""Tiles change how long a fit takes, and nothing else."""

import threading
from dataclasses import replace

import numpy as np
import pytest

from benches import Trials, write_bench
from qsr_lab.estimation.fits import FIT
from qsr_lab.estimation.kernel.fitting import NO_RESIDUALS, fitter
from qsr_lab.estimation.kernel.problem import build_problem
from qsr_lab.estimation.prefetching import PrefetchingCache
from qsr_lab.estimation.statuses import OK, OUT_OF_RANGE


@pytest.fixture(scope="module")
def estimator(tmp_path_factory):
    readout = {"pixels": "all", "track_centroid": True, "track_focus": True}
    bench = write_bench(tmp_path_factory.mktemp("tiles"), readout=readout, hologram={"focus_channel": True})
    return Trials(bench).setup.readout.estimator


@pytest.fixture(scope="module")
def rows(estimator):
    """A pair that wanders across the range and widens, and then one that is too wide."""
    random, steps = np.random.default_rng(0), np.linspace(0, 1, 24)[:, None]
    l = np.vstack([[0.03, 0.02, 0.05] + steps * [0.2, 0.1, 0.2], [[0.45, 0.1, 0.1]] * 2])
    centroid = np.vstack([(steps - 0.5) * [0.8, -0.4, 0.3], np.zeros((2, 3))])
    means = estimator.response.pair(l, centroid).clip(0)
    means *= 1e7 / means.sum(axis=1, keepdims=True)
    return random.poisson(means) + random.normal(size=means.shape) * estimator.read_variance**0.5


@pytest.mark.slow
def test_tiles_agree_with_one_fit_over_the_whole_range(estimator, rows):
    whole = fitter(build_problem(replace(estimator, tolerance=5e-6), estimator.scene))
    exact, found = whole(rows, 1.0, NO_RESIDUALS).view(FIT)[:, 0], estimator.fit(rows)
    assert found["status"].tolist() == [OK] * 24 + [OUT_OF_RANGE] * 2
    assert np.abs((found["l"] - exact["l"]) / exact["sigma"])[:24].max() < 0.1


@pytest.mark.slow
def test_neither_the_order_of_frames_nor_prefetching_changes_a_number(estimator, rows):
    live, order = replace(estimator), np.random.default_rng(1).permutation(len(rows))
    live.prepare()
    found, in_order = live.fit(rows[order]), {name: fits[order] for name, fits in estimator.fit(rows).items()}
    assert found["status"].tolist() == in_order["status"].tolist()
    for name in ("l", "sigma", "low", "high"):
        assert np.nanmax(np.abs(found[name] - in_order[name]) / in_order["sigma"]) < 1 / 20


@pytest.mark.slow
def test_light_that_is_barely_seen_is_never_ok_without_numbers(estimator):
    random, frames = np.random.default_rng(2), 400
    signal = estimator.response.source((0, 0, 0)).clip(0)
    for photons in np.geomspace(2500, 20_000, 30):
        mean = photons * signal / signal.sum()
        values = random.normal(mean, estimator.variance(mean, frames) ** 0.5)
        fit = estimator.fit_one(values, frames).view(FIT)[0]
        assert fit["status"] != OK or np.isfinite(fit["l"]).all()


def test_the_cache_is_bounded_and_builds_ahead_in_another_thread():
    builders = {}

    def build(key):
        builders[key] = threading.current_thread()
        return -key, 100

    cache = PrefetchingCache(build, most_bytes=2000)
    assert [cache.get(key) for key in range(50)] == [-key for key in range(50)] and cache.bytes == 2000
    cache.prefetch([49, 50])
    for thread in threading.enumerate():
        if thread.name == "qsr-tiles":
            thread.join()
    assert cache.get(50) == -50 and builders[50] is not threading.current_thread() is builders[49]
