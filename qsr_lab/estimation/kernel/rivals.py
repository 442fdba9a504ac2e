"""Compiled: the other pairs that might fit a frame as well, and which of them are worth fitting."""

import math

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import DIM_PHOTONS
from qsr_lab.estimation.kernel.algebra import copy, expand, fill_products, mix
from qsr_lab.estimation.kernel.basis import fill_basis
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.descent import solve
from qsr_lab.estimation.kernel.slots import CX, FLUX, PANEL, Problem, Work

_UNEVEN, _CLOSE = 0.5, 0.1**2
_SIGN_SETTLED, _NO_BETTER = 200.0, 40.0
"""A flip's rise is judged with the fit's own slopes and weights, so these are far more than they need be.
Unless signs are reported, a mirror image matters only if it fits better."""
_NEAR_L, _NEAR_PLACE = 0.4, 0.3
"""Of l's range and of the response's reach: a start this close to a minimum would only find it again."""


@inner
def balance(problem: Problem, work: Work) -> bool:
    """Spreads the pair in `work.theta` evenly over its axes. Returns whether it may have been trapped.

    In a wrong octant, a close pair slides onto an axis, where no change of sign can free it.
    """
    theta, scale = work.theta, work.change
    least, largest, total, count = math.inf, 0.0, 0.0, 0
    for axis in range(3):
        scale[axis] = problem.axis_weights[axis] * problem.reach[axis] * problem.reach[axis]
        if work.high[axis] > 0:
            effect = scale[axis] * theta[axis]
            least, largest, total, count = min(least, effect), max(largest, effect), total + effect, count + 1
    for axis in range(3):
        theta[axis] = total / count / scale[axis] if work.high[axis] > 0 else 0.0
    return len(problem.octants) > 1 and least < _UNEVEN * largest and total < _CLOSE


@inner
def drop_starts_near(problem: Problem, work: Work, theta: Array, least_score: float) -> None:
    """Those below `least_score` will not be taken anyway."""
    # Many values leave no doubt about a pair's place.
    is_anywhere = len(problem.expand) > 0 and problem.active[0] < CX
    for t in range(len(work.scores)):
        is_near = work.scores[t] > least_score
        for axis in range(3 if is_near else 0):
            apart = abs(math.sqrt(problem.starts[t, axis]) - math.sqrt(theta[axis]))
            is_near &= apart <= _NEAR_L * math.sqrt(work.high[axis])
            is_near &= is_anywhere or abs(problem.starts[t, CX + axis] - theta[CX + axis]) < _NEAR_PLACE
        if is_near:
            work.scores[t] = -math.inf


@inner
def hopeless_flips(problem: Problem, work: Work, octant: int, length: int) -> int:
    """A bit for each flip of `work.theta` that cannot compete, by the first `length` of many values.

    `work` holds the slopes there, and the decomposed Fisher matrix.
    """
    limit = _SIGN_SETTLED if problem.reports_signs else _NO_BETTER * (work.light >= DIM_PHOTONS)
    hopeless, theta, pull, products = 0, work.theta, work.change, work.products
    flips, residual, first_row = problem.octants, problem.rows + 1, problem.rows + 2
    for group in range((len(flips) + 1) // 3):
        first, count = 1 + 3 * group, min(len(flips) - 1 - 3 * group, 3)
        # The first row is the fit itself, so that its last step does not count as a difference.
        for row in range(count + 1):
            fill_basis(
                problem,
                work,
                problem.terms,
                problem.coefficients,
                theta,
                octant ^ (flips[first + row - 1] if row else 0),
            )
            copy(work.basis[0], work.unmixed[row])
        mix(problem, work, count + 1)
        for panel in range(length // PANEL):
            expand(problem, work, panel, count + 1)
            for row in range(count):
                for k in range(PANEL):
                    i, change = panel * PANEL + k, work.sums[row + 1, k] - work.sums[0, k]
                    work.whitened[first_row + row, i] = change * work.inverse_noise[i]
        fill_products(work, work.whitened, work.whitened, length, first_row, first_row + count, False)
        flux = theta[FLUX] / work.whitening
        for row in range(first_row, first_row + count):
            rise = flux * (products[row, residual] / work.whitening + 0.5 * flux * products[row, row])
            for i in range(len(problem.active)):
                pull[i] = work.factors[i] * flux * products[row, problem.row[problem.active[i]]]
                work.trial[i] = pull[i] + 2 * work.gradient[i]
            solve(problem, work, pull)
            for i in range(len(problem.active)):
                rise -= 0.5 * pull[i] * work.trial[i]
            if rise > limit:
                hopeless |= 1 << flips[first + row - first_row]
                work.least_rise = min(work.least_rise, rise)
    return hopeless
