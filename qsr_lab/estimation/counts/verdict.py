"""From a row's minima to its estimate, its interval and its status."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.counts.departures import Departure, Residuals
from qsr_lab.estimation.counts.model import CENTROID, LARGEST_RATIO, RATIO, STATE_SIZE, L, Model
from qsr_lab.estimation.counts.profile import Intervals, intervals
from qsr_lab.estimation.counts.rows import Rows
from qsr_lab.estimation.counts.search import Minima, Minimiser
from qsr_lab.estimation.fits import INTERVAL_RISE, SIGN_RISE
from qsr_lab.estimation.kernel.descents import SMALLEST_L

_SURE_RATIO = 2.0
"""The most by which the ends of a ratio's interval may differ, as a factor."""


@dataclass(frozen=True, eq=False)
class Verdicts:
    """The first six are (n, free), in the box's coordinates. An l counts by its size."""

    values: Array
    low: Array
    high: Array
    sigma: Array
    systematic: Array
    signs: Array
    """Of each l: 1, -1, or 0 if it is not settled."""
    best: Array
    """(n, 7)."""
    status: Array
    photons: Array
    pedestal: Array
    misfit: Array
    widening: Array
    imbalance: Array
    """As `Residuals.imbalance` has it, unless the ratio is fitted."""
    sigma_imbalance: Array

    @classmethod
    def none(cls, free: int) -> Self:
        tables = [*[np.empty((0, free))] * 6, np.empty((0, STATE_SIZE)), np.empty(0, str)]
        return cls(*tables, *[np.empty(0)] * (len(fields(cls)) - len(tables)))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


def judge(minimise: Minimiser, rows: Rows, found: Minima) -> Verdicts:
    model = minimise.model
    found = _aligned(model, found)
    chosen, rise = _choose(model, found)
    best, misfit = found.states[chosen], found.misfits[chosen]
    local = rows.at(model, best)
    ends = intervals(minimise, local, best, misfit > 1)
    values, others, row = _sizes(best)[:, model.free], _sizes(found.states)[:, model.free], found.row
    is_l, is_length = model.free < 3, model.free < RATIO

    # The response's own noise can favour one of two states that it cannot tell apart.
    rise, doubt = rise / ends.widening[row], (found.sigma_costs[chosen] / np.sqrt(ends.widening))[row]
    limit = np.where(model.covers(found.states), SIGN_RISE, SIGN_RISE / 2) + 3 * doubt
    is_rival = (rise < limit) & model.in_box(found.states)
    is_apart, margins = _apart(model, ends, values, others, row, rise)
    is_twin = is_rival & is_apart[:, is_l if model.count == 2 else is_length].any(axis=1)
    # A twin in the centroid or the ratio alone leaves l as it is, and only widens their own intervals.
    is_close = is_rival & ~is_twin & ((rise < INTERVAL_RISE + doubt) | is_apart.any(axis=1))
    low, high = ends.low.copy(), ends.high.copy()
    _include(low, high, row[is_close], (others - margins)[is_close], (others + margins)[is_close])
    # At the scan's edge a centroid has no room to move, and a poor fit is wide for another reason.
    is_unmeasured = ends.is_unbounded & (ends.high - ends.low > 0.3) & (misfit <= 1)[:, None] & is_length
    low = np.where(is_unmeasured, np.where(is_l, 0, -1), np.where(is_l, low * (low > SMALLEST_L), low))
    # If a fitted ratio stops at its limit, the companion may be fainter still, and further off.
    is_at_limit = (np.abs(best[:, RATIO]) > 0.999) & (model.ratio is None)
    high = np.where(is_unmeasured | np.outer(is_at_limit, is_l), 1, high)
    sigma, systematic = _uncertainties(model, values, low, high, ends.scan_share)
    if is_twin.any():
        _include(low, high, *_own_intervals(minimise, rows, found[is_twin]))
    low = np.where(is_l, low.clip(0), low)

    residuals, nowhere = Residuals(model, local, best), np.zeros(len(rows), dtype=bool)
    unequal = Departure(np.zeros(len(rows)), np.full(len(rows), np.inf), nowhere)
    if model.count == 2 and model.ratio is not None:
        unequal = residuals.imbalance()
    is_unsure = nowhere if model.ratio else _is_open(low[:, -1], high[:, -1])
    is_dim = is_unmeasured.any(axis=1)
    reasons = {
        "out_of_range": ~model.covers(best) & ~is_dim & ~np.isnan(misfit),
        "off_axis": residuals.is_off_axis(),
        "ratio_changed" if model.is_oriented else "unequal_pair": unequal.is_clear,
        "poor_fit": ~(misfit <= 1),
        "ratio_unsure": is_unsure,
        "low_light": is_dim,
        "ambiguous": np.isin(np.arange(len(rows)), row[is_twin]),
    }
    signs, is_turned = _signs(model, best, values / (sigma + systematic + 1e-300), found[is_rival])
    if model.ratio is None:
        turned = np.array([values[:, -1], low[:, -1], high[:, -1]]).clip(-1, 1)
        values[:, -1], low[:, -1], high[:, -1] = np.where(is_turned, -turned[[0, 2, 1]], turned)
    light = model.light(best)
    flux, pedestal, _ = local.levels(light)
    return Verdicts(
        values,
        low,
        high,
        sigma,
        systematic,
        signs * (low > 0),
        best,
        np.select(list(reasons.values()), list(reasons), "ok"),
        (flux * light).sum(axis=1),
        pedestal[:, 0],
        misfit,
        ends.widening,
        unequal.size,
        unequal.sigma,
    )


