"""From a row's minima to its estimate, its interval and its status."""

from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.intervals import INTERVAL_RISE
from qsr_lab.estimation.kernel.search import SIGN_RISE
from qsr_lab.estimation.scans.descents import SMALLEST_L, Rows
from qsr_lab.estimation.scans.model import CENTROID, L, Model
from qsr_lab.estimation.scans.profile import intervals
from qsr_lab.estimation.scans.search import Minima, Search


@dataclass(frozen=True, eq=False)
class Verdicts:
    """The first six are (n, free), in the box's coordinates. An l counts by its size."""

    values: Array
    low: Array
    high: Array
    sigma: Array
    systematic: Array
    signs: Array
    """Of each l against the clearest: 1, -1, or 0 if it is not settled."""
    status: Array
    photons: Array
    misfit: Array


def judge(search: Search, rows: Rows) -> Verdicts:
    model, found = search.model, search(rows)
    chosen, rise = _choose(model, found)
    best, misfit = found.states[chosen], found.misfits[chosen]
    local = rows.at(model, best)
    ends = intervals(search.descend, local, best, misfit > 1)
    values, others = _sizes(best)[:, model.free], _sizes(found.states)[:, model.free]
    low, high, row = ends.low.copy(), ends.high.copy(), found.row

    # The response's own noise can favour one of two states that the sorter cannot tell apart.
    rise, luck = rise / ends.widening[row], (found.luck[chosen] / np.sqrt(ends.widening))[row]
    limit = np.where(model.covers(found.states), SIGN_RISE, SIGN_RISE / 2) + 3 * luck
    is_rival = (rise < limit) & model.in_box(found.states)
    widths = np.where(others > values[row], (high - values)[row], (values - low)[row])
    valley = 1.5 * np.sqrt(np.maximum(rise, INTERVAL_RISE) / INTERVAL_RISE)[:, None] * widths
    apart = np.abs(others - values[row])
    # Towards zero the likelihood falls with l², and so half as fast as its width at l suggests.
    valley *= np.where((model.free < 3) & (others < values[row]), 2, 1)
    is_twin = is_rival & (apart > valley + SMALLEST_L).any(axis=1)
    is_close = is_rival & ~is_twin & (rise < INTERVAL_RISE + luck)
    _include(low, high, row[is_close], others[is_close], (widths * (apart > widths / 2))[is_close])
    low = np.where(model.free < 3, low * (low > SMALLEST_L), low)
    sigma, systematic = _uncertainties(model, values, low, high, ends.scan_share)
    _include(low, high, row[is_twin], others[is_twin], (high - low)[row[is_twin]] / 2)
    low = np.where(model.free < 3, low.clip(0), low)

    # At the scan's edge a centroid has no room to move, and a poor fit is wide for another reason.
    is_unbounded = (ends.is_unbounded & (ends.high - ends.low > 0.3)).any(axis=1) & (misfit <= 1)
    reasons = {
        "low_light": np.isnan(misfit) | is_unbounded,
        "out_of_range": ~model.covers(best),
        "poor_fit": misfit > 1,
        "ambiguous": np.isin(np.arange(len(rows)), row[is_twin]),
    }
    status = np.select(list(reasons.values()), list(reasons), "ok")
    signs = _signs(model, best, values / (sigma + systematic + 1e-300), found[is_rival]) * (low > 0)
    light = model.light(best)
    photons = (local.flux(light) * light).sum(axis=1)
    return Verdicts(values, low, high, sigma, systematic, signs, status, photons, misfit)


def _choose(model: Model, found: Minima) -> tuple[Array, Array]:
    """Each row's estimate, and how much less likely each minimum is."""
    first = found.least(found.scores)[found.row]
    with np.errstate(invalid="ignore"):
        rise = np.nan_to_num(found.scores - found.scores[first])
        # Where the response is vague, that alone does not rule a covered state out.
        plain = np.nan_to_num(found.costs - found.costs[first])
    is_covered = model.covers(found.states)
    # Of states that fit equally well, take the closest pair, near the middle and on its positive side.
    sizes = _sizes(found.states)
    taste = (sizes[:, L] ** 2).sum(axis=1) + 2 * ((sizes[:, CENTROID] - 0.01) ** 2).sum(axis=1)
    # A descent that stops at zero, where l would change its sign, has found no minimum of its own.
    is_stopped = ((sizes[:, L] == 0) & (sizes[first, L] > 0)).any(axis=1)
    is_other = ~is_stopped & (np.abs(sizes - sizes[first]).max(axis=1) > 0.01)
    is_equal = (np.arange(len(rise)) == first) | (is_other & is_covered & (rise < INTERVAL_RISE))
    chosen = found.least(np.where(is_equal, taste + 100 * ~is_covered, np.inf))
    return chosen, np.where(is_covered, np.minimum(rise, plain), rise)


def _sizes(states: Array) -> Array:
    sizes = np.abs(states[:, L])
    return np.hstack([sizes * (sizes > SMALLEST_L), states[:, CENTROID]])


def _include(low: Array, high: Array, row: Array, values: Array, margins: Array) -> None:
    np.minimum.at(low, row, values - margins)
    np.maximum.at(high, row, values + margins)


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


def _signs(model: Model, best: Array, clearance: Array, rivals: Minima) -> Array:
    """l and -l are one pair, so signs are counted from the first axis that is clear of zero."""
    reference = model.free[np.where(model.free < 3, clearance.clip(max=8), -1).argmax(axis=1)]

    def relative(states: Array, axis: Array) -> Array:
        return np.sign(states[:, model.free]) * np.sign(states[np.arange(len(states)), axis])[:, None]

    signs = relative(best, reference)
    row, axis = np.nonzero(relative(rivals.states, reference[rivals.row]) != signs[rivals.row])
    signs[rivals.row[row], axis] = 0
    return signs
