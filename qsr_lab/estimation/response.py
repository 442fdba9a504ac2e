"""A response: the expected photons in each measured value for one point source at r."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array


def exponents_up_to(degree: int, axial_degree: int | None = None) -> Array:
    """All (a, b, c) of the monomials x^a y^b z^c up to a total degree."""
    grid = np.indices((degree + 1, degree + 1, (axial_degree or degree) + 1)).reshape(3, -1).T
    return grid[grid.sum(axis=1) <= degree]


def monomials(points: Array, exponents: Array) -> Array:
    """(..., M) for points (..., 3)."""
    powers = points[..., None] ** np.arange(exponents.max() + 1)
    x, y, z = (powers[..., axis, exponents[:, axis]] for axis in range(3))
    return x * y * z


@dataclass(frozen=True, eq=False)
class Response:
    """Each value is a polynomial in r / reach, valid for |r| ≤ reach on each axis.

    Light that has passed a finite pupil varies smoothly with r, so a low degree is accurate.
    """

    coefficients: Array
    """(values, M)."""
    exponents: Array
    """(M, 3)."""
    reach: Array
    """(3,)."""

    def source(self, r: ArrayLike) -> Array:
        """(..., values) for one source at each r (..., 3)."""
        return monomials(np.asarray(r) / self.reach, self.exponents) @ self.coefficients.T

    def gradient(self, r: ArrayLike) -> Array:
        """(values, 3) at one r."""
        point = np.asarray(r) / self.reach
        slopes = [
            self.exponents[:, axis] * monomials(point, np.maximum(self.exponents - step, 0))
            for axis, step in enumerate(np.eye(3, dtype=int))
        ]
        return self.coefficients @ np.array(slopes).T / self.reach

    def pair(self, l: ArrayLike, centroid: ArrayLike = (0, 0, 0)) -> Array:
        return (self.source(np.add(centroid, l)) + self.source(np.subtract(centroid, l))) / 2

    def pair_gradient(self, l: ArrayLike, centroid: ArrayLike = (0, 0, 0)) -> Array:
        """(values, 5): with respect to lx, ly, lz, cx and cy."""
        plus, minus = self.gradient(np.add(centroid, l)), self.gradient(np.subtract(centroid, l))
        return np.hstack([plus - minus, (plus + minus)[:, :2]]) / 2

    def select(self, values: Array | slice) -> "Response":
        return replace(self, coefficients=self.coefficients[values])

    def even(self) -> "Response":
        """Only the terms that a pair centred on the axis sees."""
        return self._terms(self.exponents.sum(axis=1) % 2 == 0)

    def folded(self) -> "Response":
        """The mean over all mirror images of r."""
        return self._terms((self.exponents % 2 == 0).all(axis=1))

    def _terms(self, keep: Array) -> "Response":
        return Response(self.coefficients[:, keep], self.exponents[keep], self.reach)
