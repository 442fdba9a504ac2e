"""The grids on which light is carried through several reflections, and the images computed on them.

Their step follows from the angles that can reach the pixels that are read, not from the panel's pitch,
so a large pupil costs little more than a small one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse import csr_array

from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import to_pupil
from qsr_lab.optics.parts.assembly import Assembly
from qsr_lab.optics.train.pixels import pixel_sampler
from qsr_lab.optics.waves import (
    Axes,
    Hop,
    even_axis,
    fresnel_hop,
    lens_hop,
    phasor,
    pixel_resampling,
    propagate,
    resample,
)

_BATCH = 16
_SLOPE = np.array([1, -8, 0, 8, -1]) / 12
_BEND = np.array([-1, 16, -30, 16, -1]) / 12


@dataclass(frozen=True, eq=False)
class Window:
    """Some camera pixels, and the grid in the focal plane that covers them."""

    grid: Axes
    lens: Hop
    to_pixels: csr_array
    blur: tuple[float, float, float]

    def in_pixels(self, light: Array) -> Array:
        """(n, pixels) from intensities (n, the flattened grid)."""
        if any(self.blur):
            light = light + np.tensordot(np.array(self.blur, dtype=np.float32), self.blur_slopes(light), 1)
        return (self.to_pixels @ light.T).T

    def blur_slopes(self, light: Array) -> Array:
        """(3, n, the flattened grid): what a unit of each term of `Camera.blur` adds."""
        x, y = self.grid
        images = light.reshape(-1, len(y), len(x))
        across, down = (correlate1d(images, _BEND / 2, axis, mode="nearest") for axis in (2, 1))
        mixed = correlate1d(correlate1d(images, _SLOPE, 1, mode="nearest"), _SLOPE, 2, mode="nearest")
        return np.reshape([across, down, mixed], (3, *light.shape)) / np.float32((x[1] - x[0]) ** 2)


@dataclass(frozen=True, eq=False)
class Colour:
    """The optics at one wavelength."""

    hops: list[Hop]
    windows: list[Window]

    def focal(self, sources: Array, screens: Sequence[Array]) -> list[Array]:
        """For each window, the sources' fields on its flattened grid."""
        batches = []
        for fields in np.array_split(sources * screens[0], len(sources) // _BATCH + 1):
            for hop, screen in zip(self.hops, screens[1:], strict=True):
                fields = propagate(hop, fields) * screen
            batches.append(
                [propagate(window.lens, fields).reshape(len(fields), -1) for window in self.windows]
            )
        return [np.vstack(parts) for parts in zip(*batches, strict=True)]


@dataclass(frozen=True, eq=False)
class Sampling:
    grids: list[Axes]
    resamplings: list[Hop]
    """From each plane's pixels to its grid."""
    colours: list[Colour]
    """Of equal shares."""
    emitter: Array
    phase_slopes: Array
    """These two are the source's, on the first grid."""

    def coarse(self, plane: int, field: Array) -> Array:
        return resample(self.resamplings[plane], field)

    def screens(self, path: Assembly, levels: Array, depth: float = 0.0) -> list[Array]:
        """Each plane's, on its grid."""
        return [self.coarse(plane, path.screen(levels, plane, depth)) for plane in range(len(self.grids))]

    def photons(self, screens: Sequence[Array], places: Array) -> Array:
        """(places, pixels of all windows)."""
        batches = []
        for batch in np.array_split(places.astype(np.float32), len(places) // _BATCH + 1):
            sources = phasor(np.tensordot(batch, self.phase_slopes, 1))[:, None] * self.emitter
            light = [
                np.hstack(
                    [
                        window.in_pixels(squared(focal).reshape(*sources.shape[:2], -1).sum(axis=1))
                        for focal, window in zip(
                            colour.focal(sources.reshape(-1, *sources.shape[2:]), screens),
                            colour.windows,
                            strict=True,
                        )
                    ]
                )
                for colour in self.colours
            ]
            batches.append(np.mean(light, axis=0, dtype=float))
        return np.vstack(batches)


def sample_path(path: Assembly, windows: Sequence[Array], is_rough: bool = False) -> Sampling:
    """A window is (n, 2) pixels. A rough sampling is good to a few percent."""
    geometry, axes = path.geometry, [path.axes(plane) for plane in range(len(path.planes))]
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
    spread = 0 if is_rough else path.source.relative_bandwidth / np.sqrt(12)
    colours = []
    for scale in (1 - spread, 1 + spread) if spread else (1.0,):
        hops = [fresnel_hop(grids[k], grids[k + 1], scale * walk) for k, walk in enumerate(path.axis_walks)]
        samplers = (
            pixel_sampler(geometry, window, focal_step, 4 if is_rough else 8, scale) for window in windows
        )
        seen = [
            Window(focal, lens_hop(grids[-1], focal), pixels, path.camera.blur) for focal, pixels in samplers
        ]
        colours.append(Colour(hops, seen))
    x, y = grids[0]
    emitter = path.source.fields(*to_pupil(geometry.stretch, x, y[:, None]), not is_rough).astype(np.float32)
    return Sampling(grids, resamplings, colours, emitter, geometry.phase_slopes(x, y).astype(np.float32))


def squared(field: Array) -> Array:
    squares = np.square(field.view(np.float32))
    return squares[..., ::2] + squares[..., 1::2]
