"""The Cramér-Rao bound of an estimator's scene, with the same nuisance parameters as its fit."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.fisher import fisher_matrix, variance_bound
from qsr_lab.estimation.response import folded
from qsr_lab.estimation.scene import ONE

_DEPTH_STEP = 1e-3


def sources_of(estimator: Estimator, at: ArrayLike) -> tuple[Array, Array]:
    """l and the centroid, where `at` is a pair's l or one source's place."""
    at = np.asarray(at, dtype=float)
    return (at, estimator.scene.middle) if estimator.scene.count == 2 else (np.zeros(3), at)


def expected_signal(estimator: Estimator, at: ArrayLike) -> Array:
    """Of the fitted values, for a flux of 1."""
    return estimator.response.pair(*sources_of(estimator, at), estimator.scene.typical_ratio)[
        estimator.fitted
    ]


def mean_and_slopes(
    estimator: Estimator, l: Array, centroid: Array, ratio: float, depth: float = 0.0
) -> tuple[Array, dict[str, Array]]:
    """For a flux of 1: every value, and its slope in each parameter that is free."""
    response, scene, share = estimator.response, estimator.scene, ratio / (1 + ratio)
    shares, places = np.array([1 - share, share]), np.array([centroid + l, centroid - l])
    sources = response.source(places, depth)
    plus, minus = (weight * response.gradient(r).T for weight, r in zip(shares, places, strict=True))
    named = dict(zip(("lx", "ly", "lz", "cx", "cy", "cz"), [*(plus - minus), *(plus + minus)], strict=True))
    named["brightness_ratio"] = (sources[1] - sources[0]) / (1 + ratio) ** 2
    slopes = {name: slope for name, slope in named.items() if getattr(scene, name).is_free}
    if estimator.fits_depth:
        slopes["depth"] = shares @ (response.source(places, depth + _DEPTH_STEP) - sources) / _DEPTH_STEP
    return shares @ sources, slopes


def sigma_bound(
    estimator: Estimator, at: ArrayLike, flux: float, background_e: float = 0.0, ratio: float | None = None
) -> Array:
    """The bound on σ of a pair's l, or of one source's place, which is `at`."""
    scene, fitted = estimator.scene, estimator.fitted
    if scene.brightness_ratio == ONE and not scene.centroid_limits.any() and estimator.blind_flips.all():
        estimator = replace(estimator, response=folded(estimator.response))
    signal, slopes = mean_and_slopes(estimator, *sources_of(estimator, at), ratio or scene.typical_ratio)
    columns = {name: flux * slope for name, slope in slopes.items()} | {"flux": signal}
    if estimator.background_value >= 0:
        columns["background"] = estimator.pixels
    mean = flux * signal + max(background_e, 0) * estimator.pixels
    variance = estimator.excess_noise_factor**2 * mean + estimator.read_variance
    fisher = fisher_matrix(mean[fitted], np.column_stack(list(columns.values()))[fitted], variance[fitted])
    fisher += np.diag([estimator.depth_rms**-2 if name == "depth" else 0 for name in columns])
    bounds = dict(zip(columns, np.sqrt(variance_bound(fisher)), strict=True))
    return np.array([bounds.get(("l" if scene.count == 2 else "c") + axis, np.nan) for axis in "xyz"])
