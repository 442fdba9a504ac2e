"""The light in a patch of camera pixels, from the field that leaves the SLM."""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import Geometry, source_phase


class Patch:
    """Some neighbouring pixels.

    The intensity holds no frequency above 2 cycles per unit, so a short Chebyshev series over the
    patch gives it everywhere in between, for any rotation of the camera.
    """

    def __init__(self, geometry: Geometry, pixels: Array, margin: float = 0.0) -> None:
        """`margin` is how far the source may move sideways."""
        self._geometry = geometry
        carriers = geometry.to_carrier(pixels)
        self._pixel = 1 / geometry.camera_px_per_unit
        center = (carriers.max(axis=0) + carriers.min(axis=0)) / 2
        self._offsets = carriers - center
        self._half_width = np.abs(self._offsets).max() + margin + self._pixel
        self._terms = int(4 * np.pi * self._half_width) + 12
        nodes, self._to_series = _chebyshev_fit(self._terms)
        radius = geometry.pupil_radius_px
        self._transforms = []
        for middle, axis in zip(center, geometry.axes(), strict=True):
            nu = middle + self._half_width * nodes[:, None]
            # The sinc is the envelope of the SLM's square pixels.
            matrix = np.exp(-2j * np.pi * nu * axis) * np.sinc(nu / radius) * np.sqrt(self._pixel / radius)
            self._transforms.append(matrix.astype(np.complex64))
        self._x_weights, self._y_weights = (self._weights(axis, np.zeros(1))[:, 0] for axis in range(2))

    def photons(self, field: Array) -> Array:
        """Each pixel's share of a field on the pupil's box."""
        return ((self._y_weights @ self._series(field)) * self._x_weights).sum(axis=1)

    def polynomial(self, field: Array, exponents: Array, reach: Array) -> Array:
        """(pixels, M): the coefficients of `photons` in r / reach, as the source moves to r."""
        lateral_nodes, to_lateral = _chebyshev_fit(exponents[:, :2].max() + 3)
        axial_nodes, to_axial = _chebyshev_fit(exponents[:, 2].max() + 2)
        axes = self._geometry.axes()
        defocused = (field * np.exp(1j * source_phase((0, 0, z), *axes)) for z in reach[2] * axial_nodes)
        planes = np.tensordot(to_axial, [self._series(plane.astype(np.complex64)) for plane in defocused], 1)
        # Moving the source sideways only shifts the image.
        x, y = (to_lateral @ self._weights(axis, reach[axis] * lateral_nodes) for axis in range(2))
        series = np.empty((len(x), len(exponents)))
        for c in np.unique(exponents[:, 2]):
            terms = np.flatnonzero(exponents[:, 2] == c)
            along_y = (y.reshape(-1, self._terms) @ planes[c]).reshape(y.shape)
            series[:, terms] = (x @ along_y.transpose(0, 2, 1))[:, exponents[terms, 0], exponents[terms, 1]]
        return series @ chebyshev_to_monomials(exponents)

    def _series(self, field: Array) -> Array:
        along_x, along_y = self._transforms
        return self._to_series @ np.abs(along_y @ field @ along_x.T).astype(float) ** 2 @ self._to_series.T

    def _weights(self, axis: int, shifts: Array) -> Array:
        """(pixels, shifts, terms): each Chebyshev polynomial's mean across a pixel."""
        points, shares = legendre.leggauss(3 + int(6 * self._pixel))
        centers = self._offsets[:, axis, None] + shifts
        places = (centers[..., None] + points * self._pixel / 2) / self._half_width
        return shares / 2 @ chebyshev.chebvander(places, self._terms - 1)


def chebyshev_to_monomials(exponents: Array) -> Array:
    """(M, M): row m expands T_a(x) T_b(y) T_c(z). With any exponent, all lower ones must be present."""
    size = exponents.max() + 1
    expansion = np.zeros((size, size))
    for degree in range(size):
        expansion[degree, : degree + 1] = chebyshev.cheb2poly(np.eye(size)[degree])
    return np.prod([expansion[np.ix_(column, column)] for column in exponents.T], axis=0)


def _chebyshev_fit(terms: int) -> tuple[Array, Array]:
    """Nodes in [-1, 1], and the matrix that turns values there into a series."""
    nodes = chebyshev.chebpts1(terms)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, terms - 1))
