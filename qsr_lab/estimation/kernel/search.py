"""Compiled: takes in one frame's values, and finds the best fit in each octant."""

import math
from typing import Any

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import SIGNS
from qsr_lab.estimation.kernel.compiling import inlined, inner, pasted
from qsr_lab.estimation.kernel.descent import NONE_PINNED, decompose, descend, solve
from qsr_lab.estimation.kernel.misfit import misfit
from qsr_lab.estimation.kernel.rivals import balance, hopeless_flips, lopsided, may_be_trapped, mirrored
from qsr_lab.estimation.kernel.slots import (
    BACKGROUND,
    CX,
    DEPTH,
    FLUX,
    PARAMETERS,
    SHARE,
    VALUE,
    Problem,
    Work,
)
from qsr_lab.estimation.statuses import OK, OUT_OF_RANGE, POOR_FIT

SIGN_RISE = 7.0
"""A sign is settled once the other choice is e⁷ ≈ 1000 times less likely."""
_FARTHEST_MOVE = 0.2
_FIRST, _SECOND, _CROSS = 1, 4, 7
"""Rows of `Problem.guess` after the flux: x, y, z; xx, yy, zz; yz, xz, xy."""


@inlined
def load(problem: Problem, work: Work, values: Array, frames: float) -> tuple[float, float]:
    """Take in one row. Returns its signal (0 if within the noise) and background."""
    scale, dark = 1 / problem.excess_variance, problem.background_value
    background = background_variance = 0.0
    for p in range(PARAMETERS):
        work.low[p], work.high[p] = problem.parameters[p].low, problem.parameters[p].high
    for k in range(len(values)):
        noise = work.read_variance[k] = problem.read_variance[k] * frames * scale**2
        is_used = abs(values[k]) < math.inf
        work.used[k], work.counts[k] = 1.0 if is_used else 0.0, values[k] * scale + noise if is_used else 0.0
    if dark >= 0 and work.used[dark]:
        # The bound is stated for one frame's least read variance.
        work.low[BACKGROUND] *= frames
        background = max(values[dark] * scale / problem.pixels[dark], 0.7 * work.low[BACKGROUND])
        background_variance = abs(work.counts[dark]) / problem.pixels[dark] ** 2
    signal = variance = pixels = 0.0
    for k in range(len(work.mean)):
        used = work.used[k] * (k != dark)
        floor = work.read_variance[k] + background * problem.pixels[k]
        signal += used * (work.counts[k] - floor)
        variance += used * floor
        pixels += used * problem.pixels[k]
    is_lit = signal > 6 * math.sqrt(abs(variance) + pixels**2 * background_variance)
    return signal if is_lit else 0.0, background


@inlined
def _light(problem: Problem, work: Work, background: float, k: int) -> float:
    return work.counts[k] - work.read_variance[k] - background * problem.pixels[k]


@inlined
def _score_starts(problem: Problem, work: Work, background: float) -> None:
    scores, norms = work.scores, work.norms
    for t in range(len(scores)):
        scores[t] = norms[t] = 0.0
    for k in range(len(work.mean)):
        work.weighted[k] = 0.0
        if work.used[k] and k != problem.background_value:
            root = work.weighted[k] = math.sqrt(max(_light(problem, work, background, k), 0.0))
            for t in range(len(scores)):
                scores[t] += root * problem.templates[k, t]
                norms[t] += problem.templates[k, t] ** 2
    for t in range(len(scores)):
        scores[t] = scores[t] ** 2 / norms[t]


@inlined
def _refine(problem: Problem, work: Work, start: int) -> None:
    """After `_score_starts`, which leaves the values' square roots in `work.weighted`."""
    theta, scale = work.theta, 1 / math.sqrt(work.theta[FLUX])
    for axis in range(3):
        l, move = math.sqrt(theta[axis]), 0.0
        for k in range(len(work.mean)):
            move += problem.refinements[start, axis, k] * work.weighted[k] * scale
        theta[axis] = max(l + min(max(move, -_FARTHEST_MOVE), _FARTHEST_MOVE), 0.1 * l) ** 2


@inner
def _guess(problem: Problem, work: Work, background: float) -> int:
    """A start from the light's moments. Returns its octant, or -1 if there is none."""
    moments, theta, lost = work.change, work.theta, 0.0
    for k in range(len(work.mean)):
        work.weighted[k] = _light(problem, work, background, k)
        lost += 1 - work.used[k]
    for row in range(len(problem.guess)):
        total = 0.0
        for k in range(len(work.mean)):
            total += problem.guess[row, k] * work.weighted[k]
        moments[row] = total / moments[0] if row else total
    if lost or not moments[0] > 0:
        return -1
    theta[FLUX], theta[DEPTH], theta[SHARE] = moments[0], 0.0, (work.low[SHARE] + work.high[SHARE]) / 2
    best, most = 0, -math.inf
    for octant in problem.octants:
        agreement = 0.0
        for axis in range(3):
            a, b = (axis + 1) % 3, (axis + 2) % 3
            covariance = moments[_CROSS + axis] - moments[_FIRST + a] * moments[_FIRST + b]
            agreement += SIGNS[octant, a] * SIGNS[octant, b] * covariance
        if agreement > most:
            best, most = octant, agreement
    for axis in range(3):
        s = (moments[_SECOND + axis] - moments[_FIRST + axis] ** 2) / (4 * theta[SHARE] * (1 - theta[SHARE]))
        theta[axis] = min(max(s, 0.003 * work.high[axis]), work.high[axis])
        theta[CX + axis] = moments[_FIRST + axis] - lopsided(theta, best, axis)
    return best


