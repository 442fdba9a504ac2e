"""Which pixels are read, and which of them are summed into each value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.optics.carriers import MASK_RADIUS, SPOT_RADIUS
from qsr_lab.optics.geometry import Geometry
from qsr_lab.optics.hologram import Hologram

_WIDEST_PX = 64.0


@dataclass(frozen=True, eq=False)
class Layout:
    """A round window of pixels on every spot, and one on a dark part of the sensor."""

    spots: Array
    """(channels, orders, 2): row and column of each spot's central pixel."""
    radius_px: float
    dark_center: Array
    dark_radius_px: float

    @cached_property
    def offsets(self) -> Array:
        """(n, 2) from a spot's central pixel, nearest first."""
        return _disc(self.radius_px)

    @cached_property
    def pixels(self) -> Array:
        """(row, column) of every pixel read: the spots' windows in turn, then the dark one."""
        around_spots = (self.spots[:, :, None] + self.offsets).reshape(-1, 2)
        return np.vstack([around_spots, self.dark_center + _disc(self.dark_radius_px)])

    @cached_property
    def spot_index(self) -> Array:
        """(channels, orders, n): places in `pixels`."""
        shape = (*self.spots.shape[:2], len(self.offsets))
        return np.arange(np.prod(shape)).reshape(shape)

    @property
    def dark_index(self) -> Array:
        return np.arange(self.spot_index.size, len(self.pixels))

    @property
    def windows(self) -> list[Array]:
        return [*self.spot_index.reshape(-1, len(self.offsets)), self.dark_index]

    def central(self) -> list[Array]:
        """The central pixels of each channel."""
        return list(self.spot_index[:, :, 0])

    def ring(self, radius_px: float, points: int) -> list[Array]:
        """Pixels on a circle round the first channel's spots, each with its twin in the other order."""
        angles = 2 * np.pi * np.arange(points) / points
        targets = max(radius_px, 1.0) * np.column_stack([np.sin(angles), np.cos(angles)])
        nearest = np.linalg.norm(self.offsets - targets[:, None], axis=2).argmin(axis=1)
        return [self.spot_index[0, :, place] for place in np.unique(nearest)]

    def blocks(self, side_px: int) -> list[Array]:
        """All pixels, in squares. The + and - spots are the same image, so adding them loses nothing."""
        _, block = np.unique((self.offsets + side_px // 2) // side_px, axis=0, return_inverse=True)
        places = np.split(np.argsort(block, kind="stable"), np.cumsum(np.bincount(block))[:-1])
        return [channel[:, place].ravel() for channel in self.spot_index for place in places]


def lay_out(hologram: Hologram, geometry: Geometry) -> Layout:
    radius = SPOT_RADIUS if hologram.mask is None else MASK_RADIUS
    # A mask's information lies in nearly dark pixels, so it needs the background more exactly.
    dark_radius_px = 6.0 if hologram.mask is None else 14.0
    return Layout(
        spots=np.rint(geometry.to_camera(hologram.spots)).astype(int),
        radius_px=min(radius * geometry.camera_px_per_unit, _WIDEST_PX),
        dark_center=_darkest_place(hologram, geometry, dark_radius_px),
        dark_radius_px=dark_radius_px,
    )


def _disc(radius_px: float) -> Array:
    reach = int(radius_px)
    square = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    square = square[np.argsort((square**2).sum(axis=1), kind="stable")]
    return square[(square**2).sum(axis=1) <= radius_px**2]


def _darkest_place(hologram: Hologram, geometry: Geometry, radius_px: float) -> Array:
    """Near the spots, so that it shares their stray light, but as far from every order as can be."""
    first = np.vstack([hologram.carriers, -hologram.carriers])
    orders, powers = [np.zeros((1, 2))], [1.0]
    for power in (1.0, 1e-2, 1e-3) if hologram.mask is not None else (1e-2, 1e-3, 1e-4):
        sums = (orders[-1][:, None] + first).reshape(-1, 2)
        orders.append(np.unique(np.round(2 * sums) / 2, axis=0))
        powers.append(power)
    reach = (
        1.2
        * max(np.linalg.norm(hologram.carriers, axis=1).max(), 3 * MASK_RADIUS)
        * geometry.camera_px_per_unit
    )
    candidates = np.rint(geometry.origin + _disc(30) * reach / 30)
    candidates = candidates[geometry.on_sensor(candidates, radius_px + 1)]
    places = geometry.to_carrier(candidates)
    # An Airy tail falls as the cube of the distance.
    tails = sum(
        power * ((0.1 + np.linalg.norm(places[:, None] - order, axis=2)) ** -3).sum(axis=1)
        for order, power in zip(orders, powers, strict=True)
    )
    return candidates[np.argmin(tails)].astype(int)
