"""The compiled estimator: global search, intervals, signs and status for each row of values."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba import njit

from qsr_lab.arrays import Array
from qsr_lab.estimation.compiling import inner, pasted, source_digest
from qsr_lab.estimation.descent import NONE_PINNED, descend
from qsr_lab.estimation.intervals import (
    add_systematic,
    apply_signs,
    describe_centroid,
    describe_ratio,
    describe_separation,
)
from qsr_lab.estimation.misfit import fill_checks
from qsr_lab.estimation.search import load, search
from qsr_lab.estimation.slots import (
    CX,
    FIT,
    FIT_SIZE,
    FLUX,
    LINE_BYTES,
    PARAMETERS,
    PIXELS,
    SHARE,
    SIGNAL_ROWS,
    VALUE,
    Problem,
    Work,
)
from qsr_lab.estimation.statuses import LOW_LIGHT, NO_LIGHT, OK, POOR_FIT

Fitter = Callable[[Array, float, Array], Array]
NO_RESIDUALS = np.empty(0)


@pasted
def _untwist(problem: Problem, work: Work, best: int, mirror: int) -> None:
    """The spots' shape has told the sign of lx·ly. Take its small effect off the counts and refit."""
    theta = work.fits[best]
    fill_checks(problem, work, theta, mirror)
    for k in range(len(problem.twist)):
        twist = 0.0
        for m in range(problem.twist.shape[1]):
            twist += problem.twist[k, m] * work.basis[VALUE, m]
        work.counts[k] -= theta[FLUX] * twist
    work.costs[best] = descend(problem, work, theta, best, NONE_PINNED, 300 * problem.tolerance, math.inf)


@inner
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


@njit(nogil=True, no_cpython_wrapper=True)
def _aligned(rows: int, columns: int, dtype: Any) -> Array:
    """Vector instructions are much faster on arrays that begin on a cache line."""
    room = np.empty(rows * columns + LINE_BYTES // 4, dtype)
    first = -np.int64(room.ctypes.data) % LINE_BYTES // room.itemsize
    return room[first : first + rows * columns].reshape(rows, columns)


def _compiled(digest: int) -> Any:
    @njit(cache=True, nogil=True, error_model="numpy")
    def fit_rows(fields: tuple, rows: Array, frames: float, residuals: Array) -> Array:
        """(n, FIT_SIZE) for rows (n, values), each the sum of `frames` frames. NaN leaves a value out.

        `fields` is a `Problem` as a plain tuple, which Numba takes in several times faster. Unless it is
        empty, `residuals` gets the last row's values less their best fit.
        """
        _ = digest
        problem = Problem(*fields)
        fitted, terms = len(problem.templates), max(problem.terms.shape[1], problem.check_terms.shape[1])
        padded = max(fitted, problem.expand.shape[1])
        data, per_value = np.empty((5, rows.shape[1])), _aligned(3, padded, np.float64)
        vectors, per_start = np.empty((10, PARAMETERS)), np.empty((2, len(problem.starts)))
        squares = np.empty((4, PARAMETERS, PARAMETERS))
        counts, read_variance, used = data[0], data[1], data[2]
        work = Work(
            counts=counts,
            read_variance=read_variance,
            used=used,
            tables=np.empty((2, 4, problem.degree + 1)),
            basis=np.empty((SIGNAL_ROWS, terms)),
            mixed=np.zeros((SIGNAL_ROWS, len(problem.expand))),
            expanded=_aligned(3, problem.expand.shape[1], np.float32),
            signal=_aligned(SIGNAL_ROWS, padded, np.float64),
            mean=per_value[0, :fitted],
            check_means=data[3:],
            weight=per_value[1, :fitted],
            weighted=per_value[2, :fitted],
            factors=vectors[0],
            gradient=vectors[1],
            fisher=squares[0],
            decomposed=squares[1],
            covariance=squares[2],
            low=vectors[2],
            high=vectors[3],
            step=vectors[4],
            change=vectors[5],
            free=vectors[6],
            trial=vectors[7],
            theta=vectors[8],
            fits=squares[3],
            costs=vectors[9],
            scores=per_start[0],
            norms=per_start[1],
            active=problem.active,
        )
        for k in range(fitted):
            work.signal[PIXELS, k] = problem.pixels[k]
        outputs = np.empty((len(rows), FIT_SIZE))
        records = outputs.view(FIT)
        for row in range(len(rows)):
            for column in range(FIT_SIZE):
                outputs[row, column] = math.nan
            _fit(problem, work, rows[row], frames, records[row, 0], residuals)
        return outputs

    return fit_rows


fit_rows = _compiled(source_digest())


def fitter(problem: Problem) -> Fitter:
    """`fit_rows` for this problem and contiguous float64 rows."""
    fields = tuple(problem)
    if not fit_rows.overloads:
        fit_rows(fields, np.empty((0, len(problem.pixels))), 1.0, NO_RESIDUALS)
    # Every problem has the same types, and checking them would take as long as a fit.
    (compiled,) = fit_rows.overloads.values()
    return partial(compiled.entry_point, fields)
