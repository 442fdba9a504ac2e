"""Compiled: the few loops that take nearly all of a fit's time, written for vector instructions."""

import math
from typing import Any

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.lanes import (
    LANES,
    all_lanes,
    load_lanes,
    plus_product,
    store_lanes,
)
from qsr_lab.estimation.kernel.slots import PANEL, Problem, Work
from qsr_lab.estimation.kernel.structs import part

_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_LOG_2 = math.log(2)
_BLOCKS = PANEL // LANES
SINGLE_ZERO: Any = np.float32(0)


@inner
def log(x: float) -> float:
    """Of a normal positive number. Unlike the library's, it lets a loop use vector instructions."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    t = (mantissa - 1) / (mantissa + 1)
    u = t * t
    tail = 1 / 11 + u * (1 / 13 + u * (1 / 15 + u * (1 / 17 + u / 19)))
    return _LOG_2 * np.int32(exponent) + 2 * t * (
        1 + u * (1 / 3 + u * (1 / 5 + u * (1 / 7 + u * (1 / 9 + u * tail))))
    )


@inner
def four_products(vector: Array, matrix: Array, first: int, zero: float) -> tuple[float, float, float, float]:
    """Of a vector with four rows of a matrix, from `first` on, summed in the precision of `zero`."""
    a = b = c = d = zero
    one, two, three, four = matrix[first], matrix[first + 1], matrix[first + 2], matrix[first + 3]
    for m in range(len(vector)):
        weight = vector[m]
        a += weight * one[m]
        b += weight * two[m]
        c += weight * three[m]
        d += weight * four[m]
    return a, b, c, d


@inner
def multiply(left: Array, rows: int, depth: int, blocks: Array, first: int, columns: int, out: Array) -> None:
    """`out` = left @ a matrix that `in_blocks` laid out, for at least so many rows and columns.

    The columns begin at the `first` block. Four or five rows are summed at a time.
    """
    for block in range((columns + LANES - 1) // LANES):
        i, column = 0, block * LANES
        while i < rows:
            has_fifth = (rows - i) & 3 == 1 and rows - i > 1
            a = b = c = d = e = all_lanes(SINGLE_ZERO)
            for turn in range(depth):
                # The smallest terms come first, so that rounding loses the least.
                k, right = depth - 1 - turn, load_lanes(blocks[(first + block) * depth + turn], 0)
                a = plus_product(a, all_lanes(left[i, k]), right)
                b = plus_product(b, all_lanes(left[i + 1, k]), right)
                c = plus_product(c, all_lanes(left[i + 2, k]), right)
                d = plus_product(d, all_lanes(left[i + 3, k]), right)
                if has_fifth:
                    e = plus_product(e, all_lanes(left[i + 4, k]), right)
            store_lanes(out[i], column, a)
            store_lanes(out[i + 1], column, b)
            store_lanes(out[i + 2], column, c)
            store_lanes(out[i + 3], column, d)
            if has_fifth:
                store_lanes(out[i + 4], column, e)
            i += 4 + has_fifth


@inner
def mix(problem: Problem, work: Work, rows: int) -> None:
    """With many values: `work.mixed` = unmixed @ the response's first factor, for at least this many rows."""
    multiply(work.unmixed, rows, len(problem.terms[0]), problem.mix, 0, problem.rank, work.mixed)


@inner
def expand(problem: Problem, work: Work, panel: int, rows: int) -> None:
    """`work.sums` = mixed @ one panel of the second factor."""
    multiply(work.mixed, rows, problem.rank, problem.expand, panel * _BLOCKS, PANEL, work.sums)


@inner
def fill_products(
    work: Work, left: Array, right: Array, length: int, first: int, last: int, adds: bool
) -> None:
    """`work.products` [i, j] of the left rows `first` ≤ i < `last` with the right ones up to i."""
    products = work.products
    for i in range(first, last):
        for group in range((i >> 2) + 1):
            j = 4 * group
            a, b, c, d = four_products(part(left[i], 0, length), right, j, SINGLE_ZERO)
            if adds:
                a, b = a + products[i, j], b + products[i, j + 1]
                c, d = c + products[i, j + 2], d + products[i, j + 3]
            products[i, j], products[i, j + 1], products[i, j + 2], products[i, j + 3] = a, b, c, d


@inner
def copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inner
def clip(x: float, low: float, high: float) -> float:
    return min(max(x, low), high)
