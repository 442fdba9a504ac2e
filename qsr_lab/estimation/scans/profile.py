"""95% intervals from the profile likelihood, which folds and dark channels bend far from a parabola."""

from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.intervals import INTERVAL_RISE
from qsr_lab.estimation.scans.descents import Descents, Rows
from qsr_lab.estimation.scans.model import information, inverse

_CLOSE_ENOUGH = 0.25


@dataclass(frozen=True, eq=False)
class Intervals:
    """Each is (n, free). An l counts by its size."""

    low: Array
    high: Array
    is_unbounded: Array
    """Whether both ends ran into the limits of the range."""
    scan_share: Array
    """Of the variance, from the response's error."""
    widening: Array
    """(n,): by how much shared errors and a poor fit raise the variance, and lower any rise in cost."""


@dataclass(frozen=True, eq=False)
class _Rise:
    descend: Descents
    rows: Rows
    least: Array
    widening: Array

    def __call__(self, which: Array, states: Array, pinned: int | None = None) -> tuple[Array, Array]:
        """The rise in cost of some rows, and their states. All but a `pinned` parameter are fitted again."""
        rows, model = self.rows[which], self.descend.model
        if pinned is not None and len(model.free) > 1:
            states = self.descend(rows, states, pinned)[0]
        rise = (rows.costs(model.light(states)) - self.least[which]) / self.widening[which]
        return rise.clip(1e-6), states


def intervals(descend: Descents, rows: Rows, best: Array, is_poor: Array) -> Intervals:
    """What a poor fit misses beyond its noise counts as a systematic error."""
    model = descend.model
    light = model.light(best)
    flux = rows.flux(light)
    variance = rows.means(flux * light)
    fisher, slopes = information(flux[:, None] * model.slopes(best), light, variance)
    covariance = inverse(fisher)
    influence = (covariance @ slopes) ** 2
    share = (influence * (rows.errors / variance)[:, None]).sum(axis=2) / (influence.sum(axis=2) + 1e-300)
    chi2 = ((rows.signal - flux * light) ** 2 / variance).sum(axis=1)
    scatter = np.where(is_poor, chi2 / max(model.channels - len(model.free) - 1, 1), 1).clip(1)
    widening = (1 + share * (model.excess - 1)) * scatter[:, None]
    least, columns = rows.costs(light), []
    for place, p in enumerate(model.free):
        path = np.zeros_like(best)
        path[:, model.free] = covariance[:, place] / covariance[:, place, [place]]
        path *= np.where(np.signbit(best[:, [p]]) & (p < 3), -1, 1)
        value = np.abs(best[:, p]) if p < 3 else best[:, p]
        # The other of this axis's l and centroid takes up room too.
        edge = 1 - np.abs(best[:, (p + 3) % 6])
        reach = 2 * np.sqrt(covariance[:, place, place] * widening[:, place])
        rise = _Rise(descend, rows, least, widening[:, place])
        below, is_open_below = _end(rise, best, p, -path, reach, value + edge * (p >= 3))
        above, is_open_above = _end(rise, best, p, path, reach, edge - value)
        # The range's edge does not bound the truth, so an end that meets it is taken from the other side.
        above = np.where(is_open_above, np.maximum(above.clip(max=3 * below), below), above)
        below = np.where(is_open_below & (p >= 3), np.maximum(below.clip(max=3 * above), above), below)
        low = (value - below).clip(0) if p < 3 else value - below
        columns.append((low, value + above, is_open_below & is_open_above))
    low, high, is_unbounded = (np.column_stack(part) for part in zip(*columns, strict=True))
    return Intervals(low, high, is_unbounded, (1 - (1 - share) / widening).clip(0, 1), widening.max(axis=1))


def _end(rise_at: _Rise, best: Array, p: int, path: Array, guess: Array, room: Array) -> tuple[Array, Array]:
    """How far parameter p can go along `path`, and whether it ran out of room first."""
    room = room.clip(1e-12)
    distance = np.minimum(guess.clip(1e-12, 0.1), room)
    rise = rise_at(np.arange(len(best)), (best + distance[:, None] * path).clip(-1, 1))[0]
    # Where the Fisher matrix holds, the others follow its path and need no fit.
    is_done = (np.abs(rise - INTERVAL_RISE) < _CLOSE_ENOUGH) & (distance == guess)
    power, is_open = np.full(len(best), 2.0), np.zeros(len(best), dtype=bool)
    inside, outside = np.zeros(len(best)), np.full(len(best), np.inf)
    states, before = best.copy(), np.full((2, len(best)), np.nan)
    for _ in range(20):
        if not len(left := np.flatnonzero(~is_done)):
            break
        trial, step = states[left], distance[left]
        trial[:, p] = best[left, p] + step * path[left, p]
        found, trial = rise_at(left, trial, p)
        rise[left], is_inside = found, found < INTERVAL_RISE
        inside[left[is_inside]], outside[left[~is_inside]] = step[is_inside], step[~is_inside]
        states[left[is_inside]] = trial[is_inside]
        # The rise is a local power law: linear with no counts in a channel, quartic at a fold.
        logs = np.log([step, found])
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = (logs[1] - before[1, left]) / (logs[0] - before[0, left])
        power[left], before[:, left] = np.where(np.isfinite(slope), slope, 2).clip(1, 6), logs
        is_open[left] = is_inside & (step >= room[left])
        is_done[left] = is_open[left] | (np.abs(found - INTERVAL_RISE) < _CLOSE_ENOUGH)
        new = np.minimum(step * ((INTERVAL_RISE / found) ** (1 / power[left])).clip(0.03, 4), room[left])
        is_bracketed = (inside[left] < new) & (new < outside[left])
        new = np.where(is_bracketed, new, (inside[left] + np.minimum(outside[left], room[left])) / 2)
        distance[left] = np.where(is_done[left], step, new)
    last = (INTERVAL_RISE / rise) ** (1 / np.where(is_open, 2, power))
    return np.where(is_done, distance * last, np.minimum(outside, room)), is_open
