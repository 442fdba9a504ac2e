"""What is estimated: sources at centroid ± l, whose named parameters are each fixed or free."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array


class Range(NamedTuple):
    """A parameter is fixed if the two are equal."""

    low: float
    high: float

    @property
    def is_free(self) -> bool:
        return self.high > self.low


ZERO, ONE = Range(0.0, 0.0), Range(1.0, 1.0)
ANY_RATIO = Range(0.001, 1000.0)
ANY_SIZE = Range(0.0, 0.15)


@dataclass(frozen=True)
class Scene:
    """Ranges of l are of its magnitude, from 0. With none of them free there is one source."""

    lx: Range = ZERO
    ly: Range = ZERO
    lz: Range = ZERO
    cx: Range = ZERO
    cy: Range = ZERO
    cz: Range = ZERO
    brightness_ratio: Range = ONE
    """The source at -l over the one at +l."""
    size: Range = ZERO
    """The lateral RMS extent of each source."""

    @classmethod
    def within(
        cls,
        l: ArrayLike = (0, 0, 0),
        centroid: ArrayLike = (0, 0, 0),
        about: ArrayLike = (0, 0, 0),
        brightness_ratio: Range = ONE,
        size: Range = ZERO,
    ) -> Self:
        """|l| up to `l`, and the centroid within ±`centroid` of `about`."""
        separations = [Range(0.0, float(limit)) for limit in np.asarray(l)]
        places = zip(np.subtract(about, centroid).tolist(), np.add(about, centroid).tolist(), strict=True)
        centroids = [Range(float(low), float(high)) for low, high in places]
        return cls(*separations, *centroids, brightness_ratio, size)  # type: ignore[call-arg]

    @property
    def count(self) -> int:
        return 2 if self.l_limits.any() else 1

    @property
    def l_limits(self) -> Array:
        return np.array([self.lx.high, self.ly.high, self.lz.high])

    @property
    def middle(self) -> Array:
        """Of the centroid's range."""
        return np.mean([self.cx, self.cy, self.cz], axis=1)

    @property
    def centroid_limits(self) -> Array:
        """How far the centroid may be from `middle`."""
        return np.ptp([self.cx, self.cy, self.cz], axis=1) / 2

    @property
    def typical_ratio(self) -> float:
        return float(np.sqrt(np.prod(self.brightness_ratio)))
