"""Patterns that repeat a cell of 2 × 2 grey levels, and the power in their lowest orders.

Four powers come from one frame, whatever the aberration. That is enough to tell the frame's own source
power and SLM flicker apart from the phases of the levels.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from qsr_lab.arrays import Array, Shape

FINE_PERIOD = 4
"""In SLM pixels. Stripes this fine send no light near the axis, and crosstalk flattens them."""
_SHARP = 0.02
"""In px². Below this variance crosstalk reaches only the next pixel."""


@dataclass(frozen=True)
class Mosaic:
    levels: tuple[int, int, int, int]
    """Of the cell's upper left, upper right, lower left and lower right."""
    periods: tuple[int, int]
    """In rows and in columns. Both are even."""

    def pattern(self, shape: Shape, dtype: type) -> Array:
        rows, columns = (
            (np.arange(size) % period >= period // 2).astype(np.intp)
            for size, period in zip(shape, self.periods, strict=True)
        )
        return np.array(self.levels, dtype=dtype).reshape(2, 2)[:, columns][rows]


def order_powers(phases: Array, periods: Array, coarse: int, crosstalk: Array, unmodulated: complex) -> Array:
    """(mosaics, 3, 3): the power in one order (m, n) down and across, in steps of the `coarse` period's.

    `phases` is (mosaics, 4), `periods` (mosaics, 2), and `crosstalk` its variance along each axis.
    """
    powers = np.empty((len(phases), 3, 3))
    for kind in {tuple(pair) for pair in periods.tolist()}:
        chosen = (periods == kind).all(axis=1)
        (down, to_rows), (across, to_columns) = (
            _stripe(period, coarse, float(variance)) for period, variance in zip(kind, crosstalk, strict=True)
        )
        cell = down @ phases[chosen].reshape(-1, 2, 2) @ across.T
        powers[chosen] = np.abs(to_rows @ (np.exp(1j * cell) + unmodulated) @ to_columns.T) ** 2
    return powers


def crosstalk_sigma(variance: float) -> float:
    """The σ in pixels of the Gaussian whose samples at whole pixels have this variance."""
    variances, sigmas = _variances()
    return float(np.interp(variance, variances, sigmas))


@cache
def _variances() -> tuple[Array, Array]:
    sigmas, offsets = np.linspace(0.2, 6, 3000), np.arange(-30, 31)
    kernels = np.exp(-0.5 * (offsets / sigmas[:, None]) ** 2)
    return kernels @ offsets**2 / kernels.sum(axis=1), sigmas


@lru_cache(maxsize=64)
def _stripe(period: int, coarse: int, variance: float) -> tuple[Array, Array]:
    """For each distinct pixel of a period: its shares of the two levels, and its weight in orders 0 to 2."""
    reach = 1 if variance < _SHARP else int(4 * crosstalk_sigma(variance) + 1.5)
    offsets = np.arange(-reach, reach + 1)
    if variance < _SHARP:
        kernel = np.array([variance / 2, 1 - variance, variance / 2])
    else:
        kernel = np.exp(-0.5 * (offsets / crosstalk_sigma(variance)) ** 2)
    pixels = np.arange(period)
    second = ((pixels[:, None] + offsets) % period >= period // 2) @ kernel / kernel.sum()
    # The stripes are symmetric about their middles, so the transform is real.
    weights = np.cos(2 * np.pi * np.arange(3)[:, None] * (pixels - (period / 2 - 1) / 2) / period) / period
    weights[1:] *= period == coarse
    shares, which = np.unique(second.round(13), return_inverse=True)
    return np.column_stack([1 - shares, shares]), weights @ (which[:, None] == np.arange(len(shares)))
