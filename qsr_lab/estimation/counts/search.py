"""Finds every state that could explain a row: a mode sorter may give the same ratios at several."""

from dataclasses import dataclass, replace

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.counts.model import LARGEST_RATIO, RATIO, Model
from qsr_lab.estimation.counts.rows import Rows
from qsr_lab.estimation.counts.starts import Grid
from qsr_lab.estimation.kernel.descents import Descents
from qsr_lab.estimation.scene import Range, Scene

_HOPELESS = 60.0
"""A minimum this far above the best, and several times its cost, is dropped."""


@dataclass(frozen=True, eq=False)
class Minima:
    """Each belongs to a row, which has at least one."""

    row: Array
    states: Array
    costs: Array
    occam_penalties: Array
    """What a state pays in log-likelihood for the response's error there, which lets it fit more rows."""
    sigma_costs: Array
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

    def of_rows(self, is_kept: Array) -> "Minima":
        """Those of some rows, which are numbered anew."""
        return replace(self, row=np.cumsum(is_kept)[self.row] - 1)[is_kept[self.row]]

    @property
    def scores(self) -> Array:
        return self.costs + self.occam_penalties

    @property
    def best(self) -> Array:
        """Each row's most likely state."""
        return self.states[self.least(self.scores)]


class Minimiser:
    """The kernel's descent, on a model's rows and states."""

    def __init__(self, model: Model) -> None:
        self.model = model
        ratios = Range(1 / LARGEST_RATIO, LARGEST_RATIO) if model.ratio is None else Range(*[model.ratio] * 2)
        scene = Scene.within(model.fits_l, model.fits_centroid, brightness_ratio=ratios)
        self._descents = Descents(model.unit_response, scene, model.fits_background)

    def __call__(self, rows: Rows, states: Array, held: tuple[int, ...] = ()) -> tuple[Array, Array]:
        """The nearest minimum to each row's state, and its misfit, which is NaN if there is none."""
        pedestal = rows.levels(self.model.light(states)).pedestal if rows.fits_background else 0
        starts = states.copy()
        starts[:, RATIO] = LARGEST_RATIO ** states[:, RATIO]
        found, misfits = self._descents(rows.signal - pedestal, rows.offsets + pedestal, starts, held)
        found[:, RATIO] = np.emath.logn(LARGEST_RATIO, found[:, RATIO])
        return found, misfits


class Search:
    def __init__(self, model: Model) -> None:
        self.model, self.minimise, self._grid = model, Minimiser(model), Grid(model)

    @property
    def size(self) -> int:
        """About how many numbers a row takes."""
        return len(self._grid) + 8 * max(self.model.response.coefficients.shape) * len(self.model.free)

    def __call__(self, rows: Rows) -> Minima:
        found = self._minima(rows, *self._grid.best_matches(rows))
        # An unequal pair is often found only now, and then needs its own mirror images.
        for _ in range(2 if self.model.is_oriented else 1):
            found += self._minima(rows, *self._grid.neighbours(rows, found.best))
        least = found.scores[found.least(found.scores)][found.row]
        found = found[~(found.scores > _HOPELESS * self.model.excess + 3 * np.abs(least))]
        # The first descent took the response's error at its start.
        return self._minima(rows, found.row, found.states)

    def _minima(self, rows: Rows, row: Array, starts: Array) -> Minima:
        local = rows[row].at(self.model, starts)
        states, misfits = self.minimise(local, starts)
        light = self.model.light(states)
        flux, pedestal, _ = local.levels(light)
        shares = local.errors / (local.errors + (flux * light).clip(0) + local.floor + pedestal + 1)
        costs = np.where(np.isnan(misfits), np.inf, local.costs(light))
        penalties, sigmas = -0.5 * np.log1p(-shares).sum(axis=1), np.sqrt((shares * (2 - shares)).sum(axis=1))
        return Minima(row, states, costs, penalties, sigmas, misfits)
