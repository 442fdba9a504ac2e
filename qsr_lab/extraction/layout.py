"""Which pixels are read: a window on every spot, and one on a dark part of the sensor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.optics.carriers import MASK_RADIUS, centering_tilt
from qsr_lab.optics.geometry import Geometry
from qsr_lab.optics.hologram import Hologram

_WIDEST_PX = 64.0


@dataclass(frozen=True, eq=False)
class Layout:
    spots: Array
    """(channels, orders, 2): row and column of each spot's central pixel. Order 0 is the + spot."""
    offsets: Array
    """(n, 2) from a spot's central pixel, which comes first."""
    dark_pixels: Array
    """(m, 2)."""

    @cached_property
    def pixels(self) -> Array:
        """(row, column) of every pixel read: the spots' windows in turn, then the dark one."""
        return np.vstack([(self.spots[:, :, None] + self.offsets).reshape(-1, 2), self.dark_pixels])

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
        """Places in `pixels`."""
        return [*self.spot_index.reshape(-1, len(self.offsets)), self.dark_index]

    @property
    def window_pixels(self) -> list[Array]:
        return [self.pixels[window] for window in self.windows]

    def central(self) -> list[Array]:
        """The central pixels of each channel."""
        return list(self.spot_index[:, :, 0])


def lay_out(hologram: Hologram, geometry: Geometry, radius: float, dark_radius_px: float) -> Layout:
    """`radius` is that of a spot's window, in λf/R."""
    return Layout(
        spots=np.rint(geometry.to_camera(hologram.spots)).astype(int),
        offsets=_disc(min(radius * geometry.camera_px_per_unit, _WIDEST_PX)),
        dark_pixels=_darkest_place(hologram, geometry, dark_radius_px) + _disc(dark_radius_px),
    )


def _disc(radius_px: float) -> Array:
    reach = int(radius_px)
    square = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    square = square[np.argsort((square**2).sum(axis=1), kind="stable")]
    return square[(square**2).sum(axis=1) <= radius_px**2]


def _darkest_place(hologram: Hologram, geometry: Geometry, radius_px: float) -> Array:
    """Near the spots, so that it shares their stray light, but as far from every order as can be."""
    first, is_blazed = np.vstack([hologram.carriers, -hologram.carriers]), hologram.spots.shape[1] == 1
    orders, powers = [np.zeros((1, 2))], [1.0]
    for power in (1.0, 1e-2, 1e-3) if is_blazed else (1e-2, 1e-3, 1e-4):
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
    # A tilt of whole pixels is a blaze, which carries the pattern away from the unmodulated light.
    blaze = geometry.to_carrier(np.rint(geometry.to_camera(hologram.tilt))) - centering_tilt(geometry)
    places = geometry.to_carrier(candidates) - blaze
    if np.abs(blaze).max() > 1:
        orders, powers = [*orders, -blaze[None]], [*powers, 0.1]
    # An Airy tail falls as the cube of the distance.
    tails = sum(
        power * ((0.1 + np.linalg.norm(places[:, None] - order, axis=2)) ** -3).sum(axis=1)
        for order, power in zip(orders, powers, strict=True)
    )
    return candidates[np.argmin(tails)].astype(int)
