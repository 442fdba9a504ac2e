"""The compiled estimator: global search, intervals, signs and status for each row of values."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from qsr_lab.arrays import Array
from qsr_lab.estimation import result
from qsr_lab.estimation.descent import (
    FREE,
    HIGH,
    INTERVAL_RISE,
    LOW,
    NONE_PINNED,
    VECTORS,
    descend,
    profile_end,
    solve,
)
from qsr_lab.estimation.likelihood import (
    BACKGROUND,
    CX,
    FLUX,
    PARAMETERS,
    Model,
    Work,
    disagreement,
    fill_basis,
    inner,
)

L, SIGMA, LOWER, UPPER, CENTROID, SIGMA_CENTROID, PHOTONS, BACKGROUND_E, MISFIT = (
    0,
    3,
    6,
    9,
    12,
    14,
    16,
    17,
    18,
)
SETTLED, STATUS, MIRROR, OUTPUTS = 19, 22, 23, 24
"""Columns of the output; up to MISFIT they are in the order of `Estimate`."""

OCTANTS = np.array([[1.0, 1, 1], [1, -1, 1], [1, 1, -1], [1, -1, -1]])
SIGN_RISE = 7.0
"""A sign is settled once the other choice is e⁷ ≈ 1000 times less likely."""
CLEAR_OF_ZERO = 5.0
"""Beyond this many σ in s, the Fisher matrix describes the likelihood well."""


class Problem(NamedTuple):
    exponents: Array
    mix: Array
    expand: Array
    check_exponents: Array
    checks: Array
    """The response of the values that follow the fitted ones. They only judge the fit."""
    twist: Array
    """Over the checks' terms: the fitted values' part that is odd in both lx and ly, if the fit omits it."""
    pixels: Array
    read_variance: Array
    templates: Array
    """(fitted values, T): the square root of the signal at each start."""
    starts: Array
    """(T, 4): s and octant."""
    bounds: Array
    """(3, PARAMETERS): low, high, reach."""
    active: Array
    degree: int
    octants: int
    tracks_centroid: bool
    reports_signs: bool
    background_value: int
    """Which value sums dark pixels, or -1."""
    field_error: float
    excess_variance: float


@inner
def _load(problem: Problem, work: Work, values: Array, frames: float, scores: Array) -> tuple[float, float]:
    """Take in one row and score the starts. Returns its signal (0 if within the noise) and background."""
    scale, dark = 1 / problem.excess_variance, problem.background_value
    background = background_variance = 0.0
    least_variance = math.inf
    for k in range(len(values)):
        noise = work.read_variance[k] = problem.read_variance[k] * frames * scale**2
        work.used[k] = 1.0 if math.isfinite(values[k]) else 0.0
        work.counts[k] = values[k] * scale + noise if work.used[k] else 0.0
        if dark >= 0:
            least_variance = min(least_variance, noise / problem.pixels[k])
    if dark >= 0 and work.used[dark]:
        work.vectors[LOW, BACKGROUND] = -0.7 * least_variance
        background = max(values[dark] * scale / problem.pixels[dark], -0.5 * least_variance)
        background_variance = abs(work.counts[dark]) / problem.pixels[dark] ** 2
    signal = variance = pixels = 0.0
    for t in range(scores.shape[1]):
        scores[0, t] = scores[1, t] = 0.0
    for k in range(len(work.mean)):
        if work.used[k] and k != dark:
            floor = work.read_variance[k] + background * problem.pixels[k]
            signal += work.counts[k] - floor
            variance += floor
            pixels += problem.pixels[k]
            root = math.sqrt(max(work.counts[k] - floor, 0.0))
            for t in range(scores.shape[1]):
                scores[0, t] += root * problem.templates[k, t]
                scores[1, t] += problem.templates[k, t] ** 2
    for t in range(scores.shape[1]):
        scores[0, t] = scores[0, t] ** 2 / scores[1, t]
    is_lit = signal > 6 * math.sqrt(variance + pixels**2 * background_variance)
    return signal if is_lit else 0.0, background


@inner
def _misfit(problem: Problem, work: Work, theta: Array, octant: int) -> tuple[float, int]:
    """χ² over its limit for the fit that `work` holds, and the mirror image that the checks prefer."""
    fitted, peak, chi2, freedom = len(work.mean), 0.0, 0.0, -1.0 * len(work.active)
    for k in range(fitted):
        if k != problem.background_value:
            peak = max(peak, work.signal[0, k])
    # An error in the field, as a share of the brightest value's, interferes with each value's own.
    slack = 4 * problem.field_error**2 * peak * theta[FLUX] ** 2
    for k in range(fitted):
        if work.used[k]:
            chi2 += disagreement(work.counts[k], work.mean[k], slack * abs(work.signal[0, k]))
            freedom += 1
    least, preferred = math.inf if len(problem.checks) else 0.0, octant
    for mirror in range(4 if len(problem.checks) else 0):
        if problem.reports_signs and mirror != octant:
            continue
        fill_basis(
            problem.check_exponents, problem.tracks_centroid, theta, OCTANTS[mirror], work.powers, work.basis
        )
        total = 0.0
        for k in range(fitted, len(work.counts)):
            signal = 0.0
            for m in range(problem.checks.shape[1]):
                signal += problem.checks[k - fitted, m] * work.basis[0, m]
            mean = theta[FLUX] * abs(signal) + theta[BACKGROUND] * problem.pixels[k] + work.read_variance[k]
            total += work.used[k] * disagreement(work.counts[k], max(mean, 1e-100), slack * abs(signal))
        if total < least:
            least, preferred = total, mirror
    freedom = max(freedom + len(problem.checks), 1.0)
    # Wilson and Hilferty's χ² quantile at 5σ, with a fifth to spare for error in the noise model.
    limit = 1.2 * freedom * (1 - 2 / (9 * freedom) + 5 * math.sqrt(2 / (9 * freedom))) ** 3
    return (chi2 + least) / limit, preferred


@inner
def _untwist(problem: Problem, model: Model, work: Work, theta: Array, mirror: int) -> None:
    """The spots' shape has told the sign of lx·ly. Take its small effect off the counts and refit."""
    fill_basis(
        problem.check_exponents, problem.tracks_centroid, theta, OCTANTS[mirror], work.powers, work.basis
    )
    for k in range(len(problem.twist)):
        for m in range(problem.twist.shape[1]):
            work.counts[k] -= theta[FLUX] * problem.twist[k, m] * work.basis[0, m]
    theta[PARAMETERS] = descend(model, work, theta, OCTANTS[0], NONE_PINNED, 1e-4, math.inf)


