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
        self._ratio = self._values = 0.0

    def add(self, residuals: Array, photons: float) -> None:
        if self._last is not None:
            self._last -= residuals
            self._squares = self._squares + self._last * self._last
            self._pairs, self._photons = self._pairs + 1, self._photons + photons
        self._last = residuals.copy()

    def changed(self, estimator: Estimator, signatures: Signatures, fit: np.void) -> float:
        """The variance over that expected, if it clearly differs; else 0."""
        if self._pairs and self._last is not None:
            dark = (
                estimator.read_variance
                + estimator.excess_noise_factor**2 * fit["background_e"] * estimator.pixels
            )
            expected = dark + (signatures.variance - dark) * self._photons / self._pairs / signatures.photons
            # The fit takes up the noise of a few values entirely, so then only the checks tell.
            judged = slice(estimator.fitted.stop if estimator.checks else 0, None)
            ratios = (self._squares / (2 * self._pairs * np.maximum(expected, dark)))[judged]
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
        return 0.0 if _LEAST / chance < self._ratio < _MOST * chance else self._ratio
