"""Fits a wide-ranging response in small parts of its range, where it is cheap.

The last frame's tile is tried first. Which tile gives the result follows from the result alone, so earlier
frames change the time that a fit takes and not its numbers.
"""

import math
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import slot
from qsr_lab.estimation.kernel.fitting import Fitter, fitter
from qsr_lab.estimation.kernel.problem import build_problem
from qsr_lab.estimation.scene import Scene
from qsr_lab.estimation.statuses import LOW_LIGHT, NO_LIGHT, OUT_OF_RANGE, POOR_FIT

if TYPE_CHECKING:
    from qsr_lab.estimation.estimator import Estimator

Tile = tuple[float, float, tuple[int | None, ...]]
"""The lateral and axial shares of l's range, and the centroid's cell on each axis; None is all of them."""

_SHARES = (0.2, 0.42, 0.7, 1.0)
_CELL_REACH = 0.75
"""In cells. They overlap, so that a fit at the edge of one lies well inside the next."""
_STATUS, _CENTROID, _EXTENT, _SPREAD = map(slot, ("status", "best_centroid", "extent", "spread"))


class Tiles:
    def __init__(self, estimator: "Estimator", scene: Scene) -> None:
        self._estimator, self._scene = estimator, scene
        response = estimator.response
        self._cells = (2.2 * response.reach / np.maximum(response.exponents.max(axis=0), 1)).tolist()
        self._middle, self._limits = (
            scene.middle.tolist(),
            np.where(scene.l_limits > 0, scene.l_limits, 1).tolist(),
        )
        self._fitter = lru_cache(48)(self._build)
        self.recent: Tile | None = None

    def __call__(self, rows: Array, frames: float, residuals: Array) -> Array:
        if len(rows) == 1:
            return self._fit(rows, frames, residuals)
        return np.vstack(
            [self._fit(row[None], frames, residuals) for row in rows]
            or [self._rough(rows, frames, residuals)]
        )

    def _fit(self, row: Array, frames: float, residuals: Array) -> Array:
        tile, tried, is_searched = self.recent, {}, False
        for _ in range(8):
            out = (self._rough if tile is None else self._fitter(tile))(row, frames, residuals)
            numbers = out[0].tolist()
            if numbers[_STATUS] == NO_LIGHT or math.isnan(numbers[_CENTROID]):
                return out
            wanted = self._tile_of(numbers)
            if tile is not None:
                tried[tile] = out
                if numbers[_STATUS] in (POOR_FIT, OUT_OF_RANGE) and not is_searched:
                    tile = None
                    continue
            is_searched = is_searched or tile is None
            if wanted in tried:
                break
            tile = wanted
        # Two tiles may each point to the other.
        failures = (LOW_LIGHT, OUT_OF_RANGE, POOR_FIT)
        self.recent = min(
            reversed(tried), key=lambda key: (tried[key][0, _STATUS] in failures, key != wanted)
        )
        is_last = self.recent == tile and tried[self.recent] is out
        return out if is_last else self._fitter(self.recent)(row, frames, residuals)

    def _tile_of(self, numbers: list[float]) -> Tile:
        x, y, z = (1.1 * numbers[_EXTENT + axis] / self._limits[axis] for axis in range(3))
        lateral, axial = (next((share for share in _SHARES if size <= share), 1.0) for size in (max(x, y), z))
        cells = tuple(
            round((numbers[_CENTROID + axis] - self._middle[axis]) / cell)
            if numbers[_SPREAD + axis] < cell / 8
            else None
            for axis, cell in enumerate(self._cells)
        )
        return lateral, axial, cells

    def _build(self, tile: Tile) -> Fitter:
        (lateral, axial, cells), scene = tile, self._scene
        is_whole = np.array([cell is None for cell in cells])
        middle = np.array([cell or 0 for cell in cells]) * self._cells
        reach = np.where(is_whole, np.inf, _CELL_REACH * np.array(self._cells))
        low, high = np.clip([middle - reach, middle + reach], -scene.centroid_limits, scene.centroid_limits)
        sizes = scene.l_limits * (lateral, lateral, axial)
        part = Scene.within(sizes, (high - low) / 2, scene.middle + (high + low) / 2, scene.brightness_ratio)
        return fitter(build_problem(self._estimator, part, is_tile=True))

    @cached_property
    def _rough(self) -> Fitter:
        return fitter(build_problem(self._estimator, self._scene, is_rough=True))
