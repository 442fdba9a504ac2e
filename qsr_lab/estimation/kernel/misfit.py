"""Compiled: whether a frame agrees with its best fit."""

import math

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.compiling import inlined
from qsr_lab.estimation.kernel.likelihood import fill_basis, log
from qsr_lab.estimation.kernel.slots import BACKGROUND, DEPTH, FLUX, VALUE, Problem, Work

_STRAY_SHARE = 0.01
"""Times the field's error and the brightest value: how far the scene changes the light in a dark pixel."""


@inlined
def _disagreement(count: float, mean: float, slack: float) -> float:
    """One value's share of χ², allowing the response an error of variance `slack`."""
    # The deviance is fair to rare counts above the mean; Pearson's form allows negative ones below.
    excess = count - mean
    deviance = 2 * (count * log(max(count / mean, 1.0)) - excess) * mean
    return (deviance if excess > 0 else excess**2) / (mean + slack)


@inlined
def fill_checks(problem: Problem, work: Work, theta: Array, octant: int) -> None:
    fill_basis(problem.check_terms, problem.sides, problem.rows, theta, octant, work.tables, work.basis)


@inlined
def misfit(problem: Problem, work: Work, theta: Array, octant: int) -> tuple[float, int]:
    """χ² over its limit for the fit that `work` holds, and the mirror image that the checks prefer."""
    fitted, peak, chi2, freedom = len(work.mean), 0.0, 0.0, -1.0 * len(work.active)
    for k in range(fitted):
        if k != problem.background_value:
            peak = max(peak, work.signal[VALUE, k])
    # An error in the field, as a share of the brightest value's, interferes with each value's own.
    slack = 4 * problem.field_error**2 * peak * theta[FLUX] ** 2
    dark_pixels = problem.pixels[problem.background_value]
    stray = (_STRAY_SHARE * problem.field_error * peak * theta[FLUX] * dark_pixels) ** 2
    for k in range(fitted):
        allowed = stray if k == problem.background_value else slack * abs(work.signal[VALUE, k])
        chi2 += work.used[k] * _disagreement(work.counts[k], work.mean[k], allowed)
        freedom += work.used[k]
    if problem.depth_precision:
        chi2, freedom = chi2 + problem.depth_precision * theta[DEPTH] ** 2, freedom + 1
    least, preferred = math.inf if len(problem.checks) else 0.0, octant
    for flip in range(0, 8 if len(problem.checks) else 0, 2):
        # The checks may settle a sign that the fitted values cannot, but never overrule a reported one.
        if flip and problem.reports_signs and not problem.blind_flips >> flip & 1:
            continue
        # The sign of lz shows only faintly, so it is tried only if the checks are not met without it.
        if flip >> 2 and least < 2 * len(problem.checks):
            break
        fill_checks(problem, work, theta, octant ^ flip)
        total = 0.0
        for k in range(fitted, len(work.counts)):
            signal = 0.0
            for m in range(problem.checks.shape[1]):
                signal += problem.checks[k - fitted, m] * work.basis[VALUE, m]
            mean = theta[FLUX] * abs(signal) + theta[BACKGROUND] * problem.pixels[k] + work.read_variance[k]
            work.check_means[0, k] = mean
            total += work.used[k] * _disagreement(work.counts[k], max(mean, 1e-100), slack * abs(signal))
        if total < least:
            least, preferred = total, octant ^ flip
            for k in range(fitted, len(work.counts)):
                work.check_means[1, k] = work.check_means[0, k]
    freedom = max(freedom + len(problem.checks), 1.0)
    # Wilson and Hilferty's χ² quantile at 5σ, with a fifth to spare for error in the noise model.
    limit = 1.2 * freedom * (1 - 2 / (9 * freedom) + 5 * math.sqrt(2 / (9 * freedom))) ** 3
    return (chi2 + least) / limit, preferred
