"""Lays a fit's scratch arrays out in one allocation, since each costs as much as a small fit's step."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.compiling import pasted
from qsr_lab.estimation.kernel.slots import LINE_BYTES, PARAMETERS, PIXELS, SIGNAL_ROWS, Problem, Work

_LINE = LINE_BYTES // 8
_MATRICES = 10


def room_needed(problem: Problem) -> int:
    """In floats, for `work_in`."""
    terms, (rank, padded) = max(problem.terms.shape[1], problem.check_terms.shape[1]), problem.expand.shape
    per_value = 5 * len(problem.pixels) + (SIGNAL_ROWS + 5) * max(len(problem.templates), padded)
    others = SIGNAL_ROWS * (terms + rank) + 2 * len(problem.starts) + 8 * (problem.degree + 1)
    return per_value + others + (4 * PARAMETERS + 10) * PARAMETERS + _MATRICES * _LINE


@pasted
def _taken(room: Array, used: int, rows: int, columns: int) -> tuple[Array, int]:
    """A matrix from `room`, and how much of that is then used. Each begins on a cache line, for speed."""
    first = used + (-int(np.int64(room.ctypes.data)) // 8 - used) % _LINE
    return room[first : first + rows * columns].reshape(rows, columns), first + rows * columns


@pasted
def work_in(room: Array, problem: Problem) -> Work:
    """Its arrays last only as long as `room` does."""
    fitted, degrees, (rank, padded) = len(problem.templates), problem.degree + 1, problem.expand.shape
    data, used = _taken(room, 0, 5, len(problem.pixels))
    per_value, used = _taken(room, used, 3, max(fitted, padded))
    signal, used = _taken(room, used, SIGNAL_ROWS, max(fitted, padded))
    singles, used = _taken(room, used, 2, padded)
    basis, used = _taken(room, used, SIGNAL_ROWS, max(problem.terms.shape[1], problem.check_terms.shape[1]))
    mixed, used = _taken(room, used, SIGNAL_ROWS, rank)
    per_start, used = _taken(room, used, 2, len(problem.starts))
    vectors, used = _taken(room, used, 10, PARAMETERS)
    squares, used = _taken(room, used, 4 * PARAMETERS, PARAMETERS)
    tables, used = _taken(room, used, 8, degrees)
    for row in range(SIGNAL_ROWS):
        for r in range(rank):
            mixed[row, r] = 0.0
    for k in range(fitted):
        signal[PIXELS, k] = problem.pixels[k]
    return Work(
        counts=data[0],
        read_variance=data[1],
        used=data[2],
        tables=tables.reshape(2, 4, degrees),
        basis=basis,
        mixed=mixed,
        expanded=singles.view(np.float32).reshape(4, padded)[:3],
        signal=signal,
        mean=per_value[0, :fitted],
        check_means=data[3:],
        weight=per_value[1, :fitted],
        weighted=per_value[2, :fitted],
        factors=vectors[0],
        gradient=vectors[1],
        fisher=squares[:PARAMETERS],
        decomposed=squares[PARAMETERS : 2 * PARAMETERS],
        covariance=squares[2 * PARAMETERS : 3 * PARAMETERS],
        low=vectors[2],
        high=vectors[3],
        step=vectors[4],
        change=vectors[5],
        free=vectors[6],
        trial=vectors[7],
        theta=vectors[8],
        fits=squares[3 * PARAMETERS :],
        costs=vectors[9],
        scores=per_start[0],
        norms=per_start[1],
        active=problem.active,
    )