@inner
def _apply_signs(fits: Array, best: int, octants: int, out: Array) -> None:
    """Make the first component that is clear of zero positive, and give the others their signs."""
    reference = 0
    for axis in (1, 2):
        clearance = out[L + reference] / out[SIGMA + reference]
        if clearance < 1.5 * CLEAR_OF_ZERO and out[L + axis] / out[SIGMA + axis] > clearance:
            reference = axis
    for axis in range(3):
        sign = OCTANTS[best, axis] * OCTANTS[best, reference]
        settled = out[LOWER + axis] > 0
        for rival in range(octants):
            differs = OCTANTS[rival, axis] * OCTANTS[rival, reference] != sign
            if differs and fits[rival, PARAMETERS] < fits[best, PARAMETERS] + SIGN_RISE:
                settled = False
        out[SETTLED + axis] = sign if settled else 0.0
        if not settled:
            if out[LOWER + axis] > 0:
                out[STATUS] = result.SIGN_UNSURE
            out[LOWER + axis] = -out[UPPER + axis]
        if sign < 0:
            out[L + axis] = -out[L + axis]
            out[LOWER + axis], out[UPPER + axis] = -out[UPPER + axis], -out[LOWER + axis]


@inner
def _search(
    problem: Problem,
    model: Model,
    work: Work,
    scores: Array,
    signal: float,
    background: float,
    fits: Array,
    out: Array,
) -> int:
    """Fill a row of `fits` (theta, cost) for each octant. Return the best, which `out` describes."""
    best, theta, covariance = 0, fits[4], fits[5:]
    for octant in range(4):
        fits[octant, PARAMETERS] = math.inf
    for _ in range(4):
        start = 0
        for t in range(scores.shape[1]):
            if scores[0, t] > scores[0, start]:
                start = t
        scores[0, start] = -1.0
        for p in range(PARAMETERS):
            theta[p] = problem.starts[start, p] if p < 3 else 0.0
        theta[FLUX], theta[BACKGROUND] = signal / scores[1, start], background
        for turn in range(problem.octants):
            octant = (int(problem.starts[start, 3]) + turn) % problem.octants
            least = fits[best, PARAMETERS]
            tolerance = 1e-6 if len(model.expand) == 0 else 1e-3
            cost = descend(model, work, theta, OCTANTS[octant], NONE_PINNED, tolerance, least + 3 * SIGN_RISE)
            theta[PARAMETERS] = cost
            if cost < fits[octant, PARAMETERS]:
                for p in range(PARAMETERS + 1):
                    fits[octant, p] = theta[p]
            if cost < least:
                best = octant
                _describe(problem, work, theta, octant, covariance, out)
            for p in range(PARAMETERS):
                theta[p] = fits[best, p]
        # A fit inside the range that explains the frame cannot be beaten by much elsewhere.
        if out[STATUS] == result.OK:
            break
    return best


@inner
def _describe(problem: Problem, work: Work, theta: Array, octant: int, covariance: Array, out: Array) -> None:
    at_edge, signal = False, 0.0
    for p in range(PARAMETERS):
        work.vectors[FREE, p] = 1.0
    for p in work.active:
        if p < FLUX:
            at_edge = at_edge or abs(theta[p]) >= work.vectors[HIGH, p]
            for q in range(PARAMETERS):
                covariance[p, q] = 1.0 if p == q else 0.0
            solve(work, work.vectors[FREE], covariance[p])
    for k in range(len(work.mean)):
        signal += work.used[k] * work.signal[0, k]
    out[PHOTONS] = theta[FLUX] * signal * problem.excess_variance
    out[BACKGROUND_E] = theta[BACKGROUND] * problem.excess_variance
    out[MISFIT], out[MIRROR] = _misfit(problem, work, theta, octant)
    out[STATUS] = result.OUT_OF_RANGE if at_edge else result.OK if out[MISFIT] <= 1 else result.POOR_FIT


