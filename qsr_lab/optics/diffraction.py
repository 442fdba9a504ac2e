"""The light in a patch of camera pixels, from the field that leaves the SLM."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import Geometry, source_phases
from qsr_lab.optics.series import chebyshev_fit


class Patch:
    """Some neighbouring pixels.

    The intensity holds no frequency above 2 cycles per unit, so a short Chebyshev series over the
    patch gives it everywhere in between, for any rotation of the camera.
    """

    def __init__(
        self, geometry: Geometry, pixels: Array, margin: float = 0.0, bandwidth: float = 0.0
    ) -> None:
        """`margin` is how far the source may move sideways, and `bandwidth` is Δλ/λ of a flat spectrum."""
        self._geometry = geometry
        carriers = geometry.to_carrier(pixels)
        self._pixel = 1 / geometry.camera_px_per_unit
        center = (carriers.max(axis=0) + carriers.min(axis=0)) / 2
        self._offsets = carriers - center
        self._half_width = np.abs(self._offsets).max() + margin + self._pixel
        self._terms = int(4 * np.pi * self._half_width) + 12
        nodes, self._to_series = chebyshev_fit(self._terms)
        points, shares = legendre.leggauss(3 + int(6 * self._pixel))
        across_pixel = nodes[:, None] + points * self._pixel / 2 / self._half_width
        self._pixel_mean = self._to_series @ (
            shares / 2 @ chebyshev.chebvander(across_pixel, self._terms - 1)
        )
        radius = geometry.pupil_radius_px
        smear = bandwidth * (np.linalg.norm(center) + self._half_width)
        colours, shares = legendre.leggauss(2 + int(5 * smear) if bandwidth else 1)
        self._transforms = []
        for stretch, share in zip(1 + colours * bandwidth / 2, shares / 2, strict=True):
            pair = []
            for middle, axis in zip(center, geometry.axes(), strict=True):
                nu = (middle + self._half_width * nodes[:, None]) / stretch
                # The sinc is the envelope of the SLM's square pixels.
                envelope = np.sinc(nu / radius) * np.sqrt(self._pixel / radius / stretch) * share**0.25
                pair.append((np.exp(-2j * np.pi * nu * axis) * envelope).astype(np.complex64))
            self._transforms.append(pair)
        self._weights_at, self._transforms_at = lru_cache(8)(self._weights_for), lru_cache(4)(self._defocused)

    def photons(self, field: Array, r: ArrayLike = (0, 0, 0)) -> Array:
        """Each pixel's share of a field on the pupil's box, with the source moved to r."""
        rx, ry, rz = np.asarray(r).tolist()
        return np.einsum(
            "pt,pt->p", self._weights_at(1, ry) @ self._image(field, rz), self._weights_at(0, rx)
        )

    def series(self, fields: Sequence[Array], exponents: Array, reach: Array) -> Array:
        """(fields, pixels, M): the Chebyshev coefficients of `photons` in r / reach."""
        degrees = exponents.max(axis=0)
        axial_nodes, to_axial = chebyshev_fit(degrees[2] + 2)
        # Moving the source sideways only shifts the image.
        x, y = (self._shifted_weights(axis, reach[axis], degrees[axis]) for axis in range(2))
        series = np.empty((len(fields), len(x), len(exponents)))
        for field, out in zip(fields, series, strict=True):
            planes = np.tensordot(to_axial, [self._image(field, z) for z in reach[2] * axial_nodes], 1)
            for c in np.unique(exponents[:, 2]):
                terms = np.flatnonzero(exponents[:, 2] == c)
                a, b = exponents[terms, :2].T
                along_y = (y[:, : b.max() + 1].reshape(-1, self._terms) @ planes[c]).reshape(
                    len(y), -1, self._terms
                )
                out[:, terms] = (x[:, : a.max() + 1] @ along_y.transpose(0, 2, 1))[:, a, b]
        return series

    def _image(self, field: Array, z: float) -> Array:
        """The intensity over the patch, as a series."""
        intensity = sum(np.abs(y @ field @ x.T).astype(float) ** 2 for x, y in self._transforms_at(z))
        return self._to_series @ intensity @ self._to_series.T

    def _defocused(self, z: float) -> list[tuple[Array, Array]]:
        phases = source_phases((0, 0, z), *self._geometry.axes())
        across, down = (np.exp(1j * phase).astype(np.complex64) for phase in phases)
        return [(x * across, y * down) for x, y in self._transforms]

    def _weights_for(self, axis: int, shift: float) -> Array:
        return self._weights(axis, np.array([shift]))[:, 0]

    def _shifted_weights(self, axis: int, reach: float, degree: int) -> Array:
        """(pixels, degree + 1, terms): `_weights` as a series in the shift."""
        nodes, to_series = chebyshev_fit(degree + 3)
        return to_series[: degree + 1] @ self._weights(axis, reach * nodes)

    def _weights(self, axis: int, shifts: Array) -> Array:
        """(pixels, shifts, terms): each Chebyshev polynomial's mean across a pixel."""
        places = (self._offsets[:, axis, None] + shifts) / self._half_width
        return chebyshev.chebvander(places, self._terms - 1) @ self._pixel_mean


def patches(geometry: Geometry, windows: Sequence[Array], margin: float, bandwidth: float) -> list[Patch]:
    """One for each window of (n, 2) pixels. The last few are kept, as many fields are seen through them."""
    return _patches(geometry, tuple(np.asarray(w, dtype=float).tobytes() for w in windows), margin, bandwidth)


@lru_cache(3)
def _patches(geometry: Geometry, windows: tuple[bytes, ...], margin: float, bandwidth: float) -> list[Patch]:
    return [Patch(geometry, np.frombuffer(window).reshape(-1, 2), margin, bandwidth) for window in windows]
