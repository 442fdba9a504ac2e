"""The compiled estimator: global search, intervals, signs and status for each row of values."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import FIT, FIT_SIZE
from qsr_lab.estimation.kernel.algebra import copy
from qsr_lab.estimation.kernel.basis import fill_basis
from qsr_lab.estimation.kernel.best_fit import fill_covariance
from qsr_lab.estimation.kernel.compiling import hurried_compiler, inner, outermost, source_digest
from qsr_lab.estimation.kernel.descent import descend
from qsr_lab.estimation.kernel.intervals import (
    add_systematic,
    apply_signs,
    describe_centroid,
    describe_separation,
    describe_size,
)
from qsr_lab.estimation.kernel.loading import load, weigh_light
from qsr_lab.estimation.kernel.profiles import ratio_end
from qsr_lab.estimation.kernel.search import search
from qsr_lab.estimation.kernel.slots import (
    BACKGROUND,
    CX,
    FLUX,
    HELD,
    LEAST_BACKGROUND,
    OCTANT,
    PARAMETERS,
    SHARE,
    Problem,
    Work,
    work_for,
)
from qsr_lab.estimation.kernel.structs import part, record_in, struct_at, view
from qsr_lab.estimation.statuses import OK

Fitter = Callable[[Array, float, Array], Array]
NO_RESIDUALS, _NO_STARTS = np.empty(0, np.float32), np.empty((0, 0))
_WELL_KNOWN_RATIO = 0.1
"""Below this relative σ, the Fisher matrix describes the ratio's likelihood well."""
_problem_at, _work_at, _fit_in = struct_at(Problem), struct_at(Work), record_in("Fit", FIT)


@inner
def _start_at(work: Work, start: Array) -> int:
    """Takes the caller's start, and returns its octant."""
    copy(start, work.theta)
    for p in range(PARAMETERS):
        if int(start[HELD]) >> p & 1:
            work.low[p] = work.high[p] = start[p]
    work.low[BACKGROUND], work.light, work.dark_cost = start[LEAST_BACKGROUND], math.inf, math.inf
    return int(start[OCTANT])


@inner
def _unskew(problem: Problem, work: Work, mirror: int) -> None:
    """The spots' shape has told the sign of lx·ly. Take its small effect off the counts."""
    theta = work.minima[work.best]
    fill_basis(problem, work, problem.check_terms, problem.skew, theta, mirror)
    for k in range(problem.fitted):
        work.counts[k] -= theta[FLUX] * work.basis[0, k]
        work.reciprocals[k] = 1 / (abs(work.counts[k]) + 1e-150)


@inner
def _describe_ratio(problem: Problem, work: Work, out: Any) -> bool:
    """Returns whether it is poorly known. It is then held, so the intervals of l are for that ratio alone."""
    share = work.minima[work.best, SHARE]
    spread = math.sqrt(work.covariance[SHARE, SHARE]) / (share * (1 - share))
    if spread < _WELL_KNOWN_RATIO and work.low[SHARE] < share < work.high[SHARE]:
        out.sigma_ratio = out.ratio * spread
        return False
    for side in range(2):
        distance = (2 * side - 1) * min(2 * spread, 2.0)
        out.ratio_low, out.ratio_high = out.ratio_high, ratio_end(problem, work, distance)
    out.sigma_ratio = max(out.ratio_high - out.ratio, out.ratio - out.ratio_low) / 2
    work.low[SHARE] = work.high[SHARE] = share
    return True


@inner
def _finish(problem: Problem, work: Work, out: Any) -> None:
    """From the minima to the estimate."""
    is_pair, best, tolerance = problem.active[0] < CX, work.best, 0.03
    has_changed = len(problem.skew) > 0
    if has_changed:
        _unskew(problem, work, int(out.mirror))
    if is_pair:
        out.ratio = out.best_ratio
    if work.high[SHARE] > work.low[SHARE] and _describe_ratio(problem, work, out):
        has_changed, tolerance = True, problem.tolerance
    if has_changed:
        copy(work.minima[best], work.theta)
        cost = descend(problem, work, work.octants[best], tolerance, math.inf, problem.fitted)
        copy(work.theta, work.minima[best])
        fill_covariance(problem, work)
        change = cost - work.costs[best]
        for minimum in range(work.found):
            work.costs[minimum] += change
    work.size_change = 0.0
    if is_pair:
        describe_separation(problem, work, out)
        add_systematic(problem, work, out)
    describe_centroid(problem, work, out)
    describe_size(work, out)
    if is_pair:
        apply_signs(problem, work, out)


def _compiled(digest: int) -> Any:
    @outermost
    def fit_rows(
        problem_at: int,
        work_at: int,
        rows: Array,
        frames: float,
        starts: Array,
        residuals: Array,
        fits: Array,
    ) -> None:
        _ = digest
        problem, work = _problem_at(problem_at), _work_at(work_at)
        for row in range(len(rows)):
            values, flat, count = view(rows)[row], view(fits)[row], len(problem.order)
            for column in range(FIT_SIZE):
                flat[column] = math.nan
            load(
                problem,
                work,
                values,
                part(values, count, count) if len(starts) else problem.read_variance,
                frames,
            )
            octant = _start_at(work, view(starts)[row]) if len(starts) else -1
            for axis in range(3):
                work.is_centred[axis] = work.high[CX + axis] > work.low[CX + axis]
            if octant < 0:
                weigh_light(problem, work)
                # Only to locate a bright frame, a rough fit will do.
                if work.signal_to_noise_squared > 2 * problem.locates_above:
                    work.tolerance *= 20
            out = _fit_in(flat)
            search(problem, work, octant, out, view(residuals))
            out.is_final = octant < 0 and not out.effective_photons > problem.locates_above
            if out.is_final and out.status == OK:
                _finish(problem, work, out)

    return fit_rows


fit_rows = _compiled(source_digest())


@cache
def _fit_rows() -> Any:
    """Compiled once, for read-only and writable arrays alike."""
    given, number = types.Array(types.float64, 2, "C", readonly=True), types.int64
    with hurried_compiler(fit_rows):
        fit_rows.compile(
            (number, number, given, types.float64, given, types.float32[::1], types.float64[:, ::1])
        )
    fit_rows.disable_compile()
    return fit_rows


def fitter(problem: Problem) -> Callable[..., Array]:
    """A function from contiguous float64 rows (n, values), each the sum of some frames, to (n, FIT_SIZE).

    NaN leaves a value out, and further columns are ignored. Unless it is empty, the third argument gets the
    last row's values less their best fit. Threads may share the function.
    """
    compiled, idle, values = _fit_rows(), list[Work](), int(problem.order.max()) + 1

    def fit(rows: Array, frames: float, residuals: Array, starts: Array = _NO_STARTS) -> Array:
        if rows.shape[1] < values:
            raise ValueError(f"a row has {rows.shape[1]} values, and the response {values}")
        try:
            work = idle.pop()
        except IndexError:
            work = work_for(problem)
        fits = np.empty((len(rows), FIT_SIZE))
        compiled(problem.address, work.address, rows, frames, starts, residuals, fits)
        idle.append(work)
        return fits

    return fit
