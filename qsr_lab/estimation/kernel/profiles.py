"""Compiled: where the profile likelihood of one parameter has fallen to the end of its 95% interval."""

import math

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import INTERVAL_RISE
from qsr_lab.estimation.kernel.algebra import clip, copy, log
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.descent import descend
from qsr_lab.estimation.kernel.slots import CX, PARAMETERS, SHARE, SIZE, Problem, Work


@inner
def _critical_rise(problem: Problem, work: Work) -> float:
    """For an interval that ends at the fit which `work` holds.

    Where a few counts decide, a rise of 2 covers from 85% to over 99%. The exponent is that of the rise's
    local power law in the counts' mean: 1 above no counts, 2 for many, and more below a few. For one
    Poisson count the ends are then near Feldman and Cousins' (Phys. Rev. D 57, 3873, 1998). A gain register
    smooths the counts, so that 2 holds.
    """
    if problem.excess_variance > 1.5:
        return INTERVAL_RISE
    divergence = 1e-9 + work.quadratic_rise * work.is_quadratic
    pearson = 2 * divergence
    for k in range(work.exact_values if work.is_quadratic else problem.fitted):
        mean, best = work.mean[k], work.best_mean[k]
        change = (mean - best) / best
        # Rounding would swamp the logarithm of a small change.
        series = change * change * (0.5 - change * (1 / 3 - change / 4))
        pearson += work.used[k] * (mean - best) * (mean - best) / mean
        divergence += work.used[k] * best * (series if abs(change) < 0.01 else change - log(mean / best))
    beyond = clip(pearson / divergence, 1.0, 100.0) - 2
    if beyond < 0:
        return INTERVAL_RISE + 1.25 * beyond * beyond
    fading = min(5 / (beyond + 2), 1.0)
    return INTERVAL_RISE - 0.45 * min(beyond, 1.0) * fading * fading


@inner
def separation_end(problem: Problem, work: Work, minimum: int, axis: int, direction: float) -> float:
    """The s at which the interval ends, going from one minimum in a `direction` of 1 or -1, or its bound."""
    # The other parameters follow along that axis's column of the covariance.
    theta, origin, path = work.theta, work.minima[minimum], work.covariance[axis]
    room = abs((work.high[axis] if direction > 0 else work.low[axis]) - origin[axis])
    if room <= 0:
        return origin[axis]
    distance = min(max(2 * math.sqrt(path[axis]), 1e-9), room)
    inside, outside, tolerance = 0.0, math.inf, max(8 * problem.tolerance, 0.02)
    head_start, place = work.costs[minimum] - work.costs[work.best], 0
    while problem.active[place] != axis:
        place += 1
    work.pinned = axis
    for _ in range(6 if len(problem.expand) else 30):
        for p in range(PARAMETERS):
            # Beside s = 0 the path is far too steep. Within the interval, nothing else moves by much over 2σ.
            most = math.inf if p == axis else 3 * math.sqrt(work.covariance[p, p])
            theta[p] = origin[p] + clip(direction * distance * path[p] / path[axis], -most, most)
            if p < CX and p != axis:
                theta[p] = max(theta[p], 0.5 * origin[p])
        cost = descend(problem, work, work.octants[minimum], tolerance, math.inf, problem.fitted)
        cost -= work.untaken
        rise, wanted = cost - work.costs[minimum], max(_critical_rise(problem, work) - head_start, 0.1)
        if rise < wanted:
            inside = distance
        else:
            outside = distance
        if rise < 2 * wanted:
            work.size_change = max(work.size_change, abs(theta[SIZE] - work.minima[work.best, SIZE]))
        if inside >= room:
            break
        slope = work.gradient[place]
        for i in range(len(problem.active)):
            slope += work.fisher[place, i] * work.step[i]
        # The rise is a local power law: linear with no counts in a channel, quadratic with many.
        power = clip(direction * slope * distance / rise, 0.5, 8.0) if rise > 1e-6 else 1.0
        distance = min(distance * min(wanted / max(rise, 1e-6), 1e3) ** (1 / power), room)
        if abs(rise - wanted) < (0.9 if len(problem.expand) else 0.4):
            break
        if not inside < distance < outside:
            distance = (inside + outside) / 2
    work.pinned = -1
    return origin[axis] + direction * distance


@inner
def _ratio_of(theta: Array) -> float:
    return theta[SHARE] / (1 - theta[SHARE])


@inner
def ratio_end(problem: Problem, work: Work, distance: float) -> float:
    """The brightness ratio at which its interval ends. `distance` in ln ρ is tried first."""
    theta, best = work.theta, work.minima[work.best]
    share, ratio = best[SHARE], _ratio_of(best)
    room = math.log(_ratio_of(work.high if distance > 0 else work.low) / ratio)
    work.pinned = SHARE
    for _ in range(6):
        distance = room if abs(distance) > abs(room) else distance
        copy(best, theta)
        other = theta[SHARE] = 1 / (1 + math.exp(-distance) / ratio)
        # The valley of the likelihood keeps the light's centre and width.
        for axis in range(3):
            if work.is_centred[axis]:
                theta[axis] *= share * (1 - share) / (other * (1 - other))
        cost = descend(problem, work, work.octants[work.best], 0.2, math.inf, problem.fitted)
        rise = cost - work.costs[work.best]
        if rise < INTERVAL_RISE and distance == room:
            break
        distance *= min(math.sqrt(INTERVAL_RISE / max(rise, 1e-9)), 3.0)
        if 0.75 * INTERVAL_RISE < rise < 2 * INTERVAL_RISE:
            break
    work.pinned = -1
    return ratio * math.exp(room if abs(distance) > abs(room) else distance)
