"""The compiled estimator: global search, intervals, signs and status for each row of values."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import FIT, FIT_SIZE
from qsr_lab.estimation.kernel.compiling import outermost, pasted, source_digest
from qsr_lab.estimation.kernel.descent import NONE_PINNED, descend, solve
from qsr_lab.estimation.kernel.intervals import (
    CLEAR_OF_ZERO,
    add_systematic,
    apply_signs,
    describe_centroid,
    describe_ratio,
    describe_separation,
)
from qsr_lab.estimation.kernel.misfit import fill_checks
from qsr_lab.estimation.kernel.search import load, search
from qsr_lab.estimation.kernel.slots import CX, FLUX, SHARE, VALUE, Problem, Work
from qsr_lab.estimation.kernel.workspace import room_needed, work_in
from qsr_lab.estimation.statuses import LOW_LIGHT, NO_LIGHT, OK, POOR_FIT

Fitter = Callable[[Array, float, Array], Array]
NO_RESIDUALS = np.empty(0)


@pasted
def _untwist(problem: Problem, work: Work, best: int, mirror: int) -> None:
    """The spots' shape has told the sign of lx·ly. Take its small effect off the counts and refit."""
    theta = work.fits[best]
    fill_checks(problem, work, theta, mirror)
    pull, is_clear = work.change, True
    for p in work.active:
        pull[p] = 0.0
        is_clear = is_clear and (p >= CX or theta[p] ** 2 > 4 * CLEAR_OF_ZERO**2 * work.covariance[p, p])
    for k in range(len(problem.twist)):
        twist = 0.0
        for m in range(problem.twist.shape[1]):
            twist += theta[FLUX] * problem.twist[k, m] * work.basis[VALUE, m]
        work.counts[k] -= twist
        for p in work.active:
            pull[p] -= work.factors[p] * work.weight[k] * work.signal[problem.parameters[p].row, k] * twist
    # Far from the bounds, one step with the slopes in hand is as good as a search.
    solve(work, pull)
    for p in work.active:
        is_clear = is_clear and (p >= CX or abs(pull[p]) < 0.02 * theta[p])
    if is_clear:
        for p in work.active:
            theta[p] += pull[p]
    else:
        work.costs[best] = descend(problem, work, theta, best, NONE_PINNED, 300 * problem.tolerance, math.inf)


@pasted
def _fit(problem: Problem, work: Work, values: Array, frames: float, out: Any, residuals: Array) -> None:
    signal, background = load(problem, work, values, frames)
    out.status = POOR_FIT if signal else NO_LIGHT
    if not signal:
        return
    best = search(problem, work, signal, background, out, residuals)
    if out.status != OK or problem.only_locates:
        return
    if len(problem.twist):
        _untwist(problem, work, best, int(out.mirror))
    is_pair = work.active[0] < CX
    if is_pair:
        out.ratio = out.best_ratio
        if work.high[SHARE] > work.low[SHARE]:
            describe_ratio(problem, work, best, out)
        describe_separation(problem, work, best, out)
        add_systematic(problem, out)
    describe_centroid(problem, work, best, out)
    if out.status == LOW_LIGHT:
        out.ratio = out.sigma_ratio = out.ratio_low = out.ratio_high = math.nan
        for axis in range(3):
            out.l[axis] = out.sigma[axis] = out.low[axis] = out.high[axis] = out.systematic[axis] = math.nan
            out.centroid[axis] = out.sigma_centroid[axis] = math.nan
    elif is_pair:
        apply_signs(problem, work, best, out)


def _compiled(digest: int) -> Any:
    @outermost
    def fit_rows(
        fields: tuple, rows: Array, frames: float, residuals: Array, room: Array, outputs: Array
    ) -> None:
        _ = digest
        problem, records = Problem(*fields), outputs.view(FIT)
        work = work_in(room, problem)
        for row in range(len(rows)):
            for column in range(FIT_SIZE):
                outputs[row, column] = math.nan
            _fit(problem, work, rows[row, : len(problem.pixels)], frames, records[row, 0], residuals)

    return fit_rows


fit_rows = _compiled(source_digest())


def fitter(problem: Problem) -> Fitter:
    """A function from contiguous float64 rows (n, values), each the sum of some frames, to (n, FIT_SIZE).

    NaN leaves a value out, and further columns are ignored. Unless it is empty, its last argument gets the
    last row's values less their best fit.
    """
    fields, room = tuple(problem), room_needed(problem)
    if not fit_rows.overloads:
        fit_rows(fields, np.empty((0, 0)), 1.0, NO_RESIDUALS, np.empty(room), np.empty((0, FIT_SIZE)))
    # Every problem has the same types, and checking them would take as long as a fit.
    compiled = next(iter(fit_rows.overloads.values())).entry_point

    def fit(rows: Array, frames: float, residuals: Array) -> Array:
        outputs = np.empty((len(rows), FIT_SIZE))
        compiled(fields, rows, frames, residuals, np.empty(room), outputs)
        return outputs

    return fit
