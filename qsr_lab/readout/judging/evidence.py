"""The mean residuals of a scene's frames, since the bench last changed abruptly."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.readout.judging.history import FITS_KEPT, VALUES_KEPT, History
from qsr_lab.readout.judging.signatures import Signatures
from qsr_lab.readout.prompt_algebra import products

_SUDDEN_SIGMAS, _BREAK_SIGMAS = 5.0, 5.5
_SMOOTHING = 1 / 3
"""The newest frame's weight in a running mean, whose σ is then √(1/5) of one frame's."""
_UNSTEADY_SHARE = 0.25
"""Residuals that a change has left follow the pointing and the power, by up to this share of their size."""


class Evidence:
    """Residuals are scaled to the signatures' brightness. Memory fades over `FITS_KEPT` frames."""

    def __init__(self, signatures: Signatures, history: History) -> None:
        self.signatures, self._history = signatures, history
        self.frames, self.residuals = 0, np.zeros(len(signatures.mean))
        self.depth, self.squares, self._brightness = 0.0, np.zeros(3), 1.0
        """The fits' mean depth and l²."""
        self._scores, self._recent = np.zeros((2, len(signatures.changes)), dtype=np.float32)
        self._limit = np.inf

    @property
    def noise(self) -> float:
        """The variance of the mean residuals, in units of one frame's."""
        return 1 / (self.frames * min(self._brightness, 1) ** 2)

    @property
    def shows_in_one_frame(self) -> bool:
        return bool(np.abs(self._scores).max(initial=0) > _SUDDEN_SIGMAS)

    def is_surprised(self, residuals: Array) -> bool:
        """Whether the newest frames depart from the mean. It is cheap enough to ask for every frame."""
        if not len(self._scores):
            return False
        scores = products(self.signatures.to_scores, residuals)
        self._recent += _SMOOTHING * (scores - self._scores - self._recent)
        return bool(np.abs(self._recent).max() > self._limit)

    def update(self, new: int) -> bool:
        """Take in the history's last frames. Returns whether the memory starts anew, as after a break."""
        was_empty = not self.frames
        signatures, fits = self.signatures, self._history.fits(VALUES_KEPT)
        brightness = fits["photons"] / signatures.photons
        residuals = self._history.residuals(VALUES_KEPT)
        self._take(residuals[-new:], fits[-new:], brightness[-new:])
        if since := self._frames_since_break(residuals, fits["depth"], brightness):
            self.frames = 0
            self._take(residuals[-since:], fits[-since:], brightness[-since:])
        self._scores = signatures.to_scores @ self.residuals.astype(np.float32) * np.float32(brightness[-1])
        spread = (max(brightness[-1], 1) * (0.2 + 1 / self.frames)) ** 0.5
        self._limit = _SUDDEN_SIGMAS * spread + _UNSTEADY_SHARE / 2 * np.abs(self._scores).max(initial=0)
        self._recent[:] = 0
        return was_empty or since > 0

    def _take(self, residuals: Array, fits: Array, brightness: Array) -> None:
        self.frames = min(self.frames + len(fits), FITS_KEPT)
        gain, mean_brightness = len(fits) / self.frames, brightness.mean()
        self.residuals += gain * (residuals.sum(axis=0) / brightness.sum() - self.residuals)
        self.depth += gain * (fits["depth"].mean() - self.depth)
        self.squares += gain * ((fits["best_l"] ** 2).mean(axis=0) - self.squares)
        self._brightness += gain * (mean_brightness - self._brightness)

    def _frames_since_break(self, residuals: Array, depths: Array, brightness: Array) -> int:
        """How many of the last frames differ most from those before, if they do so clearly; else 0."""
        longest, to_scores = min(len(residuals), self.frames - 1), self.signatures.to_scores
        if longest < 1:
            return 0
        mean = to_scores @ self.residuals.astype(np.float32)
        scale, depth_rms = brightness[-longest:, None], self.signatures.model.measurement.depth_rms
        departures = (residuals[-longest:] @ to_scores.T - scale * mean) / np.sqrt(np.maximum(scale, 1))
        departures = np.column_stack([departures, (depths[-longest:] - self.depth) / (1.3 * depth_rms or 1)])
        after = np.arange(1, longest + 1)
        sums = np.abs(departures[::-1].cumsum(axis=0)).max(axis=1)
        sums -= _UNSTEADY_SHARE * np.abs(mean).max(initial=0) * after * (1 - after / self.frames)
        scores = sums / np.sqrt(after * (1 - after / self.frames))
        return int(after[scores.argmax()]) if scores.max() > _BREAK_SIGMAS else 0
