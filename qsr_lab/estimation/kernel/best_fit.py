"""Compiled: what is known of the best minimum as soon as it is found."""

import math
from typing import Any

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.algebra import copy
from qsr_lab.estimation.kernel.basis import midpoint, signed_l
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.descent import decompose, solve
from qsr_lab.estimation.kernel.misfit import misfit
from qsr_lab.estimation.kernel.slots import BACKGROUND, CX, DEPTH, FLUX, SHARE, SIZE, Problem, Work
from qsr_lab.estimation.statuses import OK, OUT_OF_RANGE, POOR_FIT


@inner
def fill_covariance(problem: Problem, work: Work) -> None:
    """The inverse of the Fisher matrix. No parameter can be less known than its range makes it."""
    active, column = problem.active, work.change
    for i in range(len(active)):
        span = work.high[active[i]] - work.low[active[i]]
        work.is_free[i] = 1.0 if span else 0.0
        work.fisher[i, i] += 1 / (span * span) if span else 0.0
    decompose(problem, work)
    for i in range(len(active)):
        if active[i] < FLUX:
            for j in range(len(active)):
                column[j] = 1.0 if i == j else 0.0
            solve(problem, work, column)
            for j in range(len(active)):
                work.covariance[active[i], active[j]] = column[j]


@inner
def is_well_known(work: Work, p: int) -> bool:
    """Whether σ is under an eighth of the way from a bound to l = 0, or to the middle of the range."""
    span = (work.high[p] - work.low[p]) / (16 if CX <= p < SHARE else 4)
    return work.covariance[p, p] <= span * span


@inner
def is_beyond_reach(work: Work, theta: Array, octant: int, axis: int) -> bool:
    return abs(midpoint(work, theta, octant, axis)) + math.sqrt(theta[axis]) > 1 + 1e-9


@inner
def _is_out_of_range(work: Work, octant: int) -> bool:
    """Noise alone takes a poorly known parameter to its bound, so that says nothing."""
    theta, low, high = work.theta, work.low, work.high
    for p in range(FLUX):
        is_at_edge = theta[p] >= high[p] or (CX <= p < SHARE and theta[p] <= low[p])
        if p < CX and is_beyond_reach(work, theta, octant, p):
            is_at_edge = is_at_edge or is_well_known(work, CX + p)
        elif p in (SHARE, DEPTH) or low[p] == high[p]:
            continue
        if is_at_edge and is_well_known(work, p):
            return True
    return False


@inner
def _follow_last_step(problem: Problem, work: Work) -> float:
    """Fills `work.best_mean`, and returns its photons. With many values the last step may be several σ."""
    theta, moved, photons = work.theta, work.whitened[problem.rows + 2], 0.0
    copy(work.mean, work.best_mean)
    for k in range(problem.fitted):
        photons += work.used[k] * work.signal[k]
    if not len(moved):
        return photons * theta[FLUX]
    photons *= work.evaluated[FLUX]
    for k in range(len(moved)):
        moved[k] = 0.0
    for i in range(len(problem.active)):
        slope, step = (
            work.whitened[problem.row[problem.active[i]]],
            np.float32(work.factors[i] * work.step[i]),
        )
        for k in range(len(moved)):
            moved[k] += step * slope[k]
    background = theta[BACKGROUND] - work.evaluated[BACKGROUND]
    for k in range(len(moved)):
        change = moved[k] * math.sqrt(np.float32(work.mean[k]))
        work.best_mean[k] += change
        photons += change - background * work.used[k] * problem.pixels[k]
    return photons


@inner
def _fill_residuals(problem: Problem, work: Work, residuals: Array) -> None:
    fitted = problem.fitted
    for k in range(len(problem.order)):
        mean = work.best_mean[k] if k < fitted else work.check_means[1, k - fitted]
        if 0 <= problem.order[k] < len(residuals):
            residuals[problem.order[k]] = work.used[k] * (work.counts[k] - mean) * problem.excess_variance


@inner
def describe_best(problem: Problem, work: Work, octant: int, out: Any, residuals: Array) -> None:
    """Of `work.theta`, where a descent has just ended."""
    theta, covariance = work.theta, work.covariance
    fill_covariance(problem, work)
    for axis in range(3):
        reach, l = problem.reach[axis], signed_l(theta, octant, axis)
        extent = min(theta[axis] + 2 * math.sqrt(covariance[axis, axis]), work.high[axis])
        out.best_l[axis], out.extent[axis] = reach * l, reach * math.sqrt(extent)
        out.best_centroid[axis] = problem.center[axis] + reach * midpoint(work, theta, octant, axis)
        out.light[axis] = out.best_centroid[axis] + reach * (1 - 2 * theta[SHARE]) * l
        out.sigma_light[axis] = reach * math.sqrt(covariance[CX + axis, CX + axis])
    out.flux = theta[FLUX] * problem.excess_variance
    out.background_e = theta[BACKGROUND] * problem.excess_variance
    out.photons = _follow_last_step(problem, work) * problem.excess_variance
    out.cost = work.costs[work.best]
    scaled = theta[FLUX] / work.whitening
    out.effective_photons = scaled * scaled * work.products[0, 0]
    out.depth, out.sigma_depth = theta[DEPTH], math.sqrt(covariance[DEPTH, DEPTH])
    out.best_ratio = theta[SHARE] / (1 - theta[SHARE])
    out.best_size = math.sqrt(max(problem.response_size * problem.response_size + theta[SIZE], 0.0))
    out.misfit, out.mirror = misfit(problem, work, octant)
    out.status = OUT_OF_RANGE if _is_out_of_range(work, octant) else OK if out.misfit <= 1 else POOR_FIT
    if len(residuals):
        _fill_residuals(problem, work, residuals)
