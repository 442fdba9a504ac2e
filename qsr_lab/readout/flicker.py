"""How much the SLM's depth of modulation varied over many frames, from each frame's noisy fit."""

import math

import numpy as np

from qsr_lab.arrays import Array

_CALIBRATED_TO = 0.5
"""The relative error of the calibration's variance, as a guess at a run's."""


class Flicker:
    """Each fit has the calibrated flicker as its prior, and so shows only a share of its frame's depth.

    Taken as they are, the fits of dim frames would leave flicker in a sum, where it looks like lz.
    """

    def __init__(self, calibrated_rms: float) -> None:
        self._sums, self._flux_squared, self._calibrated = np.zeros(5), 0.0, calibrated_rms**2

    def add(self, depth: Array, sigma: Array, flux: Array) -> None:
        """A fit without a σ says nothing of its frames' depths."""
        depth, sigma, flux = (part[np.isfinite(sigma)] for part in (depth, sigma, flux))
        shown = np.clip(1 - sigma**2 / self._calibrated, 0, 1)
        self._sums += np.array([np.ones(len(depth)), depth, depth**2, shown**2, shown * sigma**2]) @ flux
        self._flux_squared += flux @ flux

    def variance(self, all_flux: float) -> tuple[float, float]:
        """Of the true depths about their mean, and its standard uncertainty, over frames with this flux."""
        flux, _, _, shown, _ = self._sums.tolist()
        unseen = np.array([1, _CALIBRATED_TO]) * self._calibrated
        share = flux / all_flux if shown > 0 else 0.0
        variance, error = (1 - share) * unseen + share * np.array(self._seen() if share else 0.0)
        return float(variance), float(error)

    def _seen(self) -> tuple[float, float]:
        flux, first, second, shown, noise = self._sums.tolist()
        frames = flux**2 / self._flux_squared
        noise, freedom = noise / shown, max(1 - 1 / frames, 0.0)
        seen = (second - first**2 / flux) / shown - noise * freedom
        seen_variance = (4 * noise * self._calibrated + 2 * noise**2) / frames
        prior = self._calibrated * freedom
        prior_variance = self._calibrated**2 * (_CALIBRATED_TO**2 + 2 / frames)
        gain = prior_variance / (prior_variance + seen_variance)
        return prior + gain * (seen - prior), math.sqrt(gain * seen_variance)
