"""Compiled: σ, intervals and signs of the best fit."""

import math
from typing import Any

from qsr_lab.estimation.fits import CLEAR_OF_ZERO, DIM_PHOTONS, INTERVAL_RISE, SIGN_RISE
from qsr_lab.estimation.kernel.basis import midpoint, signed_l
from qsr_lab.estimation.kernel.best_fit import is_beyond_reach
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.profiles import separation_end
from qsr_lab.estimation.kernel.slots import CX, SHARE, SIZE, Problem, Work
from qsr_lab.estimation.statuses import LOW_LIGHT, OK, SIGN_UNSURE


@inner
def _end(problem: Problem, work: Work, axis: int, direction: float) -> float:
    """Of the interval in s. It covers every minimum that fits about as well as the best."""
    s, spread = work.minima[work.best, axis], math.sqrt(work.covariance[axis, axis])
    end, origin, bound = s, work.best, work.high[axis] if direction > 0 else work.low[axis]
    reached = -math.inf
    for _ in range(2):
        own = work.minima[origin, axis]
        # Beside the floor, terms that are odd in l make the Fisher matrix promise far too much.
        if s > CLEAR_OF_ZERO * spread and s > 100 * work.low[axis] and origin == work.best:
            end = math.sqrt(s) + direction * spread / math.sqrt(s)
            end *= end
        # With many values, a bound that is within a σ is not worth a fit.
        elif direction * (bound - own) < spread and len(problem.expand):
            end = bound
        else:
            end = separation_end(problem, work, origin, axis, direction)
        # A rival beyond that end has an interval of its own.
        farthest = end
        for rival in range(work.found):
            place, excess = work.minima[rival, axis], work.costs[rival] - work.costs[work.best]
            if excess < INTERVAL_RISE and direction * (place - farthest) > 0:
                origin, farthest = rival, place
            # In a dim frame, one within the interval may well reach beyond it.
            if excess < INTERVAL_RISE and work.light < DIM_PHOTONS and len(problem.expand) and own == s:
                reached = max(
                    reached, direction * (place + (end - s) * math.sqrt(1 - excess / INTERVAL_RISE))
                )
        if farthest == end:
            break
        end = farthest
    return direction * max(direction * end, min(reached, direction * bound))


@inner
def describe_separation(problem: Problem, work: Work, out: Any) -> None:
    """An axis that the frame does not measure gets its whole range, and one that is held reads 0."""
    theta = work.minima[work.best]
    for axis in range(3):
        s, floor, ceiling = theta[axis], work.low[axis], work.high[axis]
        below, above = floor, ceiling
        if s < ceiling and not is_beyond_reach(work, theta, work.octants[work.best], axis):
            for side in range(2):
                below, above = above, _end(problem, work, axis, 2.0 * side - 1)
        reaches_zero = below <= floor + 1e-9 * s
        if ceiling > 0 and reaches_zero and above >= ceiling * (1 - 1e-9):
            out.status = LOW_LIGHT
        l, lower, upper = math.sqrt(s), 0.0 if reaches_zero else math.sqrt(below), math.sqrt(above)
        sigma = 0.0
        if not (s > CLEAR_OF_ZERO * math.sqrt(work.covariance[axis, axis]) and s > 100 * floor):
            # l ± σ must hold the 68% interval, which lies half way out in s.
            inner_low = math.sqrt(max(s - (max(above - s, s) if reaches_zero else s - below) / 2, 0.0))
            sigma = max(math.sqrt((s + above) / 2) - l, l - inner_low)
        l, reach = 0.0 if s <= floor else l, problem.reach[axis]
        # And l ± 2σ must hold the 95% interval.
        out.sigma[axis] = reach * max(sigma, max(upper - l, l - lower) / 2)
        out.l[axis], out.low[axis], out.high[axis] = reach * l, reach * lower, reach * upper
        out.extent[axis] = reach * upper


@inner
def describe_centroid(problem: Problem, work: Work, out: Any) -> None:
    """Of the midpoint, which unequal sources show less well than their light's centre."""
    theta, octant, covariance = work.minima[work.best], work.octants[work.best], work.covariance
    for axis in range(3):
        c, reach, low, high = CX + axis, problem.reach[axis], work.low[CX + axis], work.high[CX + axis]
        if not high > low:
            continue
        l, imbalance = signed_l(theta, octant, axis), 1 - 2 * theta[SHARE]
        scale = math.sqrt(max(theta[axis], math.sqrt(covariance[axis, axis])))
        by_s, by_share = -imbalance * math.copysign(0.5, l) / scale if l else 0.0, 2 * l
        variance = covariance[c, c] + by_s * (2 * covariance[c, axis] + by_s * covariance[axis, axis])
        mixed = covariance[SHARE, c] + by_s * covariance[SHARE, axis]
        sigma = math.sqrt(abs(variance + by_share * (2 * mixed + by_share * covariance[SHARE, SHARE])))
        if l:
            sigma = max(sigma, abs(imbalance) * out.sigma[axis] / reach - math.sqrt(covariance[c, c]))
        middle = midpoint(work, theta, octant, axis)
        for rival in range(work.found):
            if work.costs[rival] < work.costs[work.best] + INTERVAL_RISE:
                sigma = max(
                    sigma, abs(midpoint(work, work.minima[rival], work.octants[rival], axis) - middle) / 2
                )
        is_unmeasured = problem.active[0] >= CX and not 4 * sigma < high - low
        if is_unmeasured or not low < theta[c] < high:
            sigma, out.status = max(sigma, max(high - theta[c], theta[c] - low) / 2), LOW_LIGHT
        out.centroid[axis], out.sigma_centroid[axis] = out.best_centroid[axis], reach * sigma


