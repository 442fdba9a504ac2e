"""Compares the camera's noise with the calibrated one. Errors of the response cancel between frames."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.measurement import Measurement
from qsr_lab.readout.judging.history import VALUES_KEPT, History
from qsr_lab.readout.judging.signatures import Signatures

_LEAST, _MOST = 0.6, 1.3
"""Of the variance over that expected. Too little noise only makes the intervals wider than they need be."""
_MODEL_ERROR = 1.15
"""A factor by which the ratio may be off with nothing changed. Chance must not explain the rest."""
_UNLIKE_SHARE = 0.25
_NOISELESS = 0.02
"""Frames that were computed have no noise to judge."""
_VALUES_AT_ONCE, _MEMORY_VALUES = 5000, 15_000
_SPIKE_VARIANCES, _SPIKE_E = 20, 7
"""A square is cut off at so many variances and electrons: a spike is no change of the camera."""


class NoiseCheck:
    def __init__(self, measurement: Measurement) -> None:
        self._measurement, self._judged = measurement, _judged(measurement)
        self._ratio = self._information = 0.0
        self.frames = 0
        """About how far its memory reaches."""

    def changed(self, history: History, new: int, signatures: Signatures) -> float:
        """After `new` more frames: the variance over that expected, if it clearly differs; else 0."""
        measurement, count = self._measurement, len(self._measurement.pixels[self._judged])
        pairs = min(new, history.count - 1, VALUES_KEPT - 1, _VALUES_AT_ONCE // max(count, 1) + 1)
        if pairs and count and (found := self._measured(history, pairs, signatures)):
            ratio, information = found
            self._information = min(self._information + information, max(_MEMORY_VALUES / 3, information))
            self._ratio += (ratio - self._ratio) * information / self._information
            self.frames = round(new * self._information / information) + new + 1
        if not self._information:
            return 0.0
        chance = np.exp(5 / np.sqrt(self._information))
        # A spot's single pixel also follows the pointing.
        spare = 2.0 if measurement.checks and measurement.scene.centroid_limits.any() else 1.0
        is_usual = _LEAST / chance < self._ratio < spare * max(_MOST, _MODEL_ERROR * chance)
        return 0.0 if is_usual else self._ratio

    def _measured(self, history: History, pairs: int, signatures: Signatures) -> tuple[float, float] | None:
        """The ratio in the last pairs of frames, and the inverse of its variance."""
        measurement, judged = self._measurement, self._judged
        residuals, values = history.residuals(pairs + 1), history.values(pairs + 1)
        # Residuals compare only if they are from the same mirror image, and about as bright.
        fits = history.fits(pairs + 1)
        share, mirror = 1.0, np.sign(fits["best_l"][:, 0] * fits["best_l"][:, 1])
        # Central pixels are fitted exactly, so a single pixel against its twin holds half of its noise.
        if measurement.checks:
            share, mirror = 0.5, fits["mirror"]
        photons = fits["photons"]
        is_alike = np.abs(np.diff(photons)) < _UNLIKE_SHARE * photons[1:] + 5 * np.sqrt(np.abs(photons[1:]))
        is_comparable = (mirror[1:] == mirror[:-1]) & is_alike
        if not is_comparable.any():
            return None
        excess, variance = measurement.excess_noise_factor**2, signatures.weights[judged] ** -2
        squares = (np.diff(residuals[:, judged], axis=0) ** 2)[is_comparable] / (2 * share)
        # The counts themselves give the expected noise, as a dim frame's fit does not know its light well.
        expected = measurement.variance(values.mean(axis=0))[judged]
        squares = np.minimum(squares, _SPIKE_VARIANCES * variance + (_SPIKE_E * excess) ** 2).mean(axis=0)
        # Rare counts, and an EMCCD's most of all, have a large fourth cumulant, and say little of a variance.
        cumulant = excess * (2 * excess - 1) * (3 * excess - 2) * signatures.mean[judged]
        information = np.isfinite(expected) / (3 + cumulant / variance**2)
        weights = information / variance
        ratio = weights @ squares / max(weights @ np.nan_to_num(expected, posinf=0), 1e-300)
        # A response that is far off leaves residuals that follow the pointing and the power.
        lasting = weights @ residuals[-1, judged] ** 2 / max(information.sum(), 1e-300)
        if not _NOISELESS < ratio < 1e6 or (lasting > 2.5 * ratio > 2.5 and not measurement.checks):
            return None
        return float(ratio), float(information.sum() * is_comparable.sum())


def _judged(measurement: Measurement) -> Array | slice:
    """The values that show the noise."""
    if not measurement.checks:
        return slice(None)
    return (np.arange(len(measurement.pixels)) >= measurement.fitted.stop) & (measurement.pixels == 1)
