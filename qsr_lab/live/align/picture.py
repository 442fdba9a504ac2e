"""What can be read from one frame of a camera that is not calibrated."""

import math
from functools import cache, cached_property

import numpy as np
from scipy.special import j1

from qsr_lab.arrays import Array

_CORE, _HALO = 0.3, 4.0
"""In λf/R: the σ of a spot's core, and the radius that holds nearly all of a spot that is out of focus."""


class Picture:
    def __init__(self, pixels: Array, saturation_adu: float, unit_px: float) -> None:
        """`unit_px` is the number of pixels in λf/R."""
        self.pixels, self._saturation_adu, self._unit_px = pixels, saturation_adu, unit_px
        self._signal = np.nan_to_num(pixels.astype(np.float32), copy=False)
        step = max(math.isqrt(pixels.size) // 64, 1)
        # The darker part of the frame, since a bright spot's tails may cover most of it.
        lower, self._floor = np.percentile(self._signal[::step, ::step], (5, 25)).tolist()
        self._least = min(10 * max(self._floor - lower, 0.5), (saturation_adu - self._floor) / 4)
        self._signal -= self._floor

    @property
    def flood(self) -> float:
        """The background as a share of full scale. At 1 the whole frame is saturated, and shows no spot."""
        return min(self._floor / self._saturation_adu, 1.0)

    def brightest(self, avoiding: Array | None = None, by: float = 0.0) -> Array | None:
        """(row, column) of the brightest spot that is `by` λf/R or more from `avoiding`; None if dark."""
        blocks, side = self._blocks
        places = (np.moveaxis(np.indices(blocks.shape), 0, -1) + 0.5) * side - 0.5
        if avoiding is not None:
            blocks = np.where(np.linalg.norm(places - avoiding, axis=-1) < by * self._unit_px, 0, blocks)
        if not blocks.max() > self._least:
            return None
        # A saturated spot has a flat top, whose middle is wanted.
        best = places[np.unravel_index(blocks.argmax(), blocks.shape)]
        top = places[blocks >= 0.999 * blocks.max()]
        guess = top[np.linalg.norm(top - best, axis=1) <= side * (2 * math.sqrt(len(top)) + 1)].mean(axis=0)
        return self.middle(guess, 2.0)

    def middle(self, guess: Array, radius: float) -> Array | None:
        """The centroid of the light within `radius` λf/R, recentred a few times; None if there is none."""
        for _ in range(4):
            places, light = self._disc(guess, radius)
            if not (len(light) > 3 and np.partition(light, -3)[-3] > self._least and light.sum() > 0):
                return None
            guess = np.clip(light, 0, None) @ places / np.clip(light, 0, None).sum()
        return guess

    def light(self, center: Array, radius: float) -> float:
        return max(float(self._disc(center, radius)[1].sum()), 0.0)

    def peak(self, centers: Array, radius: float = _HALO) -> float:
        """The brightest pixel near any of (n, 2) places as a share of full scale: 1 if it is saturated."""
        tops = [self._disc(center, radius, self._despeckled)[1].max(initial=0) for center in centers]
        raw = [self._disc(center, radius)[1].max(initial=0) for center in centers]
        # No spot's brightest pixel outshines its neighbour twofold, but a hot pixel does.
        top = max(one if one < 2 * pair else pair for one, pair in zip(raw, tops, strict=True))
        return min(float(top + 0.01) / max(self._saturation_adu - self._floor, 1), 1.0)

    def focus(self, center: Array) -> float:
        """The light in a spot's core over that of a flawless spot, which is close to its Strehl ratio."""
        places, light = self._disc(center, _HALO)
        if not light.sum() > 0:
            return math.nan
        core = _core(np.linalg.norm(places - center, axis=1) / self._unit_px)
        return float(light @ core / light.sum()) / _flawless_core(round(self._unit_px, 2))

    def _disc(self, center: Array, radius: float, image: Array | None = None) -> tuple[Array, Array]:
        image, reach = self._signal if image is None else image, radius * self._unit_px
        low, high = (np.clip(np.ceil(center + end), 0, image.shape).astype(int) for end in (-reach, reach))
        places = np.mgrid[low[0] : high[0], low[1] : high[1]].reshape(2, -1).T
        places = places[np.linalg.norm(places - center, axis=1) <= reach]
        return places, image[places[:, 0], places[:, 1]]

    @cached_property
    def _despeckled(self) -> Array:
        """Each pixel is no brighter than its left neighbour, which removes hot ones."""
        return np.minimum(self._signal, np.roll(self._signal, 1, axis=1))

    @cached_property
    def _blocks(self) -> tuple[Array, int]:
        side = max(int(self._unit_px / 2), 1)
        rows, columns = (size // side for size in self.pixels.shape)
        cut = self._despeckled[: rows * side, : columns * side]
        return cut.reshape(rows, side, -1).mean(axis=1).reshape(rows, columns, side).mean(axis=2), side


def clipping_level(pixels: Array) -> float | None:
    """The value at which the frame is cut off, if it is. Many 12-bit cameras call themselves 16-bit."""
    top = float(np.nanmax(pixels))
    is_flat = np.count_nonzero(pixels == top) >= 5
    is_high = top > float(np.nanmin(pixels)) + 150 or top in (255, 1023, 4095, 16383)
    return top if is_flat and is_high else None


def _core(distance: Array) -> Array:
    return np.exp(-(distance**2) / (2 * _CORE**2))


@cache
def _flawless_core(unit_px: float) -> float:
    """Of an Airy pattern, seen through pixels of this size."""
    axis = np.arange(0.01, _HALO, 0.02)
    distance = np.hypot(axis, axis[:, None])
    airy = (j1(2 * np.pi * distance) / distance) ** 2 * (distance <= _HALO)
    widened = 1 + 1 / (12 * (unit_px * _CORE) ** 2)
    return float((airy * _core(distance / math.sqrt(widened))).sum() / airy.sum() / widened)
