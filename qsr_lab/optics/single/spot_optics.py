"""Diffraction into equal windows round some spots, fast enough to fit a model to every frame.

A window sees only a narrow band of the pupil's frequencies. So for each spot the field on the SLM is
reduced, once, to a small grid of quadrature weights: its *pupil*. Anything smooth, such as a source's tilt
or an aberration, then acts on that grid alone.
"""

from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre

from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import to_pupil
from qsr_lab.optics.parts.assembly import Assembly
from qsr_lab.optics.parts.camera import HALO_WIDTHS
from qsr_lab.optics.parts.source import defocus_steepness
from qsr_lab.optics.series import chebyshev_fit
from qsr_lab.optics.waves import phasor
from qsr_lab.optics.zernike import zernike

_EDGE = 1.03
"""Of the pupil's grid, over the pupil's half width. It holds the softened rim of the smallest pupil."""


class SpotOptics:
    """Pupils are (..., spots, N, N) and images (..., spots, T, T), both as (y, x) on Chebyshev nodes."""

    def __init__(
        self, path: Assembly, centers: Array, offsets: Array, reach: Array, size: int | None = None
    ) -> None:
        """
        Args:
            path: Of which the geometry, the source and the camera count.
            centers: (spots, 2) pixels.
            offsets: (n, 2) pixels of a window, from its centre.
            reach: (3,): how far the source may move.
            size: N, if the pupils of another `SpotOptics` are to be used.
        """
        geometry, spectrum = path.geometry, path.source.spectrum
        self._geometry, self._halos = geometry, path.camera.halos
        self._blur = path.camera.blur + path.source.size**2 * np.array([1, 1, 0])
        self._carriers = geometry.to_carrier(centers)
        self._offsets = geometry.to_carrier(geometry.origin + offsets)
        self._pixel = 1 / geometry.camera_px_per_unit
        self._window = np.abs(self._offsets).max() + self._pixel / 2
        self._half_width = self._window + max(reach[:2])
        self._nodes, self._to_series = chebyshev_fit(int(4 * np.pi * self._half_width) + 8)
        smear = np.sqrt(abs(spectrum)) * np.abs(self._carriers).max()
        chirp = 0.6 * reach[2] * defocus_steepness(geometry.sine)
        size = size or int(2 * np.pi * (self._half_width + smear / 2 + chirp)) + 8
        # In steps, so that a fit which stretches the pupil a little keeps its grid.
        self._edge = _EDGE + 0.02 * int((geometry.half_widths.max() - 1) / 0.02 + 0.5)
        self.u = self._edge * chebyshev.chebpts1(size)
        self._phase_slopes = geometry.phase_slopes(self.u, self.u).astype(np.float32)
        across_beam = to_pupil(geometry.stretch, self.u, self.u[:, None])
        self.emitter = path.source.fields(*across_beam, with_size=False).astype(np.float32)
        self._is_plain = bool((self.emitter == 1).all())
        """(k, N, N): `Source.fields`."""
        stretches, self._shares = _spectrum(spectrum, smear)
        nu = (self._carriers[..., None] + self._half_width * self._nodes) * (
            1 + stretches[:, None, None, None]
        )
        waves = np.exp(-2j * np.pi * (nu - self._carriers[..., None])[..., None] * self.u)
        # The sinc is the envelope of the SLM's square pixels.
        self._waves = (waves * np.sinc(nu / geometry.pupil_radius_px)[..., None]).astype(np.complex64)

    def pupils(self, field: Array) -> Array:
        """(spots, N, N) from the first plane's screen."""
        along_x, along_y = self._reductions
        rows = along_y.reshape(-1, len(field)) @ field
        return rows.reshape(len(along_x), len(self.u), -1) @ along_x.transpose(0, 2, 1)

    def modes(self, count: int) -> Array:
        """(count, N, N): the pupils of Noll's first modes, each holding one photon."""
        return _mode_pupils(count, len(self.u), self._edge) * np.float32(self._pixel)

    def in_modes(self, coefficients: Array) -> Array:
        """(spots, N, N) from complex coefficients (spots, count) of `modes`."""
        modes = _mode_pupils(coefficients.shape[1], len(self.u), self._edge)
        # The modes are real, which halves the work.
        parts = np.tensordot(
            modes, (self._pixel * coefficients).astype(np.complex64).T.copy().view(np.float32), (0, 0)
        )
        return np.moveaxis(parts.view(np.complex64), -1, 0)

    def surface(self, coefficients: Array, first_noll: int) -> Array:
        """(N, N): a sum of Noll's modes on the grid, by which to multiply pupils."""
        modes = _mode_values(first_noll + len(coefficients) - 1, len(self.u), self._edge)[first_noll - 1 :]
        return np.tensordot(coefficients, modes, 1).astype(np.float32)

    def wavefronts(self, places: Array) -> Array:
        """(..., N, N): what sources at places (..., 3) multiply a pupil by."""
        return phasor(np.tensordot(places.astype(np.float32), self._phase_slopes, 1))

    def images(self, pupils: Array) -> Array:
        return self.smeared(self.sharp_images(pupils))

    def sharp_images(self, pupils: Array) -> Array:
        """Without the camera's blur and halos."""
        images = np.zeros((*pupils.shape[:-2], len(self._nodes), len(self._nodes)), dtype=np.float32)
        for emitted in [pupils] if self._is_plain else [pupils * part for part in self.emitter]:
            for share, waves in zip(self._shares.astype(np.float32), self._waves, strict=True):
                field = waves[:, 1] @ emitted @ waves[:, 0].transpose(0, 2, 1)
                images += share * (field.real**2 + field.imag**2)
        return images

    def smeared(self, images: Array) -> Array:
        if not (any(self._blur) or any(self._halos)):
            return images
        across, down, products = self._smearing
        smeared = images @ across.T + down @ images
        for left, right in products:
            smeared += left @ images @ right.T
        return smeared

    def photons(self, pupils: Array, cells: Array) -> Array:
        """(..., spots, cells), where `cells` are sums of the rows of `pixel_matrix`."""
        return in_cells(self.images(pupils), cells)

    def in_pixels(self, images: Array) -> Array:
        """(..., spots, n): the photons in each pixel."""
        x, y = self._pixel_weights
        return np.einsum("...nt,nt->...n", y @ images, x)

    def pixel_matrix(self) -> Array:
        """(n, T²): `in_pixels` as a matrix."""
        x, y = self._pixel_weights
        return (y[:, :, None] * x[:, None]).reshape(len(x), -1)

    def field_matrix(self, offsets: Array) -> Array:
        """(N², m): from a pupil to its field at these offsets (m, 2) in pixels, but for the envelope."""
        nu = self._geometry.to_carrier(self._geometry.origin + offsets)
        x, y = (np.exp(-2j * np.pi * self.u[:, None] * column).astype(np.complex64) for column in nu.T)
        return (y[:, None] * x).reshape(-1, len(offsets))

    @property
    def envelopes(self) -> Array:
        """(spots,): the share of the light that the SLM's square pixels send each way."""
        return np.sinc(self._carriers / self._geometry.pupil_radius_px).prod(axis=1) ** 2

    def series(self, pupils: Array, weights: Array, exponents: Array, reach: Array) -> Array:
        """(spots, n, M): the weighted sum of some pupils' photons, as a series in tilt and z over `reach`."""
        degree = exponents[:, :2].max() + 1
        lateral_nodes, to_lateral = chebyshev_fit(degree + 3)
        axial_nodes, to_axial = chebyshev_fit(exponents[:, 2].max() + 3)
        defocused = self.wavefronts(np.outer(axial_nodes, (0, 0, reach[2])))
        images = [np.tensordot(weights, self.images(pupils * z), 1) for z in defocused]
        planes = np.tensordot(to_axial, images, 1).astype(np.float32)
        # Moving the source sideways only shifts the image.
        x, y = (
            (to_lateral[:degree] @ self._weights(axis, reach[axis] * lateral_nodes)).astype(np.float32)
            for axis in range(2)
        )
        series = np.empty((pupils.shape[1], len(x), len(exponents)), dtype=np.float32)
        for c in np.unique(exponents[:, 2]):
            terms = np.flatnonzero(exponents[:, 2] == c)
            a, b = exponents[terms, :2].T
            rows = np.ascontiguousarray(y[:, : b.max() + 1])
            columns = np.ascontiguousarray(x[:, : a.max() + 1].transpose(0, 2, 1))
            for plane, spot in zip(planes[c], series, strict=True):
                along_y = (rows.reshape(-1, rows.shape[2]) @ plane).reshape(rows.shape)
                spot[:, terms] = (along_y @ columns)[:, b, a]
        return series

    @cached_property
    def _pixel_weights(self) -> list[Array]:
        return [self._weights(axis, np.zeros(1))[:, 0].astype(np.float32) for axis in range(2)]

    @cached_property
    def _reductions(self) -> list[Array]:
        scale = np.sqrt(self._pixel) / self._geometry.pupil_radius_px
        return [
            (
                scale
                * _lagrange(axis / self._edge, len(self.u))
                * np.exp(-2j * np.pi * nu[:, None, None] * axis)
            ).astype(np.complex64)
            for nu, axis in zip(self._carriers.T, self._geometry.axes(), strict=True)
        ]

    @cached_property
    def _smearing(self) -> tuple[Array, Array, Array]:
        """Matrices that act on an image's rows, on its columns, and in pairs on both."""
        slope = chebyshev.chebvander(self._nodes, len(self._nodes) - 2) @ chebyshev.chebder(self._to_series)
        slope /= self._half_width
        xx, yy, xy = self._blur
        products = [(xy * slope, slope)]
        # A veil gathers the light of the window alone. Otherwise its size would depend on the reach, and
        # a run would not use the one that was fitted.
        places, (points, lengths) = self._half_width * self._nodes, legendre.leggauss(len(self._nodes))
        points, lengths = self._window * points, self._window * lengths
        at_points = chebyshev.chebvander(points / self._half_width, len(places) - 1) @ self._to_series
        for share, width in zip(self._halos, HALO_WIDTHS, strict=True):
            veil = np.exp(-((places[:, None] - points) ** 2) / (2 * width**2)) * lengths @ at_points
            products.append((share / (2 * np.pi * width**2) * veil, veil))
        across, down = np.eye(len(places)) + xx / 2 * slope @ slope, yy / 2 * slope @ slope
        return across.astype(np.float32), down.astype(np.float32), np.array(products, dtype=np.float32)

    def _weights(self, axis: int, shifts: Array) -> Array:
        """(n, shifts, T): from values at the nodes to the mean across each pixel."""
        points, shares = legendre.leggauss(3 + int(6 * self._pixel))
        centers = self._offsets[:, axis, None] + shifts
        places = (centers[..., None] + points * self._geometry.pixel_widths[axis] / 2) / self._half_width
        return shares / 2 @ chebyshev.chebvander(places, len(self._nodes) - 1) @ self._to_series


