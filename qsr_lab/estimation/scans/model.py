"""One source or a pair behind a sorter, in coordinates that run from -1 to 1 across a box.

A state is (..., 6): l with its signs, then the centroid.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.response import Response, measured_axes
from qsr_lab.estimation.scans.survey import Survey, Tabulated
from qsr_lab.optics.series import basis, reexpansion

L, CENTROID = slice(0, 3), slice(3, 6)
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Model:
    response: Response
    count: int
    center: Array
    """Of the box, in the response's unit. A centroid that is not fitted is held here."""
    reach: Array
    fits_centroid: Array
    """(3,)."""
    wander: Array | None = None
    """(n, 3): the sources' shifts in the rows that were added up, in the response's unit."""

    @cached_property
    def free(self) -> Array:
        """The places in a state of what is fitted."""
        return np.flatnonzero([*(measured_axes(self.response) & (self.count == 2)), *self.fits_centroid])

    @property
    def channels(self) -> int:
        return len(self.response.coefficients)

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

    def sources(self, states: Array) -> Array:
        """(count, ..., 3)."""
        return np.array([states[..., CENTROID] + sign * states[..., L] for sign in (1, -1)[: self.count]])

    def light(self, states: Array) -> Array:
        """(..., channels), for a flux of 1."""
        response = self.unit_response
        return basis(self.sources(states), response.exponents).mean(axis=0) @ response.coefficients.T

    def slopes(self, states: Array) -> Array:
        """(n, free, channels). At l = 0, where an equal pair's has none, it is taken just beside."""
        steps, light = _STEP * np.eye(6)[self.free], self.light(states)
        return np.stack([(self.light(states + step) - light) / _STEP for step in steps], axis=1)

    def variance(self, states: Array) -> Array:
        """(n, channels): the response's own, of `light`."""
        points = self._in_scan(states).clip(-1, 1)
        values = basis(points, self.response.exponents) @ self.response.coefficients.T
        return self._survey.variance(points, values)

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


def information(slopes: Array, light: Array, variance: Array) -> tuple[Array, Array]:
    """The Fisher matrices (n, free, free) with the flux unknown, and the slopes that they are made of."""
    slopes, light = slopes / np.sqrt(variance)[:, None], (light / np.sqrt(variance))[:, None]
    slopes = slopes - light * (slopes * light).sum(axis=2, keepdims=True) / (light**2).sum(
        axis=2, keepdims=True
    )
    return slopes @ slopes.transpose(0, 2, 1), slopes


def inverse(fisher: Array) -> Array:
    """The covariance, which is very large along what the matrix does not bound."""
    scale = np.sqrt(np.einsum("nii->ni", fisher)) + 1e-100
    scales = scale[:, :, None] * scale[:, None]
    return np.linalg.inv(fisher / scales + 1e-12 * np.eye(fisher.shape[1])) / scales
