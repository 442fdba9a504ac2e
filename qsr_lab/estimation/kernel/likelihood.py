"""The compiled likelihood of one frame, with its analytic gradient and Fisher matrix.

A value with signal h and n pixels has the mean flux·h + background·n. Adding its read variance to
both count and mean makes it Poisson to second order.

The separation is fitted as s = (l / reach)² within one octant of signs. Unlike l, s keeps a regular
Fisher matrix at zero, and the counts are nearly linear in it.
"""

import math

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import SIGNS
from qsr_lab.estimation.kernel.compiling import inlined, inner
from qsr_lab.estimation.kernel.slots import (
    BACKGROUND,
    BY_DEPTH,
    BY_SHARE,
    CX,
    DEPTH,
    FIRST_SLOPE,
    FLUX,
    PIXELS,
    SECOND_SLOPE,
    SHARE,
    VALUE,
    Problem,
    Work,
)

_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_DX, _DY, _DZ = range(FIRST_SLOPE, FIRST_SLOPE + 3)
_CX, _CY, _CZ = range(SECOND_SLOPE, SECOND_SLOPE + 3)


@inlined
def log(x: float) -> float:
    """Of a normal positive number. Unlike the library's, it lets a loop use vector instructions."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    t = (mantissa - 1) / (mantissa + 1)
    u = t * t
    tail = 1 / 11 + u * (1 / 13 + u * (1 / 15 + u * (1 / 17 + u / 19)))
    return math.log(2) * np.int32(exponent) + 2 * t * (
        1 + u * (1 / 3 + u * (1 / 5 + u * (1 / 7 + u * (1 / 9 + u * tail))))
    )


@inlined
def _fill_tables(tables: Array, theta: Array, octant: int) -> None:
    """Chebyshev polynomials at the source at +l, and powers of the depth."""
    for axis in range(3):
        x = theta[CX + axis] + SIGNS[octant, axis] * math.sqrt(theta[axis])
        value, before, slope, slope_before = 1.0, x, 0.0, 1.0
        for degree in range(tables.shape[2]):
            tables[0, axis, degree], tables[1, axis, degree] = value, slope
            slope, slope_before = 2 * (value + x * slope) - slope_before, slope
            value, before = 2 * x * value - before, value
    tables[0, 3, 0], tables[0, 3, 1], tables[0, 3, 2] = 1.0, theta[DEPTH], theta[DEPTH] ** 2
    tables[1, 3, 0], tables[1, 3, 1], tables[1, 3, 2] = 0.0, 1.0, 2 * theta[DEPTH]


@inner
def fill_basis(
    terms: Array, sides: int, rows: int, theta: Array, octant: int, tables: Array, basis: Array
) -> None:
    """The scene's terms, and as many rows of their slopes as are wanted."""
    for side in range(sides):
        _fill_tables(tables, theta, octant ^ 7 * side)
        if sides == 1 and rows <= SECOND_SLOPE:
            for m in range(terms.shape[1]):
                a, b, c = terms[0, m], terms[1, m], terms[2, m]
                x, y, z = tables[0, 0, a], tables[0, 1, b], tables[0, 2, c]
                basis[VALUE, m], basis[_DZ, m] = x * y * z, x * y * tables[1, 2, c]
                basis[_DX, m], basis[_DY, m] = tables[1, 0, a] * y * z, x * tables[1, 1, b] * z
            return
        sign = 1.0 - 2 * side
        share = 1.0 if sides == 1 else theta[SHARE] if side else 1 - theta[SHARE]
        if side == 0:
            for row in range(BY_DEPTH + 1):
                for m in range(terms.shape[1]):
                    basis[row, m] = 0.0
        for m in range(terms.shape[1]):
            a, b, c, power = terms[0, m], terms[1, m], terms[2, m], terms[3, m]
            x, y, z, d = tables[0, 0, a], tables[0, 1, b], tables[0, 2, c], tables[0, 3, power]
            xd, yz = share * d * x, y * z
            dx, dy, dz = share * d * tables[1, 0, a] * yz, xd * tables[1, 1, b] * z, xd * y * tables[1, 2, c]
            basis[VALUE, m] += xd * yz
            basis[_DX, m] += sign * dx
            basis[_DY, m] += sign * dy
            basis[_DZ, m] += sign * dz
            basis[_CX, m] += dx
            basis[_CY, m] += dy
            basis[_CZ, m] += dz
            basis[BY_SHARE, m] -= sign * d * x * yz
            basis[BY_DEPTH, m] += share * tables[1, 3, power] * x * yz