@inner
def _intervals(problem: Problem, model: Model, work: Work, fits: Array, best: int, out: Array) -> None:
    theta, cost, covariance, reach = fits[best], fits[best, PARAMETERS], fits[5:], problem.bounds[2]
    for axis in range(3):
        s, spread = theta[axis], math.sqrt(covariance[axis, axis])
        l = math.sqrt(s)
        sigma = spread / (2 * l)
        lower, upper = l - 2 * sigma, l + 2 * sigma
        if not s > CLEAR_OF_ZERO * spread:
            floor, ceiling = work.vectors[LOW, axis], work.vectors[HIGH, axis]
            above = profile_end(model, work, theta, OCTANTS[best], cost, axis, covariance[axis], 1.0)
            below = profile_end(model, work, theta, OCTANTS[best], cost, axis, covariance[axis], -1.0)
            reaches_zero = below <= floor + 1e-9 * s
            lower, upper = 0.0 if reaches_zero else math.sqrt(below), math.sqrt(above)
            # l ± σ must hold the 68% interval, which lies half way out in s.
            inner_low = math.sqrt(max(s - (max(above - s, s) if reaches_zero else s - below) / 2, 0.0))
            sigma = max(math.sqrt((s + above) / 2) - l, l - inner_low)
            if reaches_zero and above >= ceiling * (1 - 1e-9):
                out[STATUS] = result.LOW_LIGHT
            l = 0.0 if s <= floor else l
        for rival in range(problem.octants):
            if rival != best and fits[rival, PARAMETERS] < cost + INTERVAL_RISE:
                lower, upper = (
                    min(lower, math.sqrt(fits[rival, axis])),
                    max(upper, math.sqrt(fits[rival, axis])),
                )
        # And l ± 2σ must hold the 95% interval.
        out[SIGMA + axis] = reach[axis] * max(sigma, (upper - l) / 2, (l - lower) / 2)
        out[L + axis], out[LOWER + axis], out[UPPER + axis] = (
            reach[axis] * l,
            reach[axis] * lower,
            reach[axis] * upper,
        )
    for axis in range(2 if problem.tracks_centroid else 0):
        out[CENTROID + axis] = reach[axis] * theta[CX + axis]
        out[SIGMA_CENTROID + axis] = reach[axis] * math.sqrt(covariance[CX + axis, CX + axis])


@njit(cache=True, nogil=True, error_model="numpy")
def fit_rows(fields: tuple, rows: Array, frames: float) -> Array:
    """(n, OUTPUTS) for rows (n, values), each the sum of `frames` frames. NaN leaves a value out.

    `fields` is a `Problem` as a plain tuple, which Numba takes in several times faster.
    """
    problem = Problem(*fields)
    model = Model(problem.exponents, problem.mix, problem.expand, problem.pixels, problem.tracks_centroid)
    values, fitted = rows.shape[1], len(problem.templates)
    terms = max(len(problem.exponents), len(problem.check_exponents))
    data, square = np.empty((3, values)), (PARAMETERS, PARAMETERS)
    work = Work(
        data[0],
        data[1],
        data[2],
        np.empty((7, problem.degree + 1)),
        np.empty((6, terms)),
        np.empty((6, len(problem.mix))),
        np.empty((6, fitted)),
        np.empty((1, fitted))[0],
        np.empty((PARAMETERS + 1, fitted)),
        np.empty((1, PARAMETERS))[0],
        np.empty(square),
        np.empty(square),
        np.empty((VECTORS, PARAMETERS)),
        problem.active,
    )
    scores, fits = np.empty((2, len(problem.starts))), np.empty((5 + FLUX, PARAMETERS + 1))
    outputs = np.empty((len(rows), OUTPUTS))
    for row in range(len(rows)):
        out = outputs[row]
        for p in range(PARAMETERS):
            work.vectors[LOW, p], work.vectors[HIGH, p] = problem.bounds[0, p], problem.bounds[1, p]
        for column in range(OUTPUTS):
            out[column] = math.nan
        signal, background = _load(problem, work, rows[row], frames, scores)
        out[STATUS] = result.POOR_FIT if signal else result.NO_LIGHT
        if signal:
            best = _search(problem, model, work, scores, signal, background, fits, out)
            if out[STATUS] == result.OK:
                if len(problem.twist):
                    _untwist(problem, model, work, fits[best], int(out[MIRROR]))
                _intervals(problem, model, work, fits, best, out)
            if out[STATUS] == result.OK and problem.reports_signs:
                _apply_signs(fits, best, problem.octants, out)
        if out[STATUS] == result.LOW_LIGHT:
            for column in range(PHOTONS):
                out[column] = math.nan
    return outputs
