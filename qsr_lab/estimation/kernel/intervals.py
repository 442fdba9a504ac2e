"""Compiled: σ, intervals and signs of the best fit."""

import math
from typing import Any

import numpy as np

from qsr_lab.estimation.fits import SIGNS
from qsr_lab.estimation.kernel.compiling import inlined, pasted
from qsr_lab.estimation.kernel.descent import descend
from qsr_lab.estimation.kernel.search import SIGN_RISE, fill_covariance
from qsr_lab.estimation.kernel.slots import CX, PARAMETERS, SHARE, Problem, Work
from qsr_lab.estimation.statuses import LOW_LIGHT, SIGN_UNSURE

INTERVAL_RISE = 2.0
"""The fall in log-likelihood at the ends of a 95% (two σ) interval."""
CLEAR_OF_ZERO = 5.0
"""Beyond this many σ in s, the Fisher matrix describes the likelihood well."""
_SHARE_PINNED: Any = np.int64(SHARE)
_WELL_KNOWN_RATIO = 0.1
"""Below this relative σ, the same holds for the brightness ratio."""


@pasted
def _profile_end(problem: Problem, work: Work, octant: int, axis: int, direction: float) -> float:
    """The s at which the profile likelihood along `axis` has fallen by INTERVAL_RISE, or its bound."""
    # The other parameters follow along that axis's column of the covariance.
    theta, best, path = work.theta, work.fits[octant], work.covariance[axis]
    room = abs((work.high[axis] if direction > 0 else work.low[axis]) - best[axis])
    if room <= 0:
        return best[axis]
    distance = min(max(2 * math.sqrt(path[axis]), 1e-9), room)
    inside, outside, tolerance = 0.0, math.inf, max(problem.tolerance, 0.02)
    for _ in range(30):
        for p in range(PARAMETERS):
            theta[p] = best[p] + direction * distance * path[p] / path[axis]
            if p < CX and p != axis:
                theta[p] = max(theta[p], 0.5 * best[p])
        rise = descend(problem, work, theta, octant, axis, tolerance, math.inf) - work.costs[octant]
        if rise < INTERVAL_RISE:
            inside = distance
        else:
            outside = distance
        if inside >= room:
            break
        slope = work.gradient[axis]
        for p in work.active:
            slope += work.fisher[axis, p] * work.step[p]
        # The rise is a local power law: linear with no counts in a channel, quadratic with many.
        power = min(max(direction * slope * distance / rise, 0.5), 8.0) if rise > 1e-6 else 1.0
        distance = min(distance * min(INTERVAL_RISE / max(rise, 1e-6), 1e3) ** (1 / power), room)
        if abs(rise - INTERVAL_RISE) < 0.4:
            break
        if not inside < distance < outside:
            distance = (inside + outside) / 2
    return best[axis] + direction * distance


@pasted
def _ratio_end(problem: Problem, work: Work, octant: int, distance: float) -> float:
    """Where the ratio's profile likelihood has fallen by INTERVAL_RISE. `distance` in ln ρ is tried first."""
    theta, best = work.theta, work.fits[octant]
    share = best[SHARE]
    bound = work.high[SHARE] if distance > 0 else work.low[SHARE]
    room = math.log(bound / (1 - bound) * (1 - share) / share)
    for _ in range(8):
        distance = room if abs(distance) > abs(room) else distance
        for p in range(PARAMETERS):
            theta[p] = best[p]
        other = theta[SHARE] = 1 / (1 + math.exp(-distance) * (1 - share) / share)
        # The valley of the likelihood keeps the light's centre and width.
        for axis in range(3):
            if work.high[CX + axis] > work.low[CX + axis]:
                theta[axis] *= share * (1 - share) / (other * (1 - other))
                moved = (1 - 2 * share) * math.sqrt(best[axis]) - (1 - 2 * other) * math.sqrt(theta[axis])
                theta[CX + axis] += SIGNS[octant, axis] * moved
        rise = descend(problem, work, theta, octant, _SHARE_PINNED, 0.1, math.inf) - work.costs[octant]
        if rise < INTERVAL_RISE and distance == room:
            break
        distance *= min(math.sqrt(INTERVAL_RISE / max(rise, 1e-9)), 3.0)
        if 0.75 * INTERVAL_RISE < rise < 2 * INTERVAL_RISE:
            break
    return share / (1 - share) * math.exp(room if abs(distance) > abs(room) else distance)


@pasted
def describe_ratio(problem: Problem, work: Work, best: int, out: Any) -> None:
    """A ratio that is poorly known is then held, so that the intervals of l are for that ratio alone."""
    share = work.fits[best, SHARE]
    spread = math.sqrt(work.covariance[SHARE, SHARE]) / (share * (1 - share))
    if spread < _WELL_KNOWN_RATIO and work.low[SHARE] < share < work.high[SHARE]:
        out.sigma_ratio = out.ratio * spread
        return
    out.ratio_low = _ratio_end(problem, work, best, -min(2 * spread, 1.0))
    out.ratio_high = _ratio_end(problem, work, best, min(2 * spread, 1.0))
    out.sigma_ratio = max(out.ratio_high - out.ratio, out.ratio - out.ratio_low) / 2
    work.low[SHARE] = work.high[SHARE] = share
    descend(problem, work, work.fits[best], best, _SHARE_PINNED, problem.tolerance, math.inf)
    fill_covariance(work, _SHARE_PINNED)


