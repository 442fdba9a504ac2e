"""95% intervals from the profile likelihood, which folds and dark channels bend far from a parabola."""

from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.counts.model import LARGEST_RATIO, RATIO, L, gram, imbalance, inverse, whitened
from qsr_lab.estimation.counts.rows import Rows, half_deviance
from qsr_lab.estimation.counts.search import Minimiser
from qsr_lab.estimation.fits import INTERVAL_RISE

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
class _Profile:
    """Of the parameter `held`, about each row's `best` state and its `means`."""

    minimise: Minimiser
    rows: Rows
    best: Array
    means: Array
    widening: Array
    held: int

    def rise(self, which: Array, states: Array) -> Array:
        """In cost, scaled so that the interval ends at INTERVAL_RISE."""
        rows, best = self.rows[which], self.means[which]
        means = rows.levels(self.minimise.model.light(states)).means
        rise = (half_deviance(rows.counts, means) - half_deviance(rows.counts, best)) / self.widening[which]
        return (rise * INTERVAL_RISE / _critical_rise(best, means)).clip(1e-6)

    def at(self, which: Array, states: Array, value: Array) -> tuple[Array, Array]:
        """The rise and the states with the held parameter at `value`, and the others fitted again."""
        trials = self._starts(which, states, value)
        if len(self.minimise.model.free) > 1:
            trials = [self.minimise(self.rows[which], trial, (self.held,))[0] for trial in trials]
        rises = np.array([self.rise(which, trial) for trial in trials])
        return rises.min(axis=0), np.array(trials)[rises.argmin(axis=0), np.arange(len(which))]

    def _starts(self, which: Array, states: Array, value: Array) -> list[Array]:
        model, held = self.minimise.model, self.held
        if held == RATIO:
            return [model.with_ratio(states, value).clip(-1, 1)]
        starts = [states]
        if held < 3 and model.ratio is None:
            # A fainter companion further off, on either side, gives the light the same width.
            best = self.best[which]
            balance = (1 - imbalance(best)[:, 0] ** 2) * (best[:, held] / (np.abs(value) + 1e-12)) ** 2
            log_ratio = 2 * np.arccosh(balance.clip(1e-9, 1) ** -0.5) / np.log(LARGEST_RATIO)
            starts += [model.with_ratio(best, sign * log_ratio.clip(max=1)) for sign in (1, -1)]
        moved = []
        for start in starts:
            trial = start.copy()
            trial[:, held] = value
            moved.append((model.with_l(start, trial[:, L]) if held < 3 else trial).clip(-1, 1))
        return moved


def intervals(minimise: Minimiser, rows: Rows, best: Array, is_poor: Array) -> Intervals:
    """What a poor fit misses beyond its noise counts as a systematic error."""
    model = minimise.model
    light = model.light(best)
    flux, _, means = rows.levels(light)
    slopes = whitened(flux[:, None] * model.slopes(best), light, means, rows.fits_background)
    covariance = inverse(gram(slopes))
    influence = (covariance @ slopes) ** 2
    share = (influence * (rows.errors / means)[:, None]).sum(axis=2) / (influence.sum(axis=2) + 1e-300)
    chi2 = ((rows.counts - means) ** 2 / means).sum(axis=1)
    scatter = np.where(is_poor, chi2 / max(model.channels - model.unknowns, 1), 1).clip(1)
    widening = (1 + share * (model.excess - 1)) * scatter[:, None]
    columns = []
    for place, p in enumerate(model.free):
        path = np.zeros_like(best)
        path[:, model.free] = covariance[:, place] / covariance[:, place, [place]]
        path *= np.where(np.signbit(best[:, [p]]) & (p < 3), -1, 1)
        value = np.abs(best[:, p]) if p < 3 else best[:, p]
        # The other of this axis's l and centroid takes up room too.
        edge = 1 - np.abs(best[:, (p + 3) % 6]) * (p < RATIO)
        reach = 2 * np.sqrt(np.abs(covariance[:, place, place]) * widening[:, place])
        profile = _Profile(minimise, rows, best, means, widening[:, place], int(p))
        below, is_open_below = _end(profile, -path, reach, value + edge * (p >= 3))
        above, is_open_above = _end(profile, path, reach, edge - value)
        if p < RATIO:
            # The range's edge does not bound the truth, so an end that meets it is taken from the other side.
            above = np.where(is_open_above, np.maximum(above.clip(max=3 * below), below), above)
            below = np.where(is_open_below & (p >= 3), np.maximum(below.clip(max=3 * above), above), below)
            high = np.where(is_open_above, np.maximum(value + above, edge), value + above)
            low = (value - below).clip(0) if p < 3 else value - below
        else:
            low, high = np.where(is_open_below, -1, value - below), np.where(is_open_above, 1, value + above)
        columns.append((low, high, is_open_below & is_open_above))
    low, high, is_unbounded = (np.column_stack(part) for part in zip(*columns, strict=True))
    return Intervals(low, high, is_unbounded, (1 - (1 - share) / widening).clip(0, 1), widening.max(axis=1))


def _critical_rise(best: Array, means: Array) -> Array:
    """The rise at which an interval ends at `means`. With few counts it is not the usual 2.

    The exponent is that of the rise's local power law in the counts' mean: 1 above no counts, 2 for many, and
    more below a few. For one Poisson count this gives about the ends of Feldman and Cousins (Phys. Rev. D 57,
    3873, 1998), and holds a mean from 0.1 to 30 in at least 93.5% of cases, where a rise of 2 can hold 85%.
    """
    change = means / best - 1
    pearson, divergence = (best * change**2 / (1 + change)), best * (change - np.log1p(change))
    exponent = ((pearson.sum(axis=1) + 2e-9) / (divergence.sum(axis=1) + 1e-9)).clip(1)
    below = 0.45 * np.minimum(exponent - 2, 1) * np.minimum(5 / exponent, 1) ** 2
    return INTERVAL_RISE + np.where(exponent < 2, 1.25 * (2 - exponent) ** 2, -below)


def _end(profile: _Profile, path: Array, guess: Array, room: Array) -> tuple[Array, Array]:
    """How far the parameter can go along `path`, and whether it ran out of room first."""
    best, p, room = profile.best, profile.held, room.clip(1e-12)
    distance = np.minimum(guess.clip(1e-12, 0.1), room)
    rise = profile.rise(np.arange(len(best)), (best + distance[:, None] * path).clip(-1, 1))
    # Where the Fisher matrix holds, the others follow its path and need no fit.
    is_done = (np.abs(rise - INTERVAL_RISE) < _CLOSE_ENOUGH) & (distance == guess)
    power, is_open = np.full(len(best), 2.0), np.zeros(len(best), dtype=bool)
    inside, outside = np.zeros(len(best)), np.full(len(best), np.inf)
    states, before = best.copy(), np.full((2, len(best)), np.nan)
    for _ in range(20):
        if not len(left := np.flatnonzero(~is_done)):
            break
        step = distance[left]
        found, trial = profile.at(left, states[left], best[left, p] + step * path[left, p])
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
