"""Compiled: whether a frame agrees with its best fit."""

import math

import numpy as np

from qsr_lab.estimation.kernel.algebra import copy, log
from qsr_lab.estimation.kernel.basis import fill_basis
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.slots import BACKGROUND, DEPTH, FLUX, Problem, Work

_STRAY_SHARE = 0.01
"""Times the field's error and the brightest value: how far the scene changes the light in a dark pixel."""


@inner
def _disagreement(work: Work, k: int, mean: float, slack: float) -> float:
    """One value's share of χ², allowing the response an error of variance `slack`."""
    # The deviance is fair to rare counts above the mean; Pearson's form allows negative ones below.
    excess = work.counts[k] - mean
    deviance = -2 * (work.counts[k] * log(mean * work.reciprocals[k]) + excess) * mean
    return work.used[k] * (deviance if excess > 0 else excess * excess) / (mean + slack)


@inner
def _checks(problem: Problem, work: Work, octant: int, slack: float) -> tuple[float, int]:
    """χ² of the values that are not fitted, for the mirror image that they prefer, and its octant."""
    theta, count, least, preferred = work.theta, len(problem.order) - problem.fitted, math.inf, octant
    for half in range(4):
        flip = 2 * half
        # The checks may settle a sign that the fitted values cannot, but never overrule a reported one.
        if flip and problem.reports_signs and not problem.blind_flips >> flip & 1:
            continue
        # The sign of lz shows only faintly, so it is tried only if the checks are not met without it.
        if flip >> 2 and least < 2 * count:
            break
        fill_basis(problem, work, problem.check_terms, problem.checks, theta, octant ^ flip)
        total = 0.0
        for check in range(count):
            k, signal = problem.fitted + check, abs(work.basis[0, check])
            mean = theta[FLUX] * signal + theta[BACKGROUND] * problem.pixels[k] + work.read_variance[k]
            work.check_means[0, check] = mean
            total += _disagreement(work, k, max(mean, 1e-100), slack * signal)
        if total < least:
            least, preferred = total, octant ^ flip
            copy(work.check_means[0], work.check_means[1])
    return least, preferred


@inner
def misfit(problem: Problem, work: Work, octant: int) -> tuple[float, int]:
    """χ² over its limit for the fit that `work` holds, and the mirror image that the checks prefer."""
    theta, dark, most, chi2 = work.theta, problem.background_value, 0, 0.0
    freedom = 1.0 * (len(problem.order) - problem.fitted - len(problem.active))
    for k in range(problem.fitted):
        # Positive numbers are ordered as their bits are, which vector instructions can compare.
        bits = np.float64(0.0 if k == dark else work.signal[k]).view(np.int64)
        most = int(bits) if bits > most else most
    peak = np.int64(most).view(np.float64)
    # An error in the field, as a share of the brightest value's, interferes with each value's own.
    field = problem.field_error * theta[FLUX]
    slack, stray = 4 * field * field * peak, _STRAY_SHARE * field * peak * problem.pixels[max(dark, 0)]
    for k in range(problem.fitted):
        allowed = stray * stray if k == dark else slack * abs(work.signal[k])
        chi2 += _disagreement(work, k, work.mean[k], allowed)
        freedom += work.used[k]
    if problem.depth_precision:
        chi2, freedom = chi2 + problem.depth_precision * theta[DEPTH] * theta[DEPTH], freedom + 1
    checked, preferred = _checks(problem, work, octant, slack) if len(problem.checks) else (0.0, octant)
    # Wilson and Hilferty's χ² quantile at 5σ, with a fifth to spare for error in the noise model.
    freedom = max(freedom, 1.0)
    root = 1 - 2 / (9 * freedom) + 5 * math.sqrt(2 / (9 * freedom))
    return (chi2 + checked) / (1.2 * freedom * root * root * root), preferred