def in_cells(images: Array, cells: Array) -> Array:
    return (images.reshape(-1, cells.shape[1]) @ cells.T).reshape(*images.shape[:-2], -1)


def _spectrum(square: float, smear: float) -> tuple[Array, Array]:
    """A flat spectrum's relative changes of wavenumber, and their shares. `smear` is its length in λf/R."""
    if not square:
        return np.zeros(1), np.ones(1)
    points, shares = legendre.leggauss(2 + int(6 * smear))
    # A longer wave spreads the same pattern over more of the camera.
    scales = 1 + points * np.sqrt(abs(square)) / 2
    stretches, shares = 1 / scales - 1, shares / (2 * scales**2)
    return (stretches, shares) if square > 0 else (np.append(stretches, 0), np.append(-shares, 2))


def _lagrange(u: Array, size: int) -> Array:
    """(size, points): each node's share in interpolating at u, from -1 to 1."""
    return (chebyshev.chebvander(u, size - 1) @ chebyshev_fit(size)[1]).T


@cache
def _mode_values(count: int, size: int, edge: float) -> Array:
    u = edge * chebyshev.chebpts1(size)
    return np.array([zernike(j, u, u[:, None]) for j in range(1, count + 1)])


@cache
def _mode_pupils(count: int, size: int, edge: float) -> Array:
    squares, weights = legendre.leggauss(size)
    turns = 2 * size + 2 * int(np.sqrt(count))
    points = np.outer(np.sqrt((squares + 1) / 2), np.exp(2j * np.pi * np.arange(turns) / turns)).ravel()
    areas = np.repeat(weights, turns) * np.sqrt(np.pi) / (2 * turns)
    x, y = _lagrange(points.real / edge, size), _lagrange(points.imag / edge, size)
    return np.array(
        [y * (areas * zernike(j, points.real, points.imag)) @ x.T for j in range(1, count + 1)],
        dtype=np.float32,
    ).reshape(count, size, size)
