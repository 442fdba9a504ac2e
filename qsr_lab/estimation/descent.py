"""Compiled Fisher scoring within bounds, and the profile likelihood built on it."""

import math
from typing import Any

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.likelihood import PARAMETERS, Model, Work, evaluate, inner

LOW, HIGH, STEP, CHANGE, FREE, TRIAL, PINNED = range(7)
"""Rows of `Work.vectors`."""
VECTORS = 7
NONE_PINNED: Any = np.int64(-1)
"""For a plain -1, Numba would compile `descend` a second time."""

INTERVAL_RISE = 2.0
"""The fall in log-likelihood at the ends of a 95% (two σ) interval."""


@inner
def solve(work: Work, free: Array, vector: Array) -> None:
    """Replace `vector` by fisher⁻¹ vector over the free parameters, and by zero elsewhere."""
    active, factor = work.active, work.factor
    # LDLᵀ with the reciprocal of D on the diagonal; zero there drops a parameter.
    for i, p in enumerate(active):
        for j in range(i + 1):
            total = work.fisher[p, active[j]]
            for k in range(j):
                total -= factor[i, k] * factor[j, k] * factor[k, k]
            factor[i, j] = total
        pivot = max(factor[i, i], 1e-14 * work.fisher[p, p], 1e-200)
        factor[i, i] = 1 / pivot if free[p] else 0.0
        for k in range(i):
            vector[p] -= factor[i, k] * vector[active[k]]
        vector[p] *= factor[i, i]
    for i in range(len(active) - 2, -1, -1):
        for k in range(i + 1, len(active)):
            vector[active[i]] -= factor[k, i] * factor[i, i] * vector[active[k]]


@inner
def bounded_step(work: Work, theta: Array, pinned: int) -> float:
    """Leave the scoring step in the STEP row, and return the fall in cost that it promises."""
    vectors, gradient = work.vectors, work.gradient
    low, high, step, change, free = vectors[LOW], vectors[HIGH], vectors[STEP], vectors[CHANGE], vectors[FREE]
    for p in work.active:
        step[p] = 0.0
        held = (theta[p] <= low[p] and gradient[p] > 0) or (theta[p] >= high[p] and gradient[p] < 0)
        free[p] = 0.0 if held or p == pinned else 1.0
    for _ in range(PARAMETERS):
        for p in work.active:
            change[p] = -gradient[p]
            for q in work.active:
                change[p] -= work.fisher[p, q] * step[q]
        solve(work, free, change)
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
        free[blocked] = 0.0
        step[blocked] += 1e-15 * theta[blocked] * (1 if change[blocked] > 0 else -1)
    promise = 0.0
    for p in work.active:
        promise -= gradient[p] * step[p]
        for q in work.active:
            promise -= 0.5 * step[p] * work.fisher[p, q] * step[q]
    return promise


@inner
def descend(
    model: Model, work: Work, theta: Array, signs: Array, pinned: int, tolerance: float, give_up: float
) -> float:
    """Move theta to the nearest minimum and return its cost, with `work` evaluated there.

    Parameter `pinned` stays put. The search ends early if it plainly cannot get below `give_up`.
    """
    low, high, step, trial = work.vectors[LOW], work.vectors[HIGH], work.vectors[STEP], work.vectors[TRIAL]
    cost, share = math.inf, 0.0
    for p in range(PARAMETERS):
        step[p] = 0.0
    for _ in range(200):
        for p in range(PARAMETERS):
            trial[p] = min(max(theta[p] + share * step[p], low[p]), high[p])
        trial_cost = evaluate(model, work, trial, signs)
        if share > 0 and not trial_cost < cost:
            if share < 1e-4:
                break
            share *= 0.3
            continue
        cost, share = trial_cost, 1.0
        for p in range(PARAMETERS):
            theta[p] = trial[p]
        promise = bounded_step(work, theta, pinned)
        # The second term is the rounding error of the cost.
        if not promise > tolerance + 1e-15 * work.counts[0] or cost - 2 * promise > give_up:
            break
    return cost


@inner
def profile_end(
    model: Model, work: Work, best: Array, signs: Array, cost: float, axis: int, path: Array, direction: float
) -> float:
    """The s at which the profile likelihood along `axis` has fallen by INTERVAL_RISE, or its bound.

    `path` is that axis's column of the covariance: the line along which the other parameters follow.
    """
    theta = work.vectors[PINNED]
    room = abs(work.vectors[HIGH if direction > 0 else LOW, axis] - best[axis])
    if room <= 0:
        return best[axis]
    distance = min(max(2 * math.sqrt(path[axis]), 1e-9), room)
    inside, outside = 0.0, math.inf
    for _ in range(30):
        for p in range(PARAMETERS):
            theta[p] = best[p] + direction * distance * path[p] / path[axis]
            if p < 3 and p != axis:
                theta[p] = max(theta[p], 0.5 * best[p])
        rise = descend(model, work, theta, signs, axis, 0.02, math.inf) - cost
        if rise < INTERVAL_RISE:
            inside = distance
        else:
            outside = distance
        if inside >= room:
            break
        slope = work.gradient[axis]
        for p in work.active:
            slope += work.fisher[axis, p] * work.vectors[STEP, p]
        # The rise is a local power law: linear with no counts in a channel, quadratic with many.
        power = min(max(direction * slope * distance / rise, 0.5), 8.0) if rise > 1e-6 else 1.0
        distance = min(distance * min(INTERVAL_RISE / max(rise, 1e-6), 1e3) ** (1 / power), room)
        if abs(rise - INTERVAL_RISE) < 0.4:
            break
        if not inside < distance < outside:
            distance = (inside + outside) / 2
    return best[axis] + direction * distance
