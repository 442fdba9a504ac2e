"""Compiled: the terms of the response's series for a scene, and their slopes in its parameters."""

import math

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.slots import CX, CY, CZ, DEPTH, ROWS, SHARE, SIZE, SX, SY, SZ, Problem, Work

_X, _Y, _Z, _POWER, _SLOPE, _BY_SIZE = 0, 1, 2, 3, 4, 8
"""Rows of `Work.tables`: each variable's polynomials, then their slopes, then their slopes in the size²."""


@inner
def signed_l(theta: Array, octant: int, axis: int) -> float:
    return (1 - 2 * (octant >> axis & 1)) * math.sqrt(theta[axis])


@inner
def midpoint(work: Work, theta: Array, octant: int, axis: int) -> float:
    return theta[CX + axis] - work.is_centred[axis] * (1 - 2 * theta[SHARE]) * signed_l(theta, octant, axis)


@inner
def _broaden(work: Work, axis: int, x: float, size_squared: float, per_unit: float) -> None:
    """The Chebyshev polynomials' means over a Gaussian about x: exp(½ variance d²/dx²), to third order."""
    table, tables, half = work.derivatives, work.tables, 0.5 * size_squared * per_unit
    # table[1 + k, 1 + n] is the k-th derivative of T_n. The first column is for T_-1 = T_1.
    table[1, 0], table[2, 0], table[1, 1] = x, 1.0, 1.0
    for n in range(len(tables[0])):
        for k in range(8 if n else 0):
            table[k + 1, n + 1] = 2 * (x * table[k + 1, n] + k * table[k, n]) - table[k + 1, n - 1]
        second, fourth, sixth = table[3, n + 1], table[5, n + 1], table[7, n + 1]
        tables[axis, n] = table[1, n + 1] + half * (second + half / 2 * (fourth + half / 3 * sixth))
        odd = table[4, n + 1] + half / 2 * (table[6, n + 1] + half / 3 * table[8, n + 1])
        tables[_SLOPE + axis, n] = table[2, n + 1] + half * odd
        tables[_BY_SIZE + axis, n] = 0.5 * per_unit * (second + half * (fourth + half / 2 * sixth))


@inner
def _fill_tables(problem: Problem, work: Work, theta: Array, octant: int, side: float) -> None:
    """Chebyshev polynomials at the source on one `side`, 1 or -1, and powers of the depth."""
    tables = work.tables
    for axis in range(3):
        x = midpoint(work, theta, octant, axis) + side * signed_l(theta, octant, axis)
        if axis < 2 and problem.row[SIZE] < ROWS:
            _broaden(work, axis, x, theta[SIZE], 1 / (problem.reach[axis] * problem.reach[axis]))
            continue
        value, before, slope, slope_before = 1.0, x, 0.0, 1.0
        for degree in range(len(tables[0])):
            tables[axis, degree], tables[_SLOPE + axis, degree] = value, slope
            slope, slope_before = 2 * (value + x * slope) - slope_before, slope
            value, before = 2 * x * value - before, value
    depth, powers, slopes = theta[DEPTH], tables[_POWER], tables[_SLOPE + _POWER]
    powers[0], powers[1], powers[2], slopes[1], slopes[2] = 1.0, depth, depth * depth, 1.0, 2 * depth


@inner
def _fill_plainly(problem: Problem, work: Work, terms: Array) -> None:
    """For one source, with slopes in its place alone. They serve l or c, whichever is fitted."""
    tables, basis, row = work.tables, work.basis, problem.row
    values, by_x = basis[0], basis[min(row[SX], row[CX])]
    by_y, by_z = basis[min(row[SY], row[CY])], basis[min(row[SZ], row[CZ])]
    a = b = -1
    xy = xy_by_x = xy_by_y = 0.0
    for m in range(len(terms[0])):
        # Runs of terms differ in z alone.
        if terms[0, m] != a or terms[1, m] != b:
            a, b = terms[0, m], terms[1, m]
            x, y = tables[_X, a], tables[_Y, b]
            xy, xy_by_x, xy_by_y = x * y, tables[_SLOPE + _X, a] * y, x * tables[_SLOPE + _Y, b]
        z, z_slope = tables[_Z, terms[2, m]], tables[_SLOPE + _Z, terms[2, m]]
        values[m], by_x[m], by_y[m], by_z[m] = xy * z, xy_by_x * z, xy_by_y * z, xy * z_slope


@inner
def _add_source(problem: Problem, work: Work, terms: Array, theta: Array, octant: int, side: float) -> None:
    tables, basis, row = work.tables, work.basis, problem.row
    share = 1.0 if problem.sides == 1 else 0.5 + side * (0.5 - theta[SHARE])
    # How the source moves with l, and with the share.
    by_l, by_share = work.moves[0], work.moves[1]
    for axis in range(3):
        by_l[axis] = side - work.is_centred[axis] * (1 - 2 * theta[SHARE])
        by_share[axis] = 2 * work.is_centred[axis] * signed_l(theta, octant, axis)
    for m in range(len(terms[0])):
        a, b, c, power = terms[0, m], terms[1, m], terms[2, m], terms[3, m]
        x, y, z, d = tables[_X, a], tables[_Y, b], tables[_Z, c], tables[_POWER, power]
        xyz, zd = x * y * z, share * z * d
        dx, dy = tables[_SLOPE + _X, a] * y * zd, x * tables[_SLOPE + _Y, b] * zd
        dz = x * y * tables[_SLOPE + _Z, c] * share * d
        basis[0, m] += x * y * zd
        basis[row[SX], m] += by_l[0] * dx
        basis[row[SY], m] += by_l[1] * dy
        basis[row[SZ], m] += by_l[2] * dz
        basis[row[CX], m] += dx
        basis[row[CY], m] += dy
        basis[row[CZ], m] += dz
        if row[SHARE] < ROWS:
            basis[row[SHARE], m] += by_share[0] * dx + by_share[1] * dy + by_share[2] * dz - side * d * xyz
        if row[DEPTH] < ROWS:
            basis[row[DEPTH], m] += share * tables[_SLOPE + _POWER, power] * xyz
        if row[SIZE] < ROWS:
            basis[row[SIZE], m] += (tables[_BY_SIZE + _X, a] * y + x * tables[_BY_SIZE + _Y, b]) * zd


@inner
def fill_basis(problem: Problem, work: Work, terms: Array, theta: Array, octant: int) -> None:
    """`Work.basis`: the terms, and their slopes in l and the other parameters, by `Problem.row`."""
    is_plain = problem.sides == 1 and problem.row[DEPTH] == problem.row[SIZE]
    for row in range(0 if is_plain else problem.rows):
        for m in range(len(terms[0])):
            work.basis[row, m] = 0.0
    for source in range(problem.sides):
        _fill_tables(problem, work, theta, octant, 1.0 - 2 * source)
        if is_plain:
            _fill_plainly(problem, work, terms)
        else:
            _add_source(problem, work, terms, theta, octant, 1.0 - 2 * source)
