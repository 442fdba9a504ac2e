"""Chebyshev series in three variables. A term is T_a(x) T_b(y) T_c(z), and (a, b, c) are its exponents."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array

_VALUES_AT_ONCE = 128


def exponents_up_to(degree: int, axial_degree: int | None = None) -> Array:
    """All (a, b, c) up to a total degree."""
    grid = np.indices((degree + 1, degree + 1, (axial_degree or degree) + 1)).reshape(3, -1).T
    return grid[grid.sum(axis=1) <= degree]


def exponents_within(degrees: ArrayLike) -> Array:
    """All (a, b, c) inside an ellipsoid, which suits light whose spectrum is round. A degree may be 0."""
    degrees = np.asarray(degrees, dtype=float)
    grid = np.indices(tuple(degrees.astype(int) + 1)).reshape(3, -1).T
    return grid[((grid / np.maximum(degrees, 0.5)) ** 2).sum(axis=1) <= 1]


def exponents_for(reach: ArrayLike, spare: float = 1.0) -> Array:
    """Enough for a source within ±`reach` of a unit pupil, to about 1e-5; a `spare` of 0.5 gives 3e-3."""
    phases = np.pi * np.array([4, 4, 1]) * reach
    return exponents_within(0.9 * phases + spare * (2.2 + 3 * np.cbrt(phases)))


def basis(points: Array, exponents: Array, along: int | None = None) -> Array:
    """(..., M): the terms at points (..., 3), or their slopes along one axis."""
    terms, degree = np.ones(1), max(int(exponents.max(initial=0)), 1)
    tables = chebyshev.chebvander(points, degree)
    for axis, column in enumerate(exponents.T):
        table = tables[..., axis, :]
        if axis == along:
            table = table[..., :-1] @ chebyshev.chebder(np.eye(degree + 1))
        terms = terms * table[..., column]
    return terms


@cache
def chebyshev_fit(terms: int) -> tuple[Array, Array]:
    """Nodes in [-1, 1], and the matrix that turns values there into a series. Callers share them."""
    nodes = chebyshev.chebpts1(terms)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, terms - 1))


def from_monomials(exponents: Array) -> Array:
    """(M, M): row m is the series of x^a y^b z^c. With any exponent, those 2 lower must be present."""
    size = exponents.max() + 1
    expansion = np.zeros((size, size))
    for degree in range(size):
        expansion[degree, : degree + 1] = chebyshev.poly2cheb(np.eye(size)[degree])
    return np.prod([expansion[np.ix_(column, column)] for column in exponents.T], axis=0)


def laterally_mapped(series: Array, exponents: Array, matrix: Array) -> Array:
    """From coefficients (..., M) in (p, z) to those in (q, z), where p = `matrix` @ q stays within ±1."""
    nodes, to_series = chebyshev_fit(exponents[:, :2].max() + 2)
    lateral, which = np.unique(exponents * (1, 1, 0), axis=0, return_inverse=True)
    points = np.stack(np.meshgrid(nodes, nodes, indexing="ij"), axis=-1) @ matrix.T
    values = basis(np.pad(points, ((0, 0), (0, 0), (0, 1))), lateral).transpose(2, 0, 1)
    change = (to_series @ values @ to_series.T)[:, lateral[:, 0], lateral[:, 1]].astype(series.dtype)
    mapped = np.empty_like(series)
    for degree in np.unique(exponents[:, 2]):
        terms = np.flatnonzero(exponents[:, 2] == degree)
        mapped[..., terms] = series[..., terms] @ change[np.ix_(which[terms], which[terms])]
    return mapped


def reexpansion(old: Array, new: Array, scale: Array, shifts: Array, weights: Array) -> Array:
    """(old M, new M): each old term at `scale` · p + shift, as a series in p, summed over the shifts."""
    x, y, z = tables = _axis_tables(old, new, scale, shifts)
    if len(weights) == 1:
        parts = [table[0][old[:, axis]][:, new[:, axis]] for axis, table in enumerate(tables)]
        return weights[0] * parts[0] * parts[1] * parts[2]
    whole = np.zeros((x[0].size, y[0].size * z[0].size))
    for part in np.array_split(np.arange(len(weights)), len(weights) // 256 + 1):
        rest = (y[part, :, :, None, None] * z[part, None, None]).reshape(len(part), -1)
        whole += (weights[part, None] * x[part].reshape(len(part), -1)).T @ rest
    whole = whole.reshape(*x.shape[1:], *y.shape[1:], *z.shape[1:])
    return whole[old[:, :1], new[:, 0], old[:, 1:2], new[:, 1], old[:, 2:], new[:, 2]]


def reexpanded(coefficients: Array, old: Array, new: Array, scale: Array, shift: Array) -> Array:
    """`coefficients` (values, old M) times `reexpansion` for one shift, with far less work: axis by axis."""
    dtype = np.result_type(coefficients, np.float32)
    x, y, z = (table[0].T.astype(dtype) for table in _axis_tables(old, new, scale, shift[None]))
    result = np.empty((len(new), len(coefficients)), dtype)
    for first in range(0, len(coefficients), _VALUES_AT_ONCE):
        part = slice(first, first + _VALUES_AT_ONCE)
        grid = np.zeros((x.shape[1], y.shape[1], z.shape[1], len(coefficients[part])), dtype)
        grid[tuple(old.T)] = coefficients[part].T
        moved = y @ (x @ grid.reshape(len(grid), -1)).reshape(len(x), grid.shape[1], -1)
        result[:, part] = (z @ moved.reshape(len(x), len(y), *grid.shape[2:]))[tuple(new.T)]
    return result.T


def _axis_tables(old: Array, new: Array, scale: Array, shifts: Array) -> list[Array]:
    """For each axis, (shifts, old degrees, new degrees)."""
    tables = []
    for axis in range(3):
        size, kept = old[:, axis].max(initial=0) + 1, new[:, axis].max() + 1
        nodes, to_series = chebyshev_fit(max(size, kept))
        values = chebyshev.chebvander(scale[axis] * nodes + shifts[:, axis, None], size - 1)
        tables.append(values.transpose(0, 2, 1) @ to_series[:kept].T)
    return tables
