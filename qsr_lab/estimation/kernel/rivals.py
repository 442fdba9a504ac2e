"""Compiled: the other pairs that might fit a frame as well, and which of them are worth fitting."""

import math

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import SIGNS
from qsr_lab.estimation.kernel.compiling import inlined, inner
from qsr_lab.estimation.kernel.descent import solve
from qsr_lab.estimation.kernel.likelihood import expand, fill_basis
from qsr_lab.estimation.kernel.slots import CX, FLUX, PARAMETERS, SHARE, VALUE, Problem, Work

_UNEVEN, _CLOSE = 0.16, 0.1**2
_HOPELESS_RISE = 200.0
"""The rise is judged with the fit's own slopes and weights, so it must be far more than settles a sign."""


@inlined
def lopsided(theta: Array, octant: int, axis: int) -> float:
    """How far the light's centre lies from the sources' midpoint."""
    return (1 - 2 * theta[SHARE]) * SIGNS[octant, axis] * math.sqrt(theta[axis])


@inner
def mirrored(work: Work, best: int, octant: int, theta: Array) -> None:
    """The best fit in another octant, with the light's centre where it was."""
    for p in range(PARAMETERS):
        theta[p] = work.fits[best, p]
    for axis in range(3):
        c = CX + axis
        theta[c] += lopsided(theta, best, axis) - lopsided(theta, octant, axis)
        theta[c] = min(max(theta[c], work.low[c]), work.high[c])


@inlined
def _sizes(problem: Problem, work: Work, theta: Array) -> tuple[float, float, float, int]:
    """The least, largest and total of what each free axis of l does to the light, and how many there are."""
    least, largest, total, count = math.inf, 0.0, 0.0, 0
    for axis in range(3):
        if work.high[axis] > 0:
            size = problem.axes[axis].weight * problem.axes[axis].reach ** 2 * theta[axis]
            least, largest, total, count = min(least, size), max(largest, size), total + size, count + 1
    return least, largest, total, count


@inlined
def may_be_trapped(problem: Problem, work: Work, theta: Array) -> bool:
    """In a wrong octant, a close pair slides onto an axis, where no change of sign can free it."""
    least, largest, total, _ = _sizes(problem, work, theta)
    return len(problem.octants) > 1 and least < _UNEVEN * largest and total < _CLOSE


@inlined
def balance(problem: Problem, work: Work, theta: Array) -> None:
    """Spreads the pair's size evenly over its axes."""
    _, _, total, count = _sizes(problem, work, theta)
    for axis in range(3):
        if work.high[axis] > 0:
            theta[axis] = total / count / (problem.axes[axis].weight * problem.axes[axis].reach ** 2)


@inner
def hopeless_flips(problem: Problem, work: Work, best: int) -> int:
    """A bit for each flip that cannot compete. `work` holds the best fit and its decomposed Fisher matrix."""
    hopeless, flips, flux, pull = 0, problem.octants[1:], work.fits[best, FLUX], work.change
    for first in range(0, len(flips), 3):
        three = flips[first : first + 3]
        for row, flip in enumerate(three):
            mirrored(work, best, best ^ flip, work.trial)
            fill_basis(
                problem.terms, problem.sides, problem.rows, work.trial, best ^ flip, work.tables, work.basis
            )
            for r in range(len(problem.mix)):
                total = 0.0
                for m in range(problem.mix.shape[1]):
                    total += problem.mix[r, m] * work.basis[VALUE, m]
                work.mixed[row, r] = total
        expand(problem.expand, work.mixed, 0, work.expanded)
        for row, flip in enumerate(three):
            rise = 0.0
            for k in range(len(work.mean)):
                change = flux * (work.expanded[row, k] - work.signal[VALUE, k])
                work.weighted[k] = work.weight[k] * change
                rise += work.weighted[k] * (work.mean[k] - work.counts[k] + 0.5 * change)
            for p in work.active:
                total, slope = 0.0, work.signal[problem.parameters[p].row]
                for k in range(len(work.mean)):
                    total += work.weighted[k] * slope[k]
                pull[p] = work.trial[p] = work.factors[p] * total
            solve(work, pull)
            for p in work.active:
                rise -= 0.5 * pull[p] * work.trial[p]
            if rise > _HOPELESS_RISE:
                hopeless |= 1 << flip
    return hopeless
