"""The grids on which light is carried through several reflections, and the images computed on them.

Their step follows from the angles that can reach the pixels that are read, not from the panel's pitch,
so a large pupil costs little more than a small one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import Geometry
from qsr_lab.optics.series import chebyshev_fit
from qsr_lab.optics.train.pixels import pixel_sampler
from qsr_lab.optics.train.waves import (
    Axes,
    Hop,
    carry,
    even_axis,
    fresnel_hop,
    lens_hop,
    phasor,
    pixel_resampling,
    resample,
)

_MODE_TOLERANCE = 2e-5
_BATCH = 16


@dataclass(frozen=True, eq=False)
class Colour:
    """The optics at one wavelength."""

    hops: list[Hop]
    lenses: list[tuple[Hop, csr_array]]
    """For each window: to a grid in the focal plane, and from its intensity to the pixels."""

    def focal(self, sources: Array, screens: Sequence[Array]) -> list[tuple[Array, csr_array]]:
        """For each window: the sources' fields on its flattened grid, and the matrix to its pixels."""
        batches = []
        for fields in np.array_split(sources * screens[0], len(sources) // _BATCH + 1):
            for hop, screen in zip(self.hops, screens[1:], strict=True):
                fields = carry(hop, fields) * screen
            batches.append([carry(lens, fields).reshape(len(fields), -1) for lens, _ in self.lenses])
        return [
            (np.vstack(parts), to_pixels)
            for parts, (_, to_pixels) in zip(zip(*batches, strict=True), self.lenses, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Sampling:
    grids: list[Axes]
    resamplings: list[Hop]
    """From each plane's pixels to its grid."""
    colours: list[Colour]
    """Of equal shares."""

    def coarse(self, plane: int, field: Array) -> Array:
        return resample(self.resamplings[plane], field)

    def photons(self, screens: Sequence[Array], places: Array) -> Array:
        """(places, pixels of all windows)."""
        (x, y), batches = self.grids[0], []
        for batch in np.array_split(places, len(places) // _BATCH + 1):
            sources = (
                _waves(batch[:, 1], batch[:, 2], y)[:, :, None] * _waves(batch[:, 0], batch[:, 2], x)[:, None]
            )
            light = [
                np.vstack(
                    [to_pixels @ _squared(focal).T for focal, to_pixels in colour.focal(sources, screens)]
                )
                for colour in self.colours
            ]
            batches.append(np.mean(light, axis=0, dtype=float).T)
        return np.vstack(batches)

    def series(self, screens: Sequence[Array], exponents: Array, reach: Array) -> Array:
        """(pixels of all windows, M): the Chebyshev coefficients of `photons` in r / reach.

        A source's wave is a product of one along x and one along y, and each of those spans few modes.
        """
        fits = [chebyshev_fit(degree + 2 if degree else 1) for degree in exponents.max(axis=0)]
        xs, ys, zs = (size * nodes for size, (nodes, _) in zip(reach, fits, strict=True))
        to_x, to_y, to_z = (matrix.astype(np.float32) for _, matrix in fits)
        (columns, by_column), (rows, by_row) = (
            _span(_waves(sideways, zs[:, None], u))
            for sideways, u in zip((xs, ys), self.grids[0], strict=True)
        )
        modes = (rows[:, None, :, None] * columns[:, None]).reshape(-1, rows.shape[1], columns.shape[1])
        lateral, which = np.unique(exponents[:, :2], axis=0, return_inverse=True)

        def of_window(focal: Array, to_pixels: csr_array) -> Array:
            planes = []
            for down, across in zip(by_row, by_column, strict=True):
                light = _squared(
                    across @ (down @ focal.reshape(len(rows), -1)).reshape(len(ys), len(columns), -1)
                )
                terms = (to_y @ (to_x @ light).reshape(len(ys), -1)).reshape(light.shape)
                planes.append(terms[lateral[:, 1], lateral[:, 0]])
            return to_pixels @ np.tensordot(to_z, planes, 1)[exponents[:, 2], which].T

        by_colour = [
            np.vstack([of_window(*window) for window in colour.focal(modes, screens)])
            for colour in self.colours
        ]
        return np.mean(by_colour, axis=0, dtype=float)


def sample_path(
    geometry: Geometry,
    axes: Sequence[Axes],
    walks: Sequence[float],
    windows: Sequence[Array],
    relative_bandwidth: float,
    is_rough: bool = False,
) -> Sampling:
    """`axes` are each plane's pixels. A rough sampling is good to a few percent."""
    farthest = max(np.abs(geometry.to_carrier(window)).max() for window in windows)
    rate = max(22, 2.5 * (farthest + 3)) if is_rough else max(40, 2.5 * (farthest + 7))
    step = 1 / min(rate, 2 * geometry.pupil_radius_px)
    grids = [
        (
            even_axis(x[0] - 3 * step, x[-1] + 3 * step, step),
            even_axis(y[0] - 3 * step, y[-1] + 3 * step, step),
        )
        for x, y in axes
    ]
    resamplings = [
        (pixel_resampling(pixels[0], grid[0]), pixel_resampling(pixels[1], grid[1]))
        for pixels, grid in zip(axes, grids, strict=True)
    ]
    focal_step = min(0.085, 0.23 / np.abs(np.concatenate(axes[-1])).max()) * (1.6 if is_rough else 1)
    # Two wavelengths have a flat spectrum's moments up to the third.
    spread = 0 if is_rough else relative_bandwidth / np.sqrt(12)
    colours = []
    for scale in (1 - spread, 1 + spread) if spread else (1.0,):
        hops = [fresnel_hop(grids[k], grids[k + 1], scale * walk) for k, walk in enumerate(walks)]
        samplers = (
            pixel_sampler(geometry, window, focal_step, 4 if is_rough else 8, scale) for window in windows
        )
        colours.append(Colour(hops, [(lens_hop(grids[-1], focal), pixels) for focal, pixels in samplers]))
    return Sampling(grids, resamplings, colours)


def _waves(sideways: Array, axial: Array, u: Array) -> Array:
    """Along one axis, for sources at these places."""
    return phasor(-np.pi * (2 * sideways[..., None] * u + axial[..., None] * u**2))


def _squared(field: Array) -> Array:
    squares = np.square(field.view(np.float32))
    return squares[..., ::2] + squares[..., 1::2]


def _span(waves: Array) -> tuple[Array, Array]:
    """Orthonormal modes, and the weights that make `waves` from them."""
    _, sizes, modes = np.linalg.svd(waves.reshape(-1, waves.shape[-1]), full_matrices=False)
    modes = modes[sizes > _MODE_TOLERANCE * sizes[0]]
    return modes, waves @ modes.conj().T