@pasted
def search(problem: Problem, work: Work, signal: float, background: float, out: Any, residuals: Array) -> int:
    """Fill `work.fits` and `work.costs`. Return the best octant, which `out` describes."""
    best, theta, fits, costs = problem.octants[0], work.theta, work.fits, work.costs
    for octant in range(8):
        costs[octant] = math.inf
    is_scored = is_balancing = False
    for attempt in range(5):
        first = best if is_balancing else -1
        if attempt == 0 and len(problem.guess):
            first = _guess(problem, work, background)
        if first < 0:
            if not is_scored:
                _score_starts(problem, work, background)
            is_scored, start, most = True, 0, -1.0
            for t in range(len(work.scores)):
                if work.scores[t] > most:
                    start, most = t, work.scores[t]
            if most < 0:
                break
            work.scores[start], first = -1.0, problem.starts[start].octant
            for p in range(PARAMETERS):
                theta[p] = problem.starts[start].theta[p]
            theta[FLUX] = signal / work.norms[start]
            if attempt == 0 and len(problem.refinements):
                _refine(problem, work, start)
        theta[BACKGROUND], hopeless = background, 0
        for flip in problem.octants:
            octant, least = first ^ flip, costs[best]
            if hopeless >> flip & 1:
                continue
            if flip or is_balancing:
                mirrored(work, best, octant, theta)
            if is_balancing:
                balance(problem, work, theta)
            cost = descend(
                problem, work, theta, octant, NONE_PINNED, problem.tolerance, least + 3 * SIGN_RISE
            )
            if cost < costs[octant]:
                costs[octant] = cost
                for p in range(PARAMETERS):
                    fits[octant, p] = theta[p]
            if cost < least:
                best = octant
                _describe(problem, work, theta, octant, out)
                for k in range(len(residuals)):
                    mean = work.mean[k] if k < len(work.mean) else work.check_means[1, k]
                    residuals[k] = work.used[k] * (work.counts[k] - mean) * problem.excess_variance
                if not (flip or is_balancing) and len(problem.expand) and out.status == OK:
                    hopeless = hopeless_flips(problem, work, best)
        # A fit inside the range that explains the frame cannot be beaten by much, unless it is trapped.
        if is_balancing or (attempt == 3 and out.status != OK):
            break
        if out.status == OK:
            is_balancing = may_be_trapped(problem, work, fits[best])
            if not is_balancing:
                break
    return best


@inlined
def fill_covariance(work: Work, pinned: int) -> None:
    for p in range(PARAMETERS):
        work.free[p] = 0.0 if p == pinned else 1.0
    decompose(work)
    for p in work.active:
        if p <= DEPTH:
            for q in range(PARAMETERS):
                work.covariance[p, q] = 1.0 if p == q else 0.0
            solve(work, work.covariance[p])


@inlined
def _light_spread(work: Work, theta: Array, octant: int, axis: int) -> float:
    slopes, variance = work.trial, 0.0
    for p in range(PARAMETERS):
        slopes[p] = 0.0
    slopes[CX + axis] = 1.0
    if theta[axis] > 0:
        slopes[axis] = 0.5 * lopsided(theta, octant, axis) / theta[axis]
        slopes[SHARE] = -2 * SIGNS[octant, axis] * math.sqrt(theta[axis])
    for p in work.active:
        for q in work.active:
            if slopes[p] and slopes[q]:
                variance += slopes[p] * work.covariance[p, q] * slopes[q]
    return math.sqrt(abs(variance))


@inlined
def _describe(problem: Problem, work: Work, theta: Array, octant: int, out: Any) -> None:
    fill_covariance(work, NONE_PINNED)
    at_edge, signal = False, 0.0
    for axis in range(3):
        c, unit = CX + axis, problem.axes[axis]
        l, spread, extent = math.sqrt(theta[axis]), 0.0, 0.0
        if work.high[axis] > 0:
            at_edge = at_edge or theta[axis] >= work.high[axis]
            extent = math.sqrt(min(theta[axis] + 2 * math.sqrt(work.covariance[axis, axis]), work.high[axis]))
        if work.high[c] > work.low[c]:
            at_edge = at_edge or not work.low[c] < theta[c] < work.high[c]
            spread = math.sqrt(work.covariance[c, c])
        at_edge = at_edge or abs(theta[c]) + l > 1 + 1e-9
        out.best_l[axis], out.extent[axis] = unit.reach * SIGNS[octant, axis] * l, unit.reach * extent
        out.best_centroid[axis], out.spread[axis] = unit.center + unit.reach * theta[c], unit.reach * spread
        out.light[axis] = out.best_centroid[axis] + unit.reach * lopsided(theta, octant, axis)
        out.sigma_light[axis] = unit.reach * _light_spread(work, theta, octant, axis) if spread else 0.0
    for k in range(len(work.mean)):
        signal += work.used[k] * work.signal[VALUE, k]
    out.flux, out.depth = theta[FLUX] * problem.excess_variance, theta[DEPTH]
    out.sigma_depth = math.sqrt(work.covariance[DEPTH, DEPTH]) if problem.depth_precision else 0.0
    out.photons, out.background_e = out.flux * signal, theta[BACKGROUND] * problem.excess_variance
    out.best_ratio = theta[SHARE] / (1 - theta[SHARE])
    out.misfit, out.mirror = misfit(problem, work, theta, octant)
    out.status = OUT_OF_RANGE if at_edge else OK if out.misfit <= 1 else POOR_FIT
