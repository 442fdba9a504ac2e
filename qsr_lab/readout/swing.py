"""Whether the estimates of a run's parts differ by more than their noise, and by how much."""

import numpy as np

from qsr_lab.arrays import Array

_SIGMAS = 4
_VARIANCE_SPARE = 1.7
"""Allows σ to be 30% off."""


class Swing:
    """Takes constant memory. Give it the parts in order."""

    def __init__(self) -> None:
        self._weighted, self._plain = np.zeros((3, 3)), np.zeros((4, 3))
        """For each axis, the sums of the powers 0 to 2: over σ², and as they are, followed by that of σ²."""
        self._steps, self._last = np.zeros(3), np.full(3, np.nan)

    def add(self, numbers: Array, sigmas: Array) -> None:
        """Both are (parts, 3). An axis without a σ above zero has no number."""
        sigmas = np.where((sigmas > 0) & np.isfinite(numbers), sigmas, np.nan)
        numbers = numbers + 0 * sigmas
        powers = np.array([np.isfinite(numbers), numbers, numbers**2])
        self._weighted += np.nansum(powers / sigmas**2, axis=1)
        self._plain += np.nansum([*powers, sigmas**2], axis=1)
        self._steps += np.nansum(np.diff(numbers, axis=0, prepend=self._last[None]) ** 2, axis=0)
        self._last = numbers[-1]

    def is_scattered(self, allowed: Array) -> Array:
        """For each axis, whether χ² is too large even if the truth varies by `allowed`, RMS."""
        weight, first, second = self._weighted
        freedom = np.maximum(self._plain[0] - 1, 1)
        # Wilson and Hilferty's quantile.
        limit = freedom * (1 - 2 / (9 * freedom) + _SIGMAS * np.sqrt(2 / (9 * freedom))) ** 3
        return second - first**2 / np.maximum(weight, 1e-300) > _VARIANCE_SPARE * limit + weight * allowed**2

    def variance(self, allowed: Array) -> Array:
        """Of the true values, on each axis where it shows.

        A slow swing shows far below the noise, since neighbours then differ less than distant parts do
        (von Neumann's ratio).
        """
        count = np.maximum(self._plain[0], 2)
        _, mean, square, noise = self._plain / count
        total, between_neighbours = square - mean**2, self._steps / (2 * (count - 1))
        is_slow = (count > 8) & (total > between_neighbours * (1 + _SIGMAS / np.sqrt(count)))
        excess = np.where(self.is_scattered(allowed), total - noise, is_slow * (total - between_neighbours))
        return np.maximum(excess, 0)
