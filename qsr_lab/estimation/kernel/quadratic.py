"""Compiled: most values' cost as a quadratic form in the response's factors, about a good fit of many values.

Rivals and the ends of intervals lie a few σ from that fit. Where many counts share so small a change, their
weights hardly change. With those held, an evaluation touches only the other values, which come first.
"""

import math

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.algebra import SINGLE_ZERO, clip, copy, expand, fill_products, mix, multiply
from qsr_lab.estimation.kernel.basis import fill_basis
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.lanes import LANES, all_lanes, load_lanes, plus_product, store_lanes
from qsr_lab.estimation.kernel.slots import BACKGROUND, FLUX, PANEL, Problem, Work

_ENOUGH_COUNTS = 400.0
"""A move of 2σ then changes their means by 2/√400, or 10%, and an interval's width by under 3%."""


@inner
def _exact_panels(problem: Problem, work: Work) -> int:
    """How many must stay exact for the rest to tell a change of 2σ in l² as enough counts would."""
    best, moved = work.minima[work.best], work.trial
    for row in range(4):
        copy(best, moved)
        if row:
            axis = row - 1
            step = math.copysign(2 * math.sqrt(work.covariance[axis, axis]), work.high[axis] / 2 - best[axis])
            moved[axis] = clip(best[axis] + step, work.low[axis], work.high[axis])
        fill_basis(problem, work, problem.terms, problem.coefficients, moved, work.octants[work.best])
        copy(work.basis[0], work.unmixed[row])
    mix(problem, work, 4)
    panels, seconds, fourths = problem.fitted // PANEL, work.seconds, work.panel_fourths
    for panel in range(panels):
        expand(problem, work, panel, 4)
        for axis in range(3):
            second, fourth = seconds[axis] if panel else 0.0, 0.0
            for k in range(PANEL):
                weight = float(work.inverse_noise[panel * PANEL + k])
                change = (work.sums[axis + 1, k] - work.sums[0, k]) * weight
                share = change * change
                second, fourth = second + share, fourth + share * share * weight * weight
            seconds[axis], fourths[axis, panel] = second, fourth
    exact = 0
    for axis in range(3):
        total = seconds[axis] * work.whitening
        panel, allowed = panels, total * total / _ENOUGH_COUNTS
        while panel > exact and fourths[axis, panel - 1] <= allowed:
            panel, allowed = panel - 1, allowed - fourths[axis, panel - 1]
        exact = panel
    return exact


@inner
def make_quadratic(problem: Problem, work: Work) -> None:
    """About the last evaluation, if that spares at least half of the values."""
    rank, weighted, sums, totals = problem.rank, work.weighted, work.panel_gram, work.upper_gram
    blocks, weights, zero = (rank + LANES - 1) // LANES, work.sums[0], all_lanes(SINGLE_ZERO)
    first, work.anchor_cost = _exact_panels(problem, work), 0.0
    if 2 * first * PANEL > problem.fitted:
        return
    for panel in range(first, problem.fitted // PANEL):
        work.anchor_cost += work.panel_costs[panel]
        # The residuals go through as a first factor.
        for k in range(PANEL):
            i = panel * PANEL + k
            weights[k] = work.inverse_noise[i] * work.inverse_noise[i]
            weighted[0, k] = weights[k] * np.float32(work.mean[i] - work.counts[i])
        for block in range(PANEL // LANES):
            weight = load_lanes(weights, block * LANES)
            for r in range(rank):
                factor = load_lanes(problem.expand[(panel * PANEL // LANES + block + 1) * rank - 1 - r], 0)
                store_lanes(weighted[r + 1], block * LANES, plus_product(zero, weight, factor))
        for block in range(blocks):
            rows, one = 1 + min((block + 1) * LANES, rank), all_lanes(np.float32(1))
            multiply(weighted, rows, PANEL, problem.contract, panel * blocks + block, 1, sums)
            for r in range(rows):
                total = load_lanes(totals[r], block * LANES) if panel > first else zero
                store_lanes(totals[r], block * LANES, plus_product(total, one, load_lanes(sums[r], 0)))
    for i in range(rank):
        work.score[i], work.anchor[i] = totals[0, i], work.evaluated_factors[i]
        for j in range(rank):
            work.gram[(j // LANES + 1) * rank - 1 - i, j % LANES] = totals[1 + min(i, j), max(i, j)]
    work.exact_values, work.anchor_whitening, work.is_quadratic = first * PANEL, work.whitening, True


@inner
def quadratic_cost(problem: Problem, work: Work, theta: Array) -> float:
    """Of the values that the form stands for. It follows the others' evaluation, and adds to its products."""
    rows, rank, mixed, pulled = problem.rows, problem.rank, work.mixed, work.pulled
    for r in range(rank):
        mixed[rows, r], mixed[rows + 1, r] = 0.0, theta[FLUX] * mixed[0, r] - work.anchor[r]
    mixed[rows, rank - 1], mixed[rows + 1, rank - 1] = 1.0, theta[BACKGROUND] - work.anchor[rank - 1]
    multiply(mixed, rows + 2, rank, work.gram, 0, rank, pulled)
    linear = square = 0.0
    for r in range(rank):
        linear += mixed[rows + 1, r] * work.score[r]
        square += mixed[rows + 1, r] * pulled[rows + 1, r]
        pulled[rows + 1, r] += work.score[r]
    fill_products(work, pulled, mixed, rank, 0, rows + 2, True)
    scale = work.whitening * work.whitening
    work.quadratic_rise = 0.5 * square / scale
    return work.anchor_cost + linear / scale + work.quadratic_rise
