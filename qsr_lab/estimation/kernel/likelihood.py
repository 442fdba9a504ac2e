"""The compiled likelihood of one frame, with its analytic gradient and Fisher matrix.

A value with signal h and n pixels has the mean flux·h + background·n. Over the square of the excess noise
factor, and with its read variance added to both count and mean, it is Poisson to second order (Snyder et al.,
JOSA A 10, 1014, 1993). The cost is half the deviance: the log-likelihood of a perfect fit less this one's.

The separation is fitted as s = (l / reach)² within one octant of signs. Unlike l, s keeps a regular
Fisher matrix at zero, and the counts are nearly linear in it.
"""

import math

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.algebra import copy, expand, fill_products, four_products, log, mix
from qsr_lab.estimation.kernel.basis import fill_basis, signed_l
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.quadratic import quadratic_cost
from qsr_lab.estimation.kernel.slots import BACKGROUND, CX, DEPTH, FLUX, PANEL, Problem, Work


@inner
def _fill_means(problem: Problem, work: Work, flux: float, background: float, first: int, last: int) -> float:
    """From `work.signal`, for a run of values. Returns their cost."""
    cost, least = 0.0, 1e-20 if len(problem.expand) else 1e-100
    for k in range(first, last):
        noise, count = work.read_variance[k], work.counts[k]
        mean = max(flux * work.signal[k] + background * problem.pixels[k] + noise, 0.1 * noise + least)
        work.mean[k] = mean
        cost += work.used[k] * (mean - count - count * log(mean * work.reciprocals[k]))
    return cost


@inner
def _few_values(problem: Problem, work: Work, theta: Array) -> float:
    rows, signal, products = problem.rows, work.basis, work.products
    for k in range(problem.fitted):
        work.signal[k] = signal[0, k]
    cost = _fill_means(problem, work, theta[FLUX], theta[BACKGROUND], 0, problem.fitted)
    weights, weighted = work.weights[0], work.weights[1]
    for k in range(problem.fitted):
        signal[rows, k], signal[rows + 1, k] = problem.pixels[k], work.mean[k] - work.counts[k]
        weights[k] = work.used[k] / work.mean[k]
    for i in range(rows + 2):
        if i == rows and not work.high[BACKGROUND]:
            continue
        for k in range(problem.fitted):
            weighted[k] = weights[k] * signal[i, k]
        for group in range((min(i, rows - (not work.high[BACKGROUND])) >> 2) + 1):
            j = 4 * group
            a, b, c, d = four_products(weighted, signal, j, 0.0)
            products[i, j], products[i, j + 1], products[i, j + 2], products[i, j + 3] = a, b, c, d
    work.whitening = 1.0
    return cost


@inner
def _many_values(problem: Problem, work: Work, theta: Array, length: int) -> float:
    """The slopes are in single precision, scaled so that their products stay in its range."""
    rows, whitened, inverse_noise, cost = problem.rows, work.whitened, work.inverse_noise, 0.0
    scale = np.float32(work.anchor_whitening if work.is_quadratic else math.sqrt(max(theta[FLUX], 1.0)))
    for row in range(rows):
        copy(work.basis[row], work.unmixed[row])
    mix(problem, work, rows)
    for r in range(problem.rank):
        work.evaluated_factors[r] = theta[FLUX] * work.mixed[0, r]
    work.evaluated_factors[problem.rank - 1] = theta[BACKGROUND]
    for panel in range(length // PANEL):
        first = panel * PANEL
        expand(problem, work, panel, rows)
        for k in range(PANEL):
            work.signal[first + k] = work.sums[0, k]
        work.panel_costs[panel] = _fill_means(
            problem, work, theta[FLUX], theta[BACKGROUND], first, first + PANEL
        )
        cost += work.panel_costs[panel]
        for k in range(PANEL):
            i = first + k
            inverse_noise[i] = scale * np.float32(work.used[i]) / math.sqrt(np.float32(work.mean[i]))
            work.sums[rows, k] = problem.pixels[i]
        for row in range(rows + 1):
            for k in range(PANEL):
                whitened[row, first + k] = work.sums[row, k] * inverse_noise[first + k]
    fill_products(work, whitened, whitened, length, 0, rows + 1, False)
    work.whitening = float(scale)
    return cost


@inner
def evaluate(problem: Problem, work: Work, theta: Array, octant: int, length: int) -> float:
    """The cost at theta, of the first `length` values. Leaves the mean, gradient and Fisher matrix in `work`.

    On the way, `work.products` gets the weighted sums of products of the signal's rows, the pixels and the
    residual. A `length` of 0 says that theta is as in the last call, whose slopes then serve for all values.
    """
    is_many = len(problem.expand) > 0
    if length:
        copy(theta, work.evaluated)
        work.still_cost = 0.0
        fill_basis(problem, work, problem.terms, problem.coefficients, theta, octant)
        length = work.exact_values if work.is_quadratic else length
        cost = _many_values(problem, work, theta, length) if is_many else _few_values(problem, work, theta)
    else:
        length = problem.fitted
        cost = _fill_means(problem, work, theta[FLUX], theta[BACKGROUND], 0, length)
    if is_many:
        residuals = work.whitened[problem.rows + 1]
        for k in range(length):
            residuals[k] = np.float32(work.mean[k] - work.counts[k]) * work.inverse_noise[k]
        fill_products(work, work.whitened, work.whitened, length, problem.rows + 1, problem.rows + 2, False)
    if work.is_quadratic:
        cost += quadratic_cost(problem, work, theta)
    active, factors, products = problem.active, work.factors, work.products
    for i in range(len(active)):
        p, row = active[i], problem.row[active[i]]
        factors[i] = (1.0 if p >= FLUX else theta[FLUX]) / work.whitening
        if p < CX:
            factors[i] *= 0.5 / signed_l(theta, octant, p)
        work.gradient[i] = factors[i] * products[problem.rows + 1, row] / work.whitening
        for j in range(i + 1):
            other = problem.row[active[j]]
            product = products[row, other] if row > other else products[other, row]
            work.fisher[i, j] = work.fisher[j, i] = factors[i] * factors[j] * product
        if p == DEPTH:
            cost += 0.5 * problem.depth_precision * theta[DEPTH] * theta[DEPTH]
            work.gradient[i] += problem.depth_precision * theta[DEPTH]
            work.fisher[i, i] += problem.depth_precision
    return cost


@inner
def cost_without_light(problem: Problem, work: Work) -> float:
    """With the background fitted, if it is free."""
    background, fitted = work.background, problem.fitted
    cost = _fill_means(problem, work, 0.0, background, 0, fitted)
    for _ in range(3 if work.high[BACKGROUND] > work.low[BACKGROUND] else 0):
        score = information = 0.0
        for k in range(fitted):
            weight = work.used[k] * problem.pixels[k] / work.mean[k]
            score += weight * (work.counts[k] - work.mean[k])
            information += weight * problem.pixels[k]
        if not score * score > 0.01 * information:
            break
        background = max(background + score / information, work.low[BACKGROUND])
        cost = _fill_means(problem, work, 0.0, background, 0, fitted)
    return cost
