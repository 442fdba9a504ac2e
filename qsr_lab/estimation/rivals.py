"""Compiled: rules out mirror images of a fit for a fraction of the cost of fitting them."""

import math

from qsr_lab.arrays import Array
from qsr_lab.estimation.compiling import inlined, inner
from qsr_lab.estimation.descent import solve
from qsr_lab.estimation.likelihood import expand, fill_basis
from qsr_lab.estimation.slots import CX, FLUX, PARAMETERS, SHARE, SIGNS, VALUE, Problem, Work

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
