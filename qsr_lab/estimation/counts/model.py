"""One source or a pair behind a user's response, in coordinates that run from -1 to 1 across a box.

A state is (..., 7): l with its signs, the centroid, and the logarithm of the brightness ratio.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scans.survey import Survey, Tabulated
from qsr_lab.optics.series import basis, reexpansion

L, CENTROID, RATIO, STATE_SIZE = slice(0, 3), slice(3, 6), 6, 7
NAMES = ("lx", "ly", "lz", "cx", "cy", "cz", "brightness_ratio")
LARGEST_RATIO = 1000.0
"""A state holds the ratio's logarithm to this base."""
NO_AXES = np.zeros(3, dtype=bool)
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Model:
    response: Response
    center: Array
    """Of the box, in the response's unit. A centroid that is not fitted is held here."""
    reach: Array
    fits_l: Array
    """(3,). The other axes of l are held at 0, and with none there is one source."""
    fits_centroid: Array
    """(3,)."""
    ratio: float | None = 1.0
    """The source at -l over the one at +l, or None if that is fitted."""
    fits_background: bool = False
    wander: Array | None = None
    """(n, 3): the sources' shifts in the rows that were added up, in the response's unit."""

    @cached_property
    def free(self) -> Array:
        """The places in a state of what is fitted."""
        return np.flatnonzero([*self.fits_l, *self.fits_centroid, self.ratio is None])

    @property
    def count(self) -> int:
        return 2 if self.fits_l.any() else 1

    @property
    def channels(self) -> int:
        return len(self.response.coefficients)

    @property
    def unknowns(self) -> int:
        """With the flux and the background."""
        return len(self.free) + 1 + self.fits_background

    @property
    def is_oriented(self) -> bool:
        """Whether l and -l differ, as they do for a stated ratio other than 1."""
        return self.ratio not in (None, 1)

    @cached_property
    def unit_response(self) -> Response:
        """The response in this box's coordinates, exactly, with the wander in it."""
        response = self.response
        exponents, coefficients = response.exponents, response.coefficients
        wander = np.zeros((1, 3)) if self.wander is None else self.wander
        scale, shifts = self.reach / response.reach, (self.center + wander - response.center) / response.reach
        if shifts.any() or (scale != 1).any():
            parts = (reexpansion(exponents, exponents, scale, shift[None], np.ones(1)) for shift in shifts)
            coefficients = sum(coefficients @ part for part in parts) / len(shifts)  # type: ignore[assignment]
        return Response(coefficients, exponents, np.ones(3))

    def with_wander(self, shifts: Array) -> Self:
        """The box shrinks, so that no shift leaves the scan."""
        return replace(self, wander=shifts, reach=self.reach - np.abs(shifts).max(axis=0))

    def origins(self, *shape: int) -> Array:
        """States at the box's centre, with no separation and the stated ratio."""
        states = np.zeros((*shape, STATE_SIZE))
        states[..., RATIO] = np.emath.logn(LARGEST_RATIO, self.ratio or 1)
        return states

    def sources(self, states: Array) -> Array:
        """(count, ..., 3)."""
        return np.array([states[..., CENTROID] + sign * states[..., L] for sign in (1, -1)[: self.count]])

    def shares(self, states: Array) -> Array:
        """(count, ..., 1): of the light, in each source."""
        excess = imbalance(states)
        return np.array([1 + excess, 1 - excess]) / 2 if self.count == 2 else np.ones((1, *excess.shape))

    def light(self, states: Array) -> Array:
        """(..., channels), for a flux of 1."""
        response = self.unit_response
        terms = self.shares(states) * basis(self.sources(states), response.exponents)
        return terms.sum(axis=0) @ response.coefficients.T

    def slopes(self, states: Array, parameters: Array | None = None) -> Array:
        """(n, parameters, channels), by default of the free ones. At l = 0 it is taken just beside."""
        steps = _STEP * np.eye(STATE_SIZE)[self.free if parameters is None else parameters]
        return (self.light(states[:, None] + steps) - self.light(states)[:, None]) / _STEP

    def with_l(self, states: Array, l: Array) -> Array:
        """These states with another l. The centre of the light stays, where the centroid is free to move."""
        moved = states.copy()
        moved[..., L] = l
        moved[..., CENTROID] += imbalance(states) * (states[..., L] - l) * self.fits_centroid
        return moved

    def with_ratio(self, states: Array, log_ratio: Array | float) -> Array:
        """These states with another ratio. The light keeps its centre and its width, and so changes least."""
        moved = self.with_l(states, 0 * states[..., L])
        moved[..., RATIO] = log_ratio
        stretch = np.sqrt((1 - imbalance(states) ** 2) / (1 - imbalance(moved) ** 2))
        return self.with_l(moved, states[..., L] * stretch**self.fits_centroid)

    def variance(self, states: Array) -> Array:
        """(n, channels): the response's own, of `light`."""
        points = self._in_scan(states).clip(-1, 1)
        values = basis(points, self.response.exponents) @ self.response.coefficients.T
        return self._survey.variance(points, values, self.shares(states))

    @property
    def excess(self) -> float:
        """By how much the channels' errors add up to more than if they were independent, in variance."""
        return self._survey.excess

    def in_box(self, states: Array) -> Array:
        return self._extent(states) <= 1 + 1e-6

    def covers(self, states: Array) -> Array:
        """Whether every source lies strictly inside what was scanned."""
        return (self._extent(states) < 1 - 1e-9) & self._survey.covers(self._in_scan(states)).all(axis=0)

    def _extent(self, states: Array) -> Array:
        return np.abs(self.sources(states)).max(axis=(0, -1))

    def _in_scan(self, states: Array) -> Array:
        return (self.center + self.reach * self.sources(states) - self.response.center) / self.response.reach

    @cached_property
    def _survey(self) -> Survey:
        return self.response.survey or Tabulated(np.zeros(self.channels))


def imbalance(states: Array) -> Array:
    """(..., 1): the light's share at +l less that at -l."""
    return -np.tanh(np.log(LARGEST_RATIO) / 2 * states[..., RATIO:])


def whitened(changes: Array, light: Array, variance: Array, fits_background: bool) -> Array:
    """Changes of the counts (n, k, channels) in units of their noise, less what the flux and a fitted
    background can take up. Their products are the Fisher matrix."""
    noise = np.sqrt(variance)[:, None]
    changes, light = changes / noise, light[:, None] / noise
    if fits_background:
        changes, light = orthogonal(changes, 1 / noise), orthogonal(light, 1 / noise)
    return orthogonal(changes, light)


def orthogonal(vectors: Array, others: Array) -> Array:
    """What is left of `vectors` (n, k, channels) outside the span of `others` (n, m, channels)."""
    return vectors - vectors @ others.swapaxes(1, 2) @ inverse(gram(others)) @ others


def gram(vectors: Array) -> Array:
    return vectors @ vectors.swapaxes(1, 2)


def inverse(fisher: Array) -> Array:
    """The covariance, which is very large along what the matrix does not bound."""
    scale = np.sqrt(np.einsum("nii->ni", fisher)) + 1e-100
    scales = scale[:, :, None] * scale[:, None]
    return np.linalg.inv(fisher / scales + 1e-12 * np.eye(fisher.shape[1])) / scales
