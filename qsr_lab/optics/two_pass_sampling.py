"""The grids on which light is carried through several reflections, and the images computed on them.

Their step follows from the angles that can reach the pixels that are read, not from the panel's pitch,
so a large pupil costs little more than a small one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import Geometry
from qsr_lab.optics.two_pass_camera import pixel_sampler
from qsr_lab.optics.two_pass_waves import (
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
_BATCH = 64


@dataclass(frozen=True, eq=False)
class Colour:
    """The optics at one wavelength."""

    hops: list[Hop]
    lenses: list[tuple[Hop, csr_array]]
    """For each window: to a grid in the focal plane, and from its intensity to the pixels."""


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
        modes, mix = _source_modes(places, *self.grids[0])
        light = np.zeros((len(places), sum(pixels.shape[0] for _, pixels in self.colours[0].lenses)))
        for colour in self.colours:
            fields = modes * screens[0]
            for hop, screen in zip(colour.hops, screens[1:], strict=True):
                fields = carry(hop, fields) * screen
            focal = [carry(lens, fields).reshape(len(modes), -1) for lens, _ in colour.lenses]
            for start in range(0, len(places), _BATCH):
                batch = slice(start, start + _BATCH)
                mixed = (mix(batch, window) for window in focal)
                light[batch] += np.vstack(
                    [
                        pixels @ (field.real**2 + field.imag**2).T
                        for field, (_, pixels) in zip(mixed, colour.lenses, strict=True)
                    ]
                ).T
        return light / len(self.colours)


def sample_path(
    geometry: Geometry,
    axes: Sequence[Axes],
    walks: Sequence[float],
    windows: Sequence[Array],
    relative_bandwidth: float,
    is_rough: bool = False,
) -> Sampling:
    """`axes` are each plane's pixels. A rough sampling is good to a few percent, for slopes and searches."""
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


def _source_modes(places: Array, x: Array, y: Array) -> tuple[Array, Callable[[slice, Array], Array]]:
    """Fields on the first grid, and the function that mixes what becomes of them into some sources' fields."""
    across, down = (
        phasor(-np.pi * (2 * places[:, axis, None] * u + places[:, 2:] * u**2))
        for axis, u in enumerate((x, y))
    )
    if len(places) > _BATCH:
        # Sources near the axis span few modes along each direction.
        (columns, by_column), (rows, by_row) = _span(across), _span(down)
        if len(rows) * len(columns) < len(places):
            modes = (rows[:, None, :, None] * columns[:, None]).reshape(-1, len(y), len(x))
            mixing = (by_row[:, :, None] * by_column[:, None]).reshape(len(places), -1)
            return modes, lambda batch, fields: mixing[batch] @ fields
    return down[:, :, None] * across[:, None], lambda batch, fields: fields[batch]


def _span(waves: Array) -> tuple[Array, Array]:
    """Orthonormal rows, and the weights that make `waves` from them."""
    weights, sizes, rows = np.linalg.svd(waves, full_matrices=False)
    kept = sizes > _MODE_TOLERANCE * sizes[0]
    return rows[kept], weights[:, kept] * sizes[kept]