@inlined
def _project(matrix: Array, basis: Array, rows: int, out: Array) -> None:
    """out = basis @ matrix.T, for several rows at a time."""
    for k in range(matrix.shape[0]):
        a = b = c = d = e = 0.0
        for m in range(matrix.shape[1]):
            weight = matrix[k, m]
            a += weight * basis[0, m]
            b += weight * basis[1, m]
            c += weight * basis[2, m]
            d += weight * basis[3, m]
        out[0, k], out[1, k], out[2, k], out[3, k] = a, b, c, d
        if rows > 4:
            a = b = c = d = 0.0
            for m in range(matrix.shape[1]):
                weight = matrix[k, m]
                a += weight * basis[4, m]
                b += weight * basis[5, m]
                c += weight * basis[6, m]
                d += weight * basis[7, m]
                e += weight * basis[8, m]
            out[4, k], out[5, k], out[6, k], out[7, k], out[8, k] = a, b, c, d, e


@inner
def expand(matrix: Array, mixed: Array, row: int, sums: Array) -> None:
    """sums = three rows of mixed @ matrix, in blocks that fit the registers. R is a multiple of 8."""
    first, second, third = sums[0], sums[1], sums[2]
    for k in range(len(first)):
        first[k] = second[k] = third[k] = 0
    for r in range(0, len(matrix), 8):
        u, v, w = _eight(mixed[row], r), _eight(mixed[row + 1], r), _eight(mixed[row + 2], r)
        block = matrix[r : r + 8]
        for k in range(len(first)):
            a, b, c = first[k], second[k], third[k]
            for j in range(8):
                a += u[j] * block[j, k]
                b += v[j] * block[j, k]
                c += w[j] * block[j, k]
            first[k], second[k], third[k] = a, b, c


@inlined
def _eight(x: Array, i: int) -> tuple:
    f = np.float32
    return f(x[i]), f(x[i + 1]), f(x[i + 2]), f(x[i + 3]), f(x[i + 4]), f(x[i + 5]), f(x[i + 6]), f(x[i + 7])


@inlined
def evaluate(problem: Problem, work: Work, theta: Array, octant: int) -> float:
    """Half the deviance at theta. Leaves the mean, gradient and Fisher matrix in `work`."""
    signal, weight, weighted, factors = work.signal, work.weight, work.weighted, work.factors
    fill_basis(problem.terms, problem.sides, problem.rows, theta, octant, work.tables, work.basis)
    _project(problem.mix, work.basis, problem.rows, work.mixed if len(problem.expand) else signal)
    for first in range(0, problem.rows if len(problem.expand) else 0, 3):
        expand(problem.expand, work.mixed, first, work.expanded)
        for row in range(first, min(first + 3, problem.rows)):
            for k in range(len(weight)):
                signal[row, k] = work.expanded[row - first, k]

    cost, flux, background = 0.0, theta[FLUX], theta[BACKGROUND]
    for k in range(len(work.mean)):
        noise, count = work.read_variance[k], work.counts[k]
        mean = max(flux * signal[VALUE, k] + background * signal[PIXELS, k] + noise, 0.1 * noise, 1e-100)
        work.mean[k], weight[k] = mean, work.used[k] / mean
        cost += work.used[k] * (mean - count - count * log(mean / (abs(count) + 1e-150)))

    for place, p in enumerate(work.active):
        factors[p] = 1.0 if p >= FLUX else flux
        if p < CX:
            factors[p] *= 0.5 * SIGNS[octant, p] / math.sqrt(theta[p])
        row, total = problem.parameters[p].row, 0.0
        for k in range(len(weight)):
            weighted[k] = weight[k] * signal[row, k]
            total += weighted[k] * (work.mean[k] - work.counts[k])
        work.gradient[p] = factors[p] * total
        for other in range(place + 1):
            q, total = work.active[other], 0.0
            row = problem.parameters[q].row
            for k in range(len(weight)):
                total += weighted[k] * signal[row, k]
            work.fisher[p, q] = work.fisher[q, p] = factors[p] * factors[q] * total
    if problem.depth_precision:
        cost += 0.5 * problem.depth_precision * theta[DEPTH] ** 2
        work.gradient[DEPTH] += problem.depth_precision * theta[DEPTH]
        work.fisher[DEPTH, DEPTH] += problem.depth_precision
    return cost
