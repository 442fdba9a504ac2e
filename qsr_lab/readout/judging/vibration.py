"""The sources' motion within an exposure, as far as the centroid's steps between frames show it.

A tone of frequency f that gives the frames' centroids a variance B has B (1 / sinc²(fτ) - 1) within an
exposure τ. Frames cannot tell f from its aliases, so the lowest is assumed, and the result is taken as an
uncertainty rather than a correction. Motion much faster than the frames does not show at all.
"""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.systematic import AXIS_WEIGHTS
from qsr_lab.readout.judging.history import History

_SHORT, _LONG = 16, 256
_USUAL_JITTER = np.array([0.006, 0.006, 0.02]) ** 2
"""Random steps up to this variance are ordinary pointing noise, which the calibration has seen too."""
_NOISE_SPARE, _GAUSSIAN_SIGMA = 1.3, 0.025
"""Fits may scatter this much more than their σ² says, and far more once that σ exceeds the second."""
_LAGS = range(2, 6)
"""Independent places give steps that are uncorrelated from these lags on, and a tone does not."""
_TONE_CHANCE = 14
_DRIFT_SHARE, _NYQUIST_SHARE = 1 / 6, 0.8
"""The variance within an exposure over the Allan variance, for the slowest and the fastest motion."""
_REFERENCE_SPARE = 0.3
"""The share by which the Allan variance may differ from a reference run's."""


def allan_variance(places: Array) -> Array:
    """(3,): half the mean squared step of (frames, 3) places. A few jumps do not count."""
    return (_steps(places) ** 2).mean(axis=0) / 2


class Vibration:
    def __init__(self, is_followed: Array, referenced: Array) -> None:
        """`referenced` (3,) is the centroid's Allan variance in the reference run, or zeros."""
        self._is_followed, self._referenced = is_followed, referenced
        self._lasting, self._next_look = np.zeros(3), 0
        self.frames = _SHORT
        """How far back the motion that `error` reports may have begun."""

    def error(self, history: History) -> Array:
        """(3,): the standard uncertainty in l² from motion within an exposure."""
        if history.count < 4 or not self._is_followed.any():
            return self._lasting
        if history.count >= self._next_look:
            self._lasting = self._within(history, _LONG, is_thorough=history.count > _SHORT)
            self._next_look = history.count + min(history.count // 3, _LONG // 4)
        recent = self._within(history, _SHORT, is_thorough=False)
        self.frames = 2 * _SHORT if (recent > self._lasting).any() else _LONG
        return np.maximum(recent, self._lasting)

    def _within(self, history: History, frames: int, is_thorough: bool) -> Array:
        """A thorough look also finds a faint tone, and less motion than the reference run had."""
        places, fits = np.where(self._is_followed, history.places(frames), 0), history.fits(frames)
        count = len(fits) - 1
        noise = np.where(self._is_followed, (fits["sigma_light"] ** 2).mean(axis=0), 0)
        spare = _NOISE_SPARE + noise @ AXIS_WEIGHTS / _GAUSSIAN_SIGMA**2
        usual = spare * noise + _USUAL_JITTER + (1 + _REFERENCE_SPARE) * self._referenced
        chance = 1 + 4 * np.sqrt(3 / count)
        if (
            not is_thorough
            and ((np.diff(places, axis=0) ** 2).sum(axis=0) < 2 * count * chance * usual).all()
        ):
            return np.zeros(3)
        steps = _steps(places)
        power = (steps**2).mean(axis=0) + 1e-30
        allan = power / 2
        excess = np.where(allan > chance * usual, allan - usual, 0)
        if is_thorough:
            correlation = (
                np.mean([(steps[k:] * steps[:-k]).mean(axis=0) ** 2 for k in _LAGS], axis=0) / power**2
            )
            tone = allan * np.sqrt(np.minimum(2 * correlation, 1)) * (correlation > _TONE_CHANCE / count)
            lacking = (1 - _REFERENCE_SPARE) * self._referenced - chance * np.maximum(
                allan - noise / _NOISE_SPARE, 0
            )
            excess = np.max([excess, tone - (1 + _REFERENCE_SPARE) * self._referenced, lacking], axis=0)
        alternation = (1 - (steps[1:] * steps[:-1]).mean(axis=0) / power).clip(0, 2) / 2
        return self._is_followed * excess * (_DRIFT_SHARE + (_NYQUIST_SHARE - _DRIFT_SHARE) * alternation)


def _steps(places: Array) -> Array:
    steps = np.diff(places, axis=0)
    limit = 4 * np.sort(np.abs(steps), axis=0)[(len(steps) - 1) // 2]
    return steps.clip(-limit, limit)
