"""Compiled Fisher scoring within bounds."""

import math
from typing import Any

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.compiling import inlined, inner
from qsr_lab.estimation.kernel.likelihood import evaluate
from qsr_lab.estimation.kernel.slots import PARAMETERS, Problem, Work

NONE_PINNED: Any = np.int64(-1)
"""For a plain -1, Numba would compile `descend` a second time."""


@inlined
def decompose(work: Work) -> None:
    """LDLᵀ of the Fisher matrix over the free parameters, with the reciprocal of D on the diagonal."""
    active, factor = work.active, work.decomposed
    for i, p in enumerate(active):
        for j in range(i + 1):
            total = work.fisher[p, active[j]]
            for k in range(j):
                total -= factor[i, k] * factor[j, k] * factor[k, k]
            factor[i, j] = total
        pivot = max(factor[i, i], 1e-14 * work.fisher[p, p], 1e-200)
        factor[i, i] = 1 / pivot if work.free[p] else 0.0


@inlined
def solve(work: Work, vector: Array) -> None:
    """After `decompose`: replace `vector` by fisher⁻¹ vector over the free parameters, and zero elsewhere."""
    active, factor = work.active, work.decomposed
    for i, p in enumerate(active):
        for k in range(i):
            vector[p] -= factor[i, k] * vector[active[k]]
        vector[p] *= factor[i, i]
    for i in range(len(active) - 2, -1, -1):
        for k in range(i + 1, len(active)):
            vector[active[i]] -= factor[k, i] * factor[i, i] * vector[active[k]]


@inlined
def bounded_step(work: Work, theta: Array, pinned: int) -> float:
    """Leave the scoring step in `work`, and return the fall in cost that it promises."""
    low, high, step, change, gradient = work.low, work.high, work.step, work.change, work.gradient
    for p in work.active:
        step[p] = 0.0
        held = (theta[p] <= low[p] and gradient[p] >= 0) or (theta[p] >= high[p] and gradient[p] < 0)
        work.free[p] = 0.0 if held or p == pinned else 1.0
    for _ in range(PARAMETERS):
        for p in work.active:
            change[p] = -gradient[p]
            for q in work.active:
                change[p] -= work.fisher[p, q] * step[q]
        decompose(work)
        solve(work, change)
        # Go as far as the first bound, hold that parameter there, and solve for the others again.
        share, blocked = 1.0, -1
        for p in work.active:
            room = (high[p] if change[p] > 0 else low[p]) - theta[p] - step[p]
            if abs(share * change[p]) > abs(room):
                share, blocked = abs(room / change[p]), p
        for p in work.active:
            step[p] += share * change[p]
        if blocked < 0:
            break
        work.free[blocked] = 0.0
        step[blocked] += 1e-15 * abs(theta[blocked]) * (1 if change[blocked] > 0 else -1)
    promise = 0.0
    for p in work.active:
        promise -= gradient[p] * step[p]
        for q in work.active:
            promise -= 0.5 * step[p] * work.fisher[p, q] * step[q]
    return promise


@inner
def descend(
    problem: Problem, work: Work, theta: Array, octant: int, pinned: int, tolerance: float, give_up: float
) -> float:
    """Move theta to the nearest minimum and return its cost. `work` is left within a small step of it.

    Parameter `pinned` stays put. The search ends early if it plainly cannot get below `give_up`.
    """
    low, high, step, trial = work.low, work.high, work.step, work.trial
    cost, share, last_promise = math.inf, 0.0, 0.0
    for p in range(PARAMETERS):
        step[p] = 0.0
    for _ in range(200):
        for p in range(PARAMETERS):
            trial[p] = min(max(theta[p] + share * step[p], low[p]), high[p])
        trial_cost = evaluate(problem, work, trial, octant)
        if share > 0 and not trial_cost < cost:
            if share < 1e-3:
                break
            share *= 0.3
            continue
        # Where the scoring steps keep overshooting, creeping on gains nothing.
        is_stuck = share < 1 and cost - trial_cost < 0.1 * tolerance
        cost, share = trial_cost, 1.0
        for p in range(PARAMETERS):
            theta[p] = trial[p]
        promise = bounded_step(work, theta, pinned)
        if is_stuck or cost - 2 * promise > give_up:
            break
        largest, is_at_zero = 0.0, False
        for axis in range(3):
            largest = max(largest, abs(step[axis]) / max(theta[axis], 1e-300))
            is_at_zero = is_at_zero or theta[axis] <= low[axis] < high[axis]
        # The second term is the rounding error of the cost.
        is_last = not promise > tolerance + 1e-15 * work.counts[0]
        # Where steps shrink fast, the one after this would be negligible.
        if largest < 0.1 and not is_at_zero:
            is_last = is_last or (promise < 1 and promise**2 < 10 * tolerance * last_promise)
        if is_last:
            # So small a step needs no check, unless odd terms bend it near s = 0.
            if not (promise > 0 and (largest <= 0.5 or problem.is_folded)):
                break
            for p in work.active:
                theta[p] = min(max(theta[p] + step[p], low[p]), high[p])
                step[p] = 0.0
            return cost - promise
        last_promise = promise
    return cost
