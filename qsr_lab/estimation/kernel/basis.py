"""Compiled: the response's series for a scene, and its slopes in the scene's parameters."""

import math

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.lanes import DOUBLE_LANES, all_lanes, load_lanes, plus_product, store_lanes
from qsr_lab.estimation.kernel.slots import CX, DEPTH, ROWS, SHARE, SIZE, Problem, Work

_X, _Y, _Z, _POWER, _SLOPE, _BY_SIZE = 0, 1, 2, 3, 4, 8
"""Rows of `Work.tables`: each variable's polynomials, then their slopes, then their slopes in the size²."""
_END_OF_X, _END_OF_Y = 4, 5
"""The rows of `Problem.terms` after the exponents."""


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
def _x_parts(work: Work, terms: Array, m: int) -> tuple[float, float, float, float]:
    """A term's factors in x and the depth, and the slopes of their product in x, the depth and the size²."""
    tables, a, power = work.tables, terms[_X, m], terms[_POWER, m]
    x, depth = tables[_X, a], tables[_POWER, power]
    by_x, by_size = tables[_SLOPE + _X, a] * depth, tables[_BY_SIZE + _X, a] * depth
    return x * depth, by_x, x * tables[_SLOPE + _POWER, power], by_size


@inner
def _fill_terms(work: Work, terms: Array) -> None:
    """`work.partials` of each term."""
    out, tables, first = work.partials, work.tables, 0
    while first < len(terms[0]):
        (x, by_x, by_depth, by_size), b = _x_parts(work, terms, first), terms[_Y, first]
        y, last = tables[_Y, b], int(terms[_END_OF_Y, first])
        by_y, by_size = x * tables[_SLOPE + _Y, b], by_size * y + x * tables[_BY_SIZE + _Y, b]
        plain, by_x, by_depth = x * y, by_x * y, by_depth * y
        for m in range(first, last):
            z, z_slope = tables[_Z, terms[_Z, m]], tables[_SLOPE + _Z, terms[_Z, m]]
            out[0, m], out[1, m], out[2, m], out[3, m] = plain * z, by_x * z, by_y * z, plain * z_slope
            out[4, m], out[5, m] = by_depth * z, by_size * z
        first = last


@inner
def _sum_terms(work: Work, terms: Array, coefficients: Array) -> None:
    """`work.partials` of each value, a few values at a time. It sums over z, then y, and then x."""
    tables, count, zero = work.tables, len(terms[0]), all_lanes(0.0)
    for block in range(len(coefficients) // count):
        value = along_x = along_y = along_z = along_depth = along_size = zero
        m = 0
        while m < count:
            (x, by_x, by_depth, by_size), end_of_x = _x_parts(work, terms, m), terms[_END_OF_X, m]
            plane = plane_y = plane_z = plane_size = zero
            while m < end_of_x:
                b, end_of_y, line, line_z = terms[_Y, m], terms[_END_OF_Y, m], zero, zero
                while m < end_of_y:
                    factor, c = load_lanes(coefficients[(block + 1) * count - 1 - m], 0), terms[_Z, m]
                    line = plus_product(line, all_lanes(tables[_Z, c]), factor)
                    line_z = plus_product(line_z, all_lanes(tables[_SLOPE + _Z, c]), factor)
                    m += 1
                plane = plus_product(plane, all_lanes(tables[_Y, b]), line)
                plane_y = plus_product(plane_y, all_lanes(tables[_SLOPE + _Y, b]), line)
                plane_z = plus_product(plane_z, all_lanes(tables[_Y, b]), line_z)
                plane_size = plus_product(plane_size, all_lanes(tables[_BY_SIZE + _Y, b]), line)
            value = plus_product(value, all_lanes(x), plane)
            along_x = plus_product(along_x, all_lanes(by_x), plane)
            along_y = plus_product(along_y, all_lanes(x), plane_y)
            along_z = plus_product(along_z, all_lanes(x), plane_z)
            along_depth = plus_product(along_depth, all_lanes(by_depth), plane)
            along_size = plus_product(along_size, all_lanes(by_size), plane)
            along_size = plus_product(along_size, all_lanes(x), plane_size)
        for row, lanes in enumerate((value, along_x, along_y, along_z, along_depth, along_size)):
            store_lanes(work.partials[row], block * DOUBLE_LANES, lanes)


@inner
def _add_partial(work: Work, row: int, factor: float, partial: int, length: int) -> None:
    for first in range(0, length if row < ROWS else 0, DOUBLE_LANES):
        total = load_lanes(work.basis[row], first) if work.filled_rows >> row & 1 else all_lanes(0.0)
        added = load_lanes(work.partials[partial], first)
        store_lanes(work.basis[row], first, plus_product(total, all_lanes(factor), added))
    work.filled_rows |= 1 << row


@inner
def fill_basis(
    problem: Problem, work: Work, terms: Array, coefficients: Array, theta: Array, octant: int
) -> None:
    """`Work.basis`: the signal, and its slopes in l and the other parameters, by `Problem.row`.

    It is that of each value if there are `coefficients`, as `in_blocks` lays them out, and else of each term.
    """
    row, length, work.filled_rows = problem.row, len(terms[0]), 0
    for source in range(problem.sides):
        side = 1.0 - 2 * source
        _fill_tables(problem, work, theta, octant, side)
        if len(coefficients):
            _sum_terms(work, terms, coefficients)
            length = len(coefficients) // len(terms[0]) * DOUBLE_LANES
        else:
            _fill_terms(work, terms)
        share = 1.0 if problem.sides == 1 else 0.5 + side * (0.5 - theta[SHARE])
        _add_partial(work, 0, share, 0, length)
        _add_partial(work, row[SHARE], -side, 0, length)
        for axis in range(3):
            # How the source moves with l, and with the share.
            by_l = side - work.is_centred[axis] * (1 - 2 * theta[SHARE])
            by_share = 2 * work.is_centred[axis] * signed_l(theta, octant, axis)
            _add_partial(work, row[axis], share * by_l, 1 + axis, length)
            _add_partial(work, row[CX + axis], share, 1 + axis, length)
            _add_partial(work, row[SHARE], share * by_share, 1 + axis, length)
        _add_partial(work, row[DEPTH], share, 4, length)
        _add_partial(work, row[SIZE], share, 5, length)
