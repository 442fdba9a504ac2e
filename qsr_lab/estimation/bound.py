"""The Cramér-Rao bound of a measurement's scene, with the same nuisance parameters as its fit."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.estimation.broadening import broadening_slope, lateral
from qsr_lab.estimation.fisher import fisher_matrix, variance_bound
from qsr_lab.estimation.measurement import Measurement
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scene import ONE

_DEPTH_STEP = 1e-3


def sources_of(measurement: Measurement, at: ArrayLike) -> tuple[Array, Array]:
    """l and the centroid, where `at` is a pair's l or one source's place. Held axes of l are 0."""
    at, scene = np.asarray(at, dtype=float), measurement.scene
    return (at * (scene.l_limits > 0), scene.middle) if scene.count == 2 else (np.zeros(3), at)


def expected_signal(measurement: Measurement, at: ArrayLike) -> Array:
    """Of the fitted values, for a flux of 1."""
    signal = measurement.response.pair(*sources_of(measurement, at), measurement.scene.typical_ratio)
    return signal[measurement.fitted]


def mean_and_slopes(
    measurement: Measurement, l: Array, centroid: Array, ratio: float, depth: float = 0.0
) -> tuple[Array, dict[str, Array]]:
    """For a flux of 1: every value, and its slope in each parameter that is free.

    A fitted size is taken to be the response's, and its slope is in size².
    """
    response, scene, share = measurement.response, measurement.scene, ratio / (1 + ratio)
    shares, places = np.array([1 - share, share]), np.array([centroid + l, centroid - l])
    sources = response.source(places, depth)
    plus, minus = (weight * response.gradient(r).T for weight, r in zip(shares, places, strict=True))
    named = dict(zip(("lx", "ly", "lz", "cx", "cy", "cz"), [*(plus - minus), *(plus + minus)], strict=True))
    named["brightness_ratio"] = (sources[1] - sources[0]) / (1 + ratio) ** 2
    slopes = {name: slope for name, slope in named.items() if getattr(scene, name).is_free}
    if scene.size.is_free:
        slopes["size"] = shares @ broadening_slope(response, lateral(1.0)).source(places, depth)
    if measurement.fits_depth:
        slopes["depth"] = shares @ (response.source(places, depth + _DEPTH_STEP) - sources) / _DEPTH_STEP
    return shares @ sources, slopes


def sigma_bound(
    measurement: Measurement,
    at: ArrayLike,
    flux: float,
    background_e: float = 0.0,
    ratio: float | None = None,
) -> Array:
    """(3,): the bound on σ of a pair's l, or of one source's place, which is `at`. It is 0 on a held axis.

    `flux` multiplies the response, and `background_e` is that of one pixel.
    """
    scene, fitted = measurement.scene, measurement.fitted
    if scene.brightness_ratio == ONE and not scene.centroid_limits.any() and measurement.blind_flips.all():
        measurement = replace(measurement, response=_unsigned(measurement))
    signal, slopes = mean_and_slopes(measurement, *sources_of(measurement, at), ratio or scene.typical_ratio)
    columns = {name: flux * slope for name, slope in slopes.items()} | {"flux": signal}
    if measurement.background_value >= 0:
        columns["background"] = measurement.pixels
    mean = flux * signal + max(background_e, 0) * measurement.pixels
    gradient = np.column_stack(list(columns.values()))
    fisher = fisher_matrix(mean[fitted], gradient[fitted], measurement.variance(mean)[fitted])
    fisher += np.diag([measurement.depth_rms**-2 if name == "depth" else 0 for name in columns])
    bounds = dict(zip(columns, np.sqrt(variance_bound(fisher)), strict=True))
    prefix, if_held = ("l", 0.0) if scene.count == 2 else ("c", np.nan)
    return np.array([bounds.get(prefix + axis, if_held) for axis in "xyz"])


def _unsigned(measurement: Measurement) -> Response:
    """The mean over mirror images. The odd terms stay, as zeros, since slopes are written in them."""
    response = measurement.response
    return replace(response, coefficients=response.coefficients * (response.exponents % 2 == 0).all(axis=1))