@inner
def describe_size(work: Work, out: Any) -> None:
    """The counts follow size², so near zero σ is widened until size ± 2σ holds the 95% interval."""
    out.size = out.best_size
    if work.high[SIZE] > work.low[SIZE]:
        size, best = out.best_size, work.minima[work.best, SIZE]
        spread = max(math.sqrt(work.covariance[SIZE, SIZE]), work.size_change / 2)
        for rival in range(work.found):
            if work.costs[rival] < work.costs[work.best] + INTERVAL_RISE:
                spread = max(spread, abs(work.minima[rival, SIZE] - best) / 2)
        if best >= work.high[SIZE]:
            spread, out.status = work.high[SIZE] - work.low[SIZE], LOW_LIGHT
        lowest = math.sqrt(max(size * size - 2 * spread, 0.0))
        out.sigma_size = max(math.sqrt(size * size + spread) - size, (size - lowest) / 2)


@inner
def add_systematic(problem: Problem, work: Work, out: Any) -> None:
    """Widens each interval in l², so that it reaches zero when it should."""
    size, terms, own = 0.0, problem.systematic, problem.response_size * problem.response_size
    added = work.minima[work.best, SIZE]
    for axis in range(3):
        size += problem.axis_weights[axis] * out.best_l[axis] * out.best_l[axis]
    for axis in range(3):
        floor, linear, quadratic = terms[0, axis], terms[1, axis], terms[2, axis] * size
        s = out.l[axis] * out.l[axis]
        shape = problem.shape_error[axis] * added * (added + 2 * own)
        variance = floor * floor + linear * linear * s + quadratic * quadratic + shape * shape
        variance *= work.high[axis] > 0
        if variance >= 0:
            below, above = s - out.low[axis] * out.low[axis], out.high[axis] * out.high[axis] - s
            out.systematic[axis] = math.sqrt(s + math.sqrt(variance)) - out.l[axis]
            out.low[axis] = math.sqrt(max(s - math.sqrt(below * below + 4 * variance), 0.0))
            out.high[axis] = math.sqrt(s + math.sqrt(above * above + 4 * variance))


@inner
def apply_signs(problem: Problem, work: Work, out: Any) -> None:
    """Make the first component that is clear of zero positive, and give the others their signs.

    With a stated ratio other than 1, l points to a known one of the sources, and needs no convention.
    """
    reference, octant = problem.active[0], work.octants[work.best]
    for axis in range(reference + 1, 3):
        clearance = out.l[reference] / out.sigma[reference]
        if clearance < 1.5 * CLEAR_OF_ZERO and out.l[axis] > clearance * out.sigma[axis]:
            reference = axis
    if problem.is_relative and octant >> reference & 1:
        out.sigma_ratio /= out.ratio * out.ratio
        out.ratio, out.ratio_low, out.ratio_high = 1 / out.ratio, 1 / out.ratio_high, 1 / out.ratio_low
    if not problem.reports_signs:
        return
    open_flips = problem.blind_flips
    for rival in range(work.found):
        if work.costs[rival] < work.costs[work.best] + SIGN_RISE:
            open_flips |= 1 << (work.octants[rival] ^ octant)
    for axis in range(3):
        if not work.high[axis] > 0:
            continue
        is_negative = (octant >> axis ^ (octant >> reference) * problem.is_relative) & 1
        is_settled = out.low[axis] > 0
        for flip in range(1, 8):
            if (flip >> axis ^ (flip >> reference) * problem.is_relative) & open_flips >> flip & 1:
                is_settled = False
        out.settled[axis] = 1 - 2 * is_negative if is_settled else 0
        if not is_settled:
            if out.low[axis] > 0 and out.status == OK:
                out.status = SIGN_UNSURE
            out.low[axis] = -out.high[axis]
        if is_negative:
            out.l[axis], out.low[axis], out.high[axis] = -out.l[axis], -out.high[axis], -out.low[axis]