@pasted
def describe_separation(problem: Problem, work: Work, best: int, out: Any) -> None:
    theta, cost = work.fits[best], work.costs[best]
    for axis in range(3):
        if not work.high[axis] > 0:
            continue
        s, spread = theta[axis], math.sqrt(work.covariance[axis, axis])
        l = math.sqrt(s)
        sigma = spread / (2 * l)
        lower, upper = l - 2 * sigma, l + 2 * sigma
        # Beside the floor, terms that are odd in l make the Fisher matrix promise far too much.
        if not (s > CLEAR_OF_ZERO * spread and s > 100 * work.low[axis]):
            floor, ceiling = work.low[axis], work.high[axis]
            above = _profile_end(problem, work, best, axis, 1.0)
            below = _profile_end(problem, work, best, axis, -1.0)
            reaches_zero = below <= floor + 1e-9 * s
            lower, upper = 0.0 if reaches_zero else math.sqrt(below), math.sqrt(above)
            # l ± σ must hold the 68% interval, which lies half way out in s.
            inner_low = math.sqrt(max(s - (max(above - s, s) if reaches_zero else s - below) / 2, 0.0))
            sigma = max(math.sqrt((s + above) / 2) - l, l - inner_low)
            if reaches_zero and above >= ceiling * (1 - 1e-9):
                out.status = LOW_LIGHT
            l = 0.0 if s <= floor else l
        for rival in problem.octants:
            if rival != best and work.costs[rival] < cost + INTERVAL_RISE:
                lower = min(lower, math.sqrt(work.fits[rival, axis]))
                upper = max(upper, math.sqrt(work.fits[rival, axis]))
        reach = problem.axes[axis].reach
        # And l ± 2σ must hold the 95% interval.
        out.sigma[axis] = reach * max(sigma, (upper - l) / 2, (l - lower) / 2)
        out.l[axis], out.low[axis], out.high[axis] = reach * l, reach * lower, reach * upper
        out.extent[axis] = reach * upper


@inlined
def describe_centroid(problem: Problem, work: Work, best: int, out: Any) -> None:
    is_alone = work.active[0] >= CX
    for axis in range(3):
        c, reach = CX + axis, problem.axes[axis].reach
        if work.high[c] > work.low[c]:
            sigma = math.sqrt(work.covariance[c, c])
            for rival in problem.octants:
                if work.costs[rival] < work.costs[best] + INTERVAL_RISE:
                    sigma = max(sigma, abs(work.fits[rival, c] - work.fits[best, c]) / 2)
            out.centroid[axis], out.sigma_centroid[axis] = out.best_centroid[axis], reach * sigma
            if is_alone and not 2 * sigma < work.high[c] - work.low[c]:
                out.status = LOW_LIGHT


@inlined
def add_systematic(problem: Problem, out: Any) -> None:
    """Widens each interval in l², so that it reaches zero when it should."""
    size = 0.0
    for axis in range(3):
        size += problem.axes[axis].weight * out.best_l[axis] ** 2
    for axis in range(3):
        terms, s = problem.axes[axis], out.l[axis] ** 2
        variance = terms.floor**2 + terms.linear**2 * s + (terms.quadratic * size) ** 2
        if variance >= 0:
            out.systematic[axis] = math.sqrt(s + math.sqrt(variance)) - out.l[axis]
            out.low[axis] = math.sqrt(max(s - math.sqrt((s - out.low[axis] ** 2) ** 2 + 4 * variance), 0.0))
            out.high[axis] = math.sqrt(s + math.sqrt((out.high[axis] ** 2 - s) ** 2 + 4 * variance))


@inlined
def apply_signs(problem: Problem, work: Work, best: int, out: Any) -> None:
    """Make the first component that is clear of zero positive, and give the others their signs.

    With a stated ratio other than 1, l points to a known one of the sources, and needs no convention.
    """
    reference = work.active[0]
    for axis in range(reference + 1, 3):
        clearance = out.l[reference] / out.sigma[reference]
        if clearance < 1.5 * CLEAR_OF_ZERO and out.l[axis] / out.sigma[axis] > clearance:
            reference = axis
    is_relative = problem.blind_flips >> 7 & 1
    if is_relative and SIGNS[best, reference] < 0:
        out.sigma_ratio /= out.ratio**2
        out.ratio, out.ratio_low, out.ratio_high = 1 / out.ratio, 1 / out.ratio_high, 1 / out.ratio_low
    for axis in range(3 if problem.reports_signs else 0):
        sign = SIGNS[best, axis] * (SIGNS[best, reference] if is_relative else 1.0)
        settled = out.low[axis] > 0
        for flip in range(1, 8):
            differs = SIGNS[flip, axis] * (SIGNS[flip, reference] if is_relative else 1.0) < 0
            if differs and (
                problem.blind_flips >> flip & 1 or work.costs[best ^ flip] < work.costs[best] + SIGN_RISE
            ):
                settled = False
        out.settled[axis] = sign if settled else 0.0
        if not settled:
            if out.low[axis] > 0:
                out.status = SIGN_UNSURE
            out.low[axis] = -out.high[axis]
        if sign < 0:
            out.l[axis], out.low[axis], out.high[axis] = -out.l[axis], -out.high[axis], -out.low[axis]
