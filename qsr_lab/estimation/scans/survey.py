"""How well, and where, a measured or tabulated response is known."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # Its subpackages load on first use, which a live run never needs.

from qsr_lab.arrays import Array
from qsr_lab.estimation.scans.smoothing import Smoothed

_HARMLESS_GAP = 0.3
"""In correlation lengths."""


@dataclass(frozen=True, eq=False)
class Scanned:
    """The places of a scan, from -1 to 1, and what was fitted to it."""

    points: Array
    lengths: Array
    channels: Smoothed
    total: Smoothed
    """The light in all channels, whose noise includes the source's changes of power."""
    excess: float
    """By how much errors that the channels share, such as the stage's, raise the variance of a place."""

    def variance(self, sources: Array, values: Array, shares: Array) -> Array:
        """(n, channels), of the mean of `values` (count, n, channels) at `sources` (count, n, 3).

        `shares` (count, n, 1) are the mean's weights.
        """
        features = (shares * self.channels.prior.features(sources)).sum(axis=0)
        variance = np.empty(values.shape[1:])
        for group in self.channels.groups:
            variance[:, group.channels] = group.variance(features)
        if len(sources) == 2:
            # An error in the light's total makes one source seem the brighter.
            (group,), totals = self.total.groups, np.abs(values.sum(axis=2, keepdims=True)) + 1e-300
            plus, minus = self.total.prior.features(sources) - group.middle
            unequal = ((plus / totals[0] - minus / totals[1]) @ group.directions) ** 2 @ group.spreads
            variance += np.minimum(unequal, 1) * ((values[0] - values[1]) * shares.prod(axis=0)) ** 2
        return variance

    def covers(self, points: Array) -> Array:
        """Whether each of `points` (..., 3) lies among the scanned places, and in no wide gap."""
        axes = np.isfinite(self.lengths)
        steps, tree, radii = self._neighbours
        distances, nearest = tree.query(points[..., axes] / steps)
        gaps = np.linalg.norm((points - self.points[nearest])[..., axes] / self.lengths[axes], axis=-1)
        is_inside = (distances <= radii[nearest]) | (gaps <= _HARMLESS_GAP)
        for normal in self._faces:
            is_inside &= points[..., axes] @ normal[:-1] + normal[-1] <= 1e-9
        return is_inside

    @cached_property
    def _neighbours(self) -> tuple[Array, "scipy.spatial.KDTree", Array]:
        """The step on each axis, the places in such steps, and how far each stands from those around it."""
        points = self.points[:, np.isfinite(self.lengths)]
        steps = 1 / np.array([len(np.unique(column)) for column in points.T])
        tree, rank = scipy.spatial.KDTree(points / steps), min(3 * points.shape[1] + 1, len(points))
        return steps, tree, 1.5 * tree.query(tree.data, [rank])[0][:, 0]

    @cached_property
    def _faces(self) -> Array:
        points = self.points[:, np.isfinite(self.lengths)]
        if points.shape[1] == 1:
            return np.empty(0)
        return np.unique(scipy.spatial.ConvexHull(points).equations.round(12), axis=0)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A function is known in all of its box, as well as its series follows it."""

    errors: Array
    """(channels,)."""
    excess: float = 1.0

    def variance(self, sources: Array, values: Array, shares: Array) -> Array:
        return np.broadcast_to(self.errors**2, values.shape[1:])

    def covers(self, points: Array) -> Array:
        return np.ones(points.shape[:-1], dtype=bool)


@dataclass(frozen=True, eq=False)
class Shifted:
    """An image carries its noise along as it is shifted, and what enters over its edges is a guess."""

    noise: Array
    """(3,): a pixel's variance, as a polynomial in its light."""
    margins: Array
    """(2, channels, 3): the least and the greatest shift at which a pixel still sees the image."""
    excess: float = 1.0

    def variance(self, sources: Array, values: Array, shares: Array) -> Array:
        shifts = sources[:, :, None]
        is_guessed = ((shifts < self.margins[0]) | (shifts > self.margins[1])).any(axis=3)
        noise = np.polynomial.polynomial.polyval(values.clip(0), self.noise)
        return (shares * (noise + shares * is_guessed * values**2)).sum(axis=0)

    def covers(self, points: Array) -> Array:
        return np.ones(points.shape[:-1], dtype=bool)


Survey = Scanned | Tabulated | Shifted


class Expansion(NamedTuple):
    """The fields of a `Response`: its Chebyshev series, its box, and how well it is known."""

    coefficients: Array
    exponents: Array
    reach: Array
    center: Array
    survey: Survey
