"""Compares the camera's noise with the calibrated one. Errors of the response cancel between frames."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.readout.changes import Signatures

_LEAST, _MOST = 0.6, 1.3
"""Of the variance over that expected. Too little noise only makes the intervals wider than they need be."""
_NOISELESS = 0.02
"""Frames that were computed or repeated have no noise to judge."""
_MEMORY_VALUES = 20_000


class NoiseCheck:
    def __init__(self) -> None:
        self._last: Array | None = None
        self._squares: Array | float = 0.0
        self._pairs, self._photons = 0, 0.0
        self._ratio = self._values = self._mirror = 0.0

    def add(self, residuals: Array, photons: float, mirror: float) -> None:
        """Residuals compare only if they are from the same `mirror` image."""
        if self._last is not None and mirror == self._mirror:
            self._last -= residuals
            self._squares = self._squares + self._last * self._last
            self._pairs, self._photons = self._pairs + 1, self._photons + photons
        self._last, self._mirror = residuals.copy(), mirror

    def changed(self, estimator: Estimator, signatures: Signatures, fit: np.void) -> float:
        """The variance over that expected, if it clearly differs; else 0."""
        judged, share, spare = _judged(estimator)
        if self._pairs and self._last is not None and self._last[judged].size:
            dark = (
                estimator.read_variance
                + estimator.excess_noise_factor**2 * fit["background_e"] * estimator.pixels
            )
            expected = dark + (signatures.variance - dark) * self._photons / self._pairs / signatures.photons
            ratios = (self._squares / (2 * self._pairs * share * np.maximum(expected, dark)))[judged]
            # A spike in a few values is no change of the camera.
            ratio = np.minimum(ratios, 30 * np.median(ratios)).mean()
            # A response that is far off leaves residuals that follow the pointing and the power.
            lasting = (self._last**2 / np.maximum(expected, dark))[judged].mean()
            if ratio > _NOISELESS and (lasting < 2.5 * ratio or ratio < 1 or estimator.checks):
                self._values = min(
                    self._values + self._pairs * len(ratios), max(_MEMORY_VALUES, self._pairs * len(ratios))
                )
                self._ratio += (ratio - self._ratio) * self._pairs * len(ratios) / self._values
            self._squares, self._pairs, self._photons = 0.0, 0, 0.0
        if not self._values:
            return 0.0
        chance = np.exp(5 * np.sqrt(4 / self._values))
        return 0.0 if _LEAST / chance < self._ratio < _MOST * chance * spare else self._ratio


def _judged(estimator: Estimator) -> tuple[Array | slice, float, float]:
    """The values that show the noise, the share of it that the fit leaves, and how much more it may."""
    if not estimator.checks:
        return slice(None), 1.0, 1.0
    # Central pixels are fitted exactly, so what tells is a spot's single pixel against its twin's.
    is_check = np.arange(len(estimator.pixels)) >= estimator.fitted.stop
    return is_check & (estimator.pixels == 1), 0.5, 2.0 if estimator.scene.centroid_limits.any() else 1.0
