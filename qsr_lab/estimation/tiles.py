"""Fits a wide-ranging response in small parts of its range, where it is cheap.

A coarse fit over the whole range finds the tile, unless the last frame's will do. Which tile gives the result
follows from the result alone, so earlier frames change the time that a fit takes and not its tile.
"""

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import DIM_PHOTONS, slot
from qsr_lab.estimation.kernel.fitting import Fitter, fitter
from qsr_lab.estimation.kernel.problem import build_problem
from qsr_lab.estimation.measurement import Measurement
from qsr_lab.estimation.prefetching import PrefetchingCache
from qsr_lab.estimation.scene import Scene
from qsr_lab.estimation.statuses import NO_LIGHT, OUT_OF_RANGE, POOR_FIT

Tile = tuple[float, float, tuple[int | None, ...]]
"""The lateral and axial shares of l's range, and the centroid's cell on each axis; None is all of them."""

CACHE_BYTES = 32_000_000
_SHARES = (0.2, 0.42, 0.7, 1.0)
_CELL_REACH = 0.75
"""In cells. They overlap, so that a fit at the edge of one lies well inside the next."""
_NEAR_CELL, _NEAR_SHARE, _MOST_NEIGHBOURS, _LOOK_EVERY = 0.4, 0.15, 7, 4
_FARTHEST = 1.4
"""Of a neighbour: the sum of its distances on all axes, each over what counts as near."""
_MOST_TRIED, _HOPELESS_MISFIT = 7, 30.0
_MISFITS = (POOR_FIT, OUT_OF_RANGE)
_STATUS, _MISFIT, _EXTENT = map(slot, ("status", "misfit", "extent"))
_PLACE, _SPREAD = slot("light"), slot("sigma_light")
_PHOTONS, _IS_FINAL = slot("effective_photons"), slot("is_final")


