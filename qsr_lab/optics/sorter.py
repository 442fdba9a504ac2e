"""What the SLM shows for a sorter: a phase mask at each reflection, and no carrier."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import Geometry
from qsr_lab.optics.hologram import Hologram
from qsr_lab.optics.waves import Axes

SORTER_RADIUS = 4.0
"""How far around the axis a sorter's pixels are read, in λf/R."""
_SPILL_CARRIER = 4.0


@dataclass(frozen=True, eq=False)
class Sorter:
    masks: tuple[Array, ...]
    """Unwrapped radians, each on a square grid from -reach to reach. The offset of the phase counts."""
    reaches: tuple[float, ...]
    """In pupil radii."""
    walks: tuple[float, ...]
    """λz/R² between the masks, for which they were tuned."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SorterHologram(Hologram):
    sorter: Sorter

    @property
    def labels(self) -> tuple[str, ...]:
        return ("sorter",)

    def phase(self, geometry: Geometry) -> Array:
        return self.phases(geometry, [geometry.axes()])[0]

    def phases(self, geometry: Geometry, axes: Sequence[Axes]) -> list[Array]:
        """On the first planes' grids. The first mask imitates a displaced source."""
        phases = [
            mask_matrix(y, reach, len(mask)) @ mask @ mask_matrix(x, reach, len(mask)).T
            for (x, y), mask, reach in zip(axes, self.sorter.masks, self.sorter.reaches, strict=False)
        ]
        phases[0] += geometry.source_phase(self.imitated, *axes[0])
        # Light beyond a later mask is bent farther outwards, so that what it meets there hardly matters.
        for plane in range(1, len(phases)):
            x, y = (np.maximum(np.abs(u) - self.sorter.reaches[plane], 0) for u in axes[plane])
            phases[plane] += (
                2 * np.pi * np.copysign(_SPILL_CARRIER, self.sorter.walks[plane - 1]) * (x + y[:, None])
            )
        return phases


def mask_matrix(u: Array, reach: float, side: int) -> Array:
    """(len(u), side): cubic interpolation from a mask's samples. Beyond its reach, the edge goes on."""
    place = (np.clip(u / reach, -1, 1) + 1) * (side - 1) / 2
    apart = np.abs(place[:, None] - np.arange(side))
    near, far = (1.5 * apart - 2.5) * apart**2 + 1, -0.5 * (apart - 1) * (apart - 2) ** 2
    weights = np.where(apart < 1, near, np.where(apart < 2, far, 0))
    return weights / weights.sum(axis=1, keepdims=True)
