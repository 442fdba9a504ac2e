"""Compiled: the few loops that take nearly all of a fit's time, written for vector instructions."""

import math
from typing import Any

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.slots import PANEL, Problem, Work
from qsr_lab.estimation.kernel.structs import part

_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_LOG_2 = math.log(2)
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
def project(problem: Problem, work: Work, basis: Array, rows: int) -> None:
    """`work.mixed` = basis @ mix.T, for at least this many rows."""
    mixed = work.mixed
    for r in range(len(problem.mix)):
        for group in range((rows + 3) >> 2):
            i = 4 * group
            a, b, c, d = four_products(problem.mix[r], basis, i, 0.0)
            mixed[i, r], mixed[i + 1, r], mixed[i + 2, r], mixed[i + 3, r] = a, b, c, d


@inner
def _four(vector: Array, first: int) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    f = np.float32
    return f(vector[first]), f(vector[first + 1]), f(vector[first + 2]), f(vector[first + 3])


@inner
def expand(problem: Problem, work: Work, panel: int, rows: int) -> None:
    """`work.sums` = mixed @ one panel of the second factor, in 4 × 4 blocks that fit the registers."""
    rank, mixed, matrix, sums = len(problem.mix), work.mixed, problem.expand, work.sums
    for group in range((rows + 3) >> 2):
        i = 4 * group
        for row in range(i, i + 4):
            for k in range(PANEL):
                sums[row, k] = SINGLE_ZERO
        for block in range(rank >> 2):
            r, first = 4 * block, panel * rank + 4 * block
            u0, u1, u2, u3 = _four(mixed[i], r)
            v0, v1, v2, v3 = _four(mixed[i + 1], r)
            w0, w1, w2, w3 = _four(mixed[i + 2], r)
            x0, x1, x2, x3 = _four(mixed[i + 3], r)
            four_rows = matrix[first]
            for k in range(PANEL):
                a, b = four_rows[k], four_rows[PANEL + k]
                c, d = four_rows[2 * PANEL + k], four_rows[3 * PANEL + k]
                sums[i, k] = sums[i, k] + u0 * a + u1 * b + u2 * c + u3 * d
                sums[i + 1, k] = sums[i + 1, k] + v0 * a + v1 * b + v2 * c + v3 * d
                sums[i + 2, k] = sums[i + 2, k] + w0 * a + w1 * b + w2 * c + w3 * d
                sums[i + 3, k] = sums[i + 3, k] + x0 * a + x1 * b + x2 * c + x3 * d


@inner
def fill_products(work: Work, length: int, first: int, last: int) -> None:
    """`work.products` [i, j] of the whitened rows `first` ≤ i < `last` with those up to i."""
    rows, products = work.whitened, work.products
    for i in range(first, last):
        for group in range((i >> 2) + 1):
            j = 4 * group
            a, b, c, d = four_products(part(rows[i], 0, length), rows, j, SINGLE_ZERO)
            products[i, j], products[i, j + 1], products[i, j + 2], products[i, j + 3] = a, b, c, d


@inner
def copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inner
def clip(x: float, low: float, high: float) -> float:
    return min(max(x, low), high)