class Tiles:
    """A `Fitter`, which several threads may call at once."""

    def __init__(self, measurement: Measurement, scene: Scene) -> None:
        self._measurement, self._scene = measurement, scene
        response = measurement.response
        self._cells = (2.2 * response.reach / np.maximum(response.exponents.max(axis=0), 1)).tolist()
        self._middle = scene.middle.tolist()
        self._limits = np.where(scene.l_limits > 0, scene.l_limits, 1).tolist()
        self._fitters = PrefetchingCache(self._build, CACHE_BYTES)
        self._is_live, self._fits = False, 0
        self.recent: Tile | None = None

    def prepare(self) -> None:
        """Build the tiles of a centred, close pair now, and from now on those that a scene is nearing."""
        self._is_live, is_free = True, self._scene.l_limits > 0
        laterals, axials = _SHARES[: 3 if is_free[:2].any() else 1], _SHARES[: 2 if is_free[2] else 1]
        for lateral, axial in itertools.product(laterals, axials):
            self._fitters.get((lateral, axial, (0, 0, 0)))

    def __call__(self, rows: Array, frames: float, residuals: Array) -> Array:
        if len(rows) == 1:
            return self._fit(rows, frames, residuals)
        fits = [self._fit(row[None], frames, residuals) for row in rows]
        return np.vstack(fits or [self._rough(rows, frames, residuals)])

    def _fit(self, row: Array, frames: float, residuals: Array) -> Array:
        if recent := self.recent:
            out, is_sure = self._settle(recent, row, frames, residuals, is_guess=True)
            if is_sure:
                return out
        self.recent, rough = None, self._rough(row, frames, residuals)
        numbers = rough[0].tolist()
        if _has_no_place(numbers) or numbers[_IS_FINAL] or _is_hopeless(numbers):
            return rough
        return self._settle(self._tile_of(numbers), row, frames, residuals, is_guess=False)[0]

    def _settle(
        self, tile: Tile, row: Array, frames: float, residuals: Array, *, is_guess: bool
    ) -> tuple[Array, bool]:
        """Goes from tile to tile until a fit lies in its own. Gives that fit, and whether it got there."""
        tried: dict[Tile, Array] = {}
        while tile not in tried and len(tried) < _MOST_TRIED:
            out = tried[tile] = self._fitters.get(tile)(row, frames, residuals)
            numbers = out[0].tolist()
            is_doubtful = numbers[_STATUS] in _MISFITS or numbers[_PHOTONS] < 1.1 * DIM_PHOTONS
            if _has_no_place(numbers) or (is_guess and is_doubtful):
                return out, False
            tile = self._tile_of(numbers)
        # Two tiles may each point to the other, and the choice must not depend on which came first.
        loop = list(tried)[list(tried).index(tile) :] if tile in tried else list(tried)
        best = loop[0] if len(loop) == 1 else min(loop, key=lambda key: _preference(tried[key], key))
        if tried[best][0, _STATUS] in _MISFITS:
            best = min(tried, key=lambda key: (tried[key][0, _STATUS] in _MISFITS, key != best))
        # After a misfit, the next frame would most likely need the coarse fit too.
        self.recent = None if tried[best][0, _STATUS] in _MISFITS else best
        self._fits += 1
        if self._is_live and self._fits % _LOOK_EVERY == 0 and self.recent:
            self._fitters.prefetch(self._neighbours(numbers))
        # Fitting again leaves the residuals of the chosen tile.
        return out if tried[best] is out else self._fitters.get(best)(row, frames, residuals), True

    def _tile_of(self, numbers: list[float]) -> Tile:
        lateral, axial = self._sizes(numbers)
        cells = (None if place is None else round(place) for place in self._places(numbers))
        return _share_for(lateral), _share_for(axial), tuple(cells)

    def _neighbours(self, numbers: list[float]) -> list[Tile]:
        """The tiles that a small move would lead to, the nearest first."""
        choices: list[dict] = []
        for size in self._sizes(numbers):
            moves = (1, -1, 0.5, -0.5, 0.2, -0.2, 0)
            choices.append({_share_for(size * (1 + _NEAR_SHARE * move)): abs(move) for move in moves})
        for place in self._places(numbers):
            if place is None:
                choices.append({None: 0})
            else:
                cell, gap = round(place), (0.5 - abs(place - round(place))) / _NEAR_CELL
                choices.append({cell: 0, cell + (1 if place > cell else -1): gap} if gap < 1 else {cell: 0})
        apart = {keys: sum(map(dict.__getitem__, choices, keys)) for keys in itertools.product(*choices)}
        nearest = sorted((keys for keys in apart if apart[keys] <= _FARTHEST), key=apart.__getitem__)
        return [(lateral, axial, tuple(cells)) for lateral, axial, *cells in nearest[: _MOST_NEIGHBOURS + 1]]

    def _sizes(self, numbers: list[float]) -> tuple[float, float]:
        """How much of l's range the fit may reach, laterally and axially, with a margin."""
        x, y, z = (1.1 * numbers[_EXTENT + axis] / self._limits[axis] for axis in range(3))
        return max(x, y), z

    def _places(self, numbers: list[float]) -> list[float | None]:
        """The centroid in cells, on each axis on which it is known to well within one."""
        return [
            (numbers[_PLACE + axis] - self._middle[axis]) / cell
            if numbers[_SPREAD + axis] < cell / 8
            else None
            for axis, cell in enumerate(self._cells)
        ]

    def _build(self, tile: Tile) -> tuple[Fitter, int]:
        (lateral, axial, cells), scene = tile, self._scene
        is_whole = np.array([cell is None for cell in cells])
        middle = np.array([cell or 0 for cell in cells]) * self._cells
        reach = np.where(is_whole, np.inf, _CELL_REACH * np.array(self._cells))
        low, high = np.clip([middle - reach, middle + reach], -scene.centroid_limits, scene.centroid_limits)
        sizes = scene.l_limits * (lateral, lateral, axial)
        part = Scene.within(sizes, (high - low) / 2, scene.middle + (high + low) / 2)
        part = replace(scene, **{name: getattr(part, name) for name in ("lx", "ly", "lz", "cx", "cy", "cz")})
        problem = build_problem(self._measurement, part, is_tile=True)
        return fitter(problem), problem.nbytes

    @cached_property
    def _rough(self) -> Fitter:
        return fitter(build_problem(self._measurement, self._scene, is_rough=True))


def _share_for(size: float) -> float:
    return next((share for share in _SHARES if size <= share), 1.0)


def _has_no_place(fit: list[float]) -> bool:
    return fit[_STATUS] == NO_LIGHT or math.isnan(fit[_PLACE])


def _is_hopeless(rough: list[float]) -> bool:
    """Whether the coarse fit is so far off that no tile could mend it."""
    return rough[_MISFIT] > (1 if rough[_STATUS] == OUT_OF_RANGE else _HOPELESS_MISFIT)


def _preference(fit: Array, tile: Tile) -> tuple[bool, float, str]:
    """One that fits comes first, and then the larger."""
    return fit[0, _STATUS] in _MISFITS, -tile[0] - tile[1], repr(tile)
