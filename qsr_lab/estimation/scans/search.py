"""Finds every state that could explain a row: a sorter may give the same ratios at several."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from qsr_lab.arrays import Array
from qsr_lab.estimation.scans.descents import Descents, Rows
from qsr_lab.estimation.scans.model import L, Model, information

_MOST_TEMPLATE_VALUES, _MOST_STATES = 2e7, 12_000
_HOPELESS = 60.0
"""A minimum this far above the best, and several times its cost, is dropped."""


@dataclass(frozen=True, eq=False)
class Minima:
    """Each belongs to a row, which has at least one."""

    row: Array
    states: Array
    costs: Array
    vagueness: Array
    """What a state pays in log-likelihood for the response's error there, which lets it fit more rows."""
    luck: Array
    """How much that error makes a difference of costs scatter."""
    misfits: Array

    def __getitem__(self, index: Array) -> "Minima":
        return Minima(*(column[index] for column in vars(self).values()))

    def __add__(self, other: "Minima") -> "Minima":
        return Minima(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def least(self, key: Array) -> Array:
        """For each row, which of its minima has the least `key`."""
        order = np.lexsort((key, self.row))
        return order[np.flatnonzero(np.diff(self.row[order], prepend=-1))]

    @property
    def scores(self) -> Array:
        return self.costs + self.vagueness


class Search:
    def __init__(self, model: Model) -> None:
        self.model, self.descend = model, Descents(model)
        self._grid, self._cells = _grid(model)
        states = self._grid.reshape(-1, 6)
        self._is_inside = model.in_box(states)
        self._templates = np.zeros((len(states), model.channels), np.float32)
        for part in np.array_split(np.flatnonzero(self._is_inside), len(states) // 500 + 1):
            self._templates[part] = _directions(model.light(states[part]))

    @property
    def size(self) -> int:
        """About how many numbers a row takes."""
        return len(self._templates) + 8 * max(self.model.response.coefficients.shape) * len(self.model.free)

    def __call__(self, rows: Rows) -> Minima:
        found = self._minima(rows, *self._starts(rows))
        best = found.states[found.least(found.scores)]
        found += self._minima(rows, *self._near_twins(rows, best))
        least = found.scores[found.least(found.scores)][found.row]
        found = found[~(found.scores > _HOPELESS * self.model.excess + 3 * np.abs(least))]
        # The first descent took the response's error at its start.
        return self._minima(rows, found.row, found.states)

    def _minima(self, rows: Rows, row: Array, starts: Array) -> Minima:
        local = rows[row].at(self.model, starts)
        states, misfits = self.descend(local, starts)
        light = self.model.light(states)
        shares = local.errors / (local.errors + (local.flux(light) * light).clip(0) + local.floor + 1)
        costs = np.where(np.isnan(misfits), np.inf, local.costs(light))
        vagueness, luck = -0.5 * np.log1p(-shares).sum(axis=1), np.sqrt((shares * (2 - shares)).sum(axis=1))
        return Minima(row, states, costs, vagueness, luck, misfits)

    def _starts(self, rows: Rows) -> tuple[Array, Array]:
        """The grid's local best matches, but those that lie too far off for any state in their cell."""
        shape, count = self._grid.shape[:-1], len(rows)
        likeness = (_directions(rows.signal).astype(np.float32) @ self._templates.T).reshape(count, *shape)
        around = (1, *[3] * len(shape))
        is_peak = (likeness >= maximum_filter(likeness, around, mode="nearest")).reshape(count, -1)
        worst = minimum_filter(likeness, around, mode="nearest").reshape(count, -1)
        likeness = likeness.reshape(count, -1)
        most = min(2 + 2 ** len(shape), 12)
        order = np.argpartition(np.where(is_peak & self._is_inside, -likeness, 1), most, axis=1)[:, :most]
        row = np.arange(count)[:, None]
        angle, widest = (np.arccos(x[row, order].clip(-1, 1).astype(float)) for x in (likeness, worst))
        noise = 0.02 + np.sqrt(10 / rows.signal.sum(axis=1, keepdims=True).clip(1))
        is_near = 2 * angle - widest <= 1.5 * angle.min(axis=1, keepdims=True) + noise
        is_kept = is_peak[row, order] & self._is_inside[order] & is_near
        is_kept[row[:, 0], angle.argmin(axis=1)] = True
        return np.nonzero(is_kept)[0], self._grid.reshape(-1, 6)[order[is_kept]]

    def _near_twins(self, rows: Rows, best: Array) -> tuple[Array, Array]:
        """Starts for what the grid is too coarse for: l's other signs, and the far side of a nearby fold."""
        model, local = self.model, rows.at(self.model, best)
        light, cells = model.light(best), self._cells[model.free]
        variance = local.means(local.flux(light) * light)
        fisher = information(model.slopes(best) * cells[:, None], light, variance)[0]
        sizes, everyone = model.free[model.free < 3], np.arange(len(best))
        row, starts = [], []
        for signs in list(product((1, -1), repeat=len(sizes[1:])))[1:]:
            row.append(everyone)
            starts.append(best.copy())
            starts[-1][:, sizes[1:]] *= signs
        for direction in np.linalg.eigh(fisher)[1].transpose(2, 0, 1):
            step = np.zeros_like(best)
            step[:, model.free] = 2.5 * direction * cells
            ends = (best + np.array([step, -step])).clip(-1, 1)
            ahead, behind = information((model.light(ends) - light).swapaxes(0, 1), light, variance)[
                1
            ].swapaxes(0, 1)
            ahead_size, behind_size, across = (
                np.linalg.norm(x, axis=1) for x in (ahead, behind, ahead - behind)
            )
            is_bent = across < 0.7 * (ahead_size + behind_size)
            row += [everyone[is_bent]] * 2
            starts += list(ends[:, is_bent])
        return np.concatenate(row), np.vstack(starts)


def _directions(values: Array) -> Array:
    """Between square roots, shot noise is the same in all directions."""
    roots = np.sqrt(values.clip(0))
    return roots / (np.linalg.norm(roots, axis=1, keepdims=True) + 1e-100)


def _grid(model: Model) -> tuple[Array, Array]:
    """States (..., 6) finer than the response's detail, as far as memory allows, and their steps (6,)."""
    low = -np.ones(6)
    low[model.free[0]] = 0 if model.count == 2 else -1
    degrees = np.tile(model.response.exponents.max(axis=0), 2)[model.free]
    wanted = (1 - low[model.free]) * (2 * degrees + 10)
    most = min(_MOST_STATES, _MOST_TEMPLATE_VALUES / model.channels, 500 * 4 ** len(model.free))
    counts = np.maximum(wanted * min(most / wanted.prod(), 1) ** (1 / len(wanted)), 3).round().astype(int)
    cells, grid = np.zeros(6), np.zeros((*counts, 6))
    cells[model.free] = (1 - low[model.free]) / counts
    lines = [
        low[p] + cells[p] * (np.arange(count) + 0.5) for p, count in zip(model.free, counts, strict=True)
    ]
    grid[..., model.free] = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    if model.count == 2:
        # At l = 0 the kernel would start on its bound, where terms that are odd in l mislead it.
        grid[..., L] += (np.abs(grid[..., L]) < 1e-9) * cells[L] / 4
    return grid, cells
