"""Finds each frame's pointing, depth of modulation and flux, against a model of its pattern."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from qsr_calibration.steps.displaced import Displaced
from qsr_lab.arrays import Array
from qsr_lab.extraction.layout import Layout
from qsr_lab.extraction.sensor import Sensor, at_pixels

_DEPTH_WIDTH = 0.1
_LONGEST_STEPS = np.array([0.15, 0.15, 0.08])
_SETTLED = np.array([1e-3, 1e-3, 5e-3])


@dataclass(frozen=True, eq=False)
class Frames:
    points: Array
    """(patterns, 3): the imitated places."""
    levels: list[Array]
    electrons: Array
    """(patterns, frames, spots, n), less the background; NaN where a pixel is bad or saturated."""
    dark_variance: Array
    """(spots, n): of a pixel that has only background."""
    excess_noise_factor: float
    background_e: float

    def variance(self, electrons: Array) -> Array:
        return self.excess_noise_factor**2 * np.maximum(electrons, 0) + self.dark_variance

    def in_cells(self, cells: csr_array, gains: Array) -> "Frames":
        def summed(values: Array) -> Array:
            return (values.reshape(-1, values.shape[-1]) @ cells.T).reshape(*values.shape[:-1], -1)

        electrons = summed(self.electrons / gains.astype(np.float32))
        return replace(self, electrons=electrons, dark_variance=summed(self.dark_variance))


def frames_of(data: Displaced, layout: Layout, sensor: Sensor) -> Frames:
    is_good = ~sensor.is_bad(layout.pixels)
    dark = data.electrons[..., layout.dark_index[is_good[layout.dark_index]]]
    # A spike in the dark window is passed over, as it is in a run.
    low, middle, high = np.quantile(dark, [0.16, 0.5, 0.84], axis=(1, 2), keepdims=True)
    ceiling = middle + 5 * (high - low) + 3 / sensor.gain_adu_per_e
    background = np.mean(dark, axis=(1, 2), where=dark <= ceiling, keepdims=True)
    electrons = np.where(is_good & np.isfinite(data.electrons), data.electrons - background, np.nan)
    background_e, factor = max(float(background.mean()), 0.0), sensor.excess_noise_factor
    variance = at_pixels(sensor.read_noise_e, layout.pixels) ** 2 + sensor.rounding_variance_e2
    spots = layout.spot_index.reshape(-1, len(layout.offsets))
    dark_variance = variance[spots] + factor**2 * background_e
    return Frames(data.points, data.levels, electrons[..., spots], dark_variance, factor, background_e)


@dataclass(frozen=True, eq=False)
class Registered:
    """One pattern's frames. Arrays over (spots, cells) are their mean, per incident photon."""

    states: Array
    fluxes: Array
    photons: Array
    residuals: Array
    weights: Array
    slopes: Array
    """(4, spots, cells): for the state, then for a relative change of flux."""
    depth_sigma: float
    """Of one frame's depth."""


def register(
    frames: Frames, index: int, predict: Callable[[Array], tuple[Array, Array]], states: Array, error: float
) -> Registered:
    """`predict` gives photons and slopes for states; `error` is the model's, as a share of the field."""
    is_good = np.isfinite(frames.electrons[index]).all(axis=0)
    electrons, states = np.where(is_good, frames.electrons[index], 0), states.copy()
    count = len(states)
    for _ in range(12):
        photons, slopes = predict(states)
        fluxes = np.maximum(electrons.sum(axis=(1, 2)), 1) / (photons * is_good).sum(axis=(1, 2))
        mean, flux = photons.mean(axis=0), fluxes.mean()
        residuals = electrons / fluxes[:, None, None] - photons
        # An error in the field shows in proportion to the field that it interferes with.
        variance = frames.variance(flux * mean) / (count * flux**2) + error**2 * mean.max() * np.abs(mean)
        # A cosmic ray or an unlisted hot pixel must not pull the fit.
        misfit = residuals.mean(axis=0) ** 2 / variance
        typical = max(float(np.quantile(misfit[is_good], 0.9)) / 2.7, 1.0)
        weights = is_good / (variance * (1 + misfit / (36 * typical)))
        slopes = np.concatenate([slopes, mean[None]])
        weighted = (slopes * weights).reshape(4, -1) / count
        curvature = weighted @ slopes.reshape(4, -1).T + np.diag([1, 1, _DEPTH_WIDTH**-2, 1])
        pulls = weighted @ residuals.reshape(count, -1).T
        pulls[2] -= states[:, 2] / _DEPTH_WIDTH**2
        steps = np.linalg.solve(curvature, pulls).T
        steps /= np.maximum((np.abs(steps[:, :3]) / _LONGEST_STEPS).max(axis=1, keepdims=True), 1)
        states += steps[:, :3]
        if (np.abs(steps[:, :3]) < _SETTLED).all():
            break
    residual = residuals.mean(axis=0) - np.tensordot(steps.mean(axis=0), slopes, 1)
    depth_sigma = float(np.sqrt(np.linalg.inv(curvature)[2, 2]))
    return Registered(states, fluxes * (1 + steps[:, 3]), mean, residual, weights, slopes, depth_sigma)