def _is_open(low: Array, high: Array) -> Array:
    """Whether the interval of a ratio's logarithm is wide, or runs into its limits."""
    return (LARGEST_RATIO ** (high - low) > _SURE_RATIO) | (np.maximum(-low, high) > 0.999)


def _aligned(model: Model, found: Minima) -> Minima:
    """(l, ρ) and (-l, 1/ρ) are one pair. Each minimum takes the form that points as its row's best does."""
    if model.ratio is not None:
        return found
    states = found.states.copy()
    is_opposed = (states[:, L] * found.best[found.row, L]).sum(axis=1) < 0
    states[is_opposed] *= [-1, -1, -1, 1, 1, 1, -1]
    return replace(found, states=states)


def _choose(model: Model, found: Minima) -> tuple[Array, Array]:
    """Each row's estimate, and how much less likely each minimum is."""
    first = found.least(found.scores)[found.row]
    with np.errstate(invalid="ignore"):
        rise = np.nan_to_num(found.scores - found.scores[first])
        # Where the response is poorly known, that alone does not rule a covered state out.
        plain = np.nan_to_num(found.costs - found.costs[first])
    is_covered = model.covers(found.states)
    # Of states that fit equally well, take the closest pair, near the middle and on its positive side.
    sizes = _sizes(found.states)
    tie_break = (sizes[:, L] ** 2).sum(axis=1) + 2 * ((sizes[:, CENTROID] - 0.01) ** 2).sum(axis=1)
    if model.ratio != 1:
        tie_break = np.where(np.arange(len(rise)) == first, 0, rise + 1)
    # A descent that stops at zero, where l would change its sign, has found no minimum of its own.
    is_stopped = ((sizes[:, L] == 0) & (sizes[first, L] > 0)).any(axis=1)
    is_other = ~is_stopped & (np.abs(sizes - sizes[first]).max(axis=1) > 0.01)
    is_equal = (np.arange(len(rise)) == first) | (is_other & is_covered & (rise < INTERVAL_RISE))
    chosen = found.least(np.where(is_equal, tie_break + 100 * ~is_covered, np.inf))
    return chosen, np.where(is_covered, np.minimum(rise, plain), rise)


def _sizes(states: Array) -> Array:
    sizes = np.abs(states[:, L])
    return np.hstack([sizes * (sizes > SMALLEST_L), states[:, 3:]])


def _apart(
    model: Model, ends: Intervals, values: Array, others: Array, row: Array, rise: Array
) -> tuple[Array, Array]:
    """Whether each minimum lies outside the best one's valley, and its own margin: both (minima, free)."""
    widths = np.where(others > values[row], (ends.high - values)[row], (values - ends.low)[row])
    valley = 1.5 * np.sqrt(np.maximum(rise, INTERVAL_RISE) / INTERVAL_RISE)[:, None] * widths
    # Towards zero the likelihood falls with l², and so half as fast as its width at l suggests.
    valley *= np.where((model.free < 3) & (others < values[row]), 2, 1)
    distance = np.abs(others - values[row])
    return distance > valley + SMALLEST_L, widths * (distance > widths / 2)


def _own_intervals(minimise: Minimiser, rows: Rows, twins: Minima) -> tuple[Array, Array, Array]:
    """Each distinct twin's row and ends. A twin's interval may be far wider than the best's."""
    twins = twins[np.unique(np.column_stack([twins.row, _sizes(twins.states).round(2)]), True, axis=0)[1]]
    ends = intervals(
        minimise, rows[twins.row].at(minimise.model, twins.states), twins.states, twins.misfits > 1
    )
    return twins.row, ends.low, ends.high


def _include(low: Array, high: Array, row: Array, other_low: Array, other_high: Array) -> None:
    np.minimum.at(low, row, other_low)
    np.maximum.at(high, row, other_high)


def _uncertainties(model: Model, values: Array, low: Array, high: Array, share: Array) -> tuple[Array, Array]:
    """Splits the interval between the row's noise and the response's: for l in l², which counts follow."""
    half, kept = np.maximum(high - values, values - low) / 2, np.sqrt(1 - share)
    above, below = high**2 - values**2, values**2 - low**2

    def size(change: Array) -> Array:
        return np.abs(np.sqrt((values**2 + change).clip(0)) - values)

    # l ± σ holds the 68% interval, which lies half way out in l², and l ± 2σ the 95% interval.
    inward = np.where(low > 0, below, np.maximum(above, below))
    sigma = np.max(
        [size(kept * above / 2), size(-kept * inward / 2), size(kept * above) / 2, size(-kept * below) / 2],
        axis=0,
    )
    is_l = model.free < 3
    systematic = np.where(is_l, size(np.sqrt(share) * above / 2), np.sqrt(share) * half)
    return np.where(is_l, sigma, kept * half), systematic


def _signs(model: Model, best: Array, clearance: Array, rivals: Minima) -> tuple[Array, Array]:
    """The signs, and whether they are those of -l.

    Unless a ratio is stated, l and -l are one pair, and the first axis that is clear of zero is positive.
    """
    reference = model.free[np.where(model.free < 3, clearance.clip(max=8), -1).argmax(axis=1)]

    def turn(states: Array, axis: Array) -> Array:
        return np.where(model.is_oriented, 1, np.sign(states[np.arange(len(states)), axis]))[:, None]

    signs = np.sign(best[:, model.free]) * turn(best, reference)
    theirs = np.sign(rivals.states[:, model.free]) * turn(rivals.states, reference[rivals.row])
    row, axis = np.nonzero(theirs != signs[rivals.row])
    signs[rivals.row[row], axis] = 0
    return signs, turn(best, reference)[:, 0] < 0
