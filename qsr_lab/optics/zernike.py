"""Noll's Zernike polynomials, with unit RMS on the unit disc (the paper's Z_n times √π)."""

from collections.abc import Mapping
from functools import cache
from math import comb, isqrt, sqrt

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy.special import eval_jacobi

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError

MAX_NOLL = 231
_NEGLIGIBLE_OVERLAP = 0.003

Mode = Mapping[int, float]
"""A real combination of Zernikes: Noll index → coefficient."""


def noll_indices(j: int) -> tuple[int, int]:
    """Radial order n and azimuthal order m; m < 0 stands for the sine."""
    if j < 1:
        raise InputError(f"There is no Zernike mode {j}. Noll's indices start at 1.")
    n = (isqrt(8 * j - 7) - 1) // 2
    place = j - n * (n + 1) // 2
    m = place - (place + n) % 2
    return n, m if j % 2 == 0 else -m


def zernike(j: int, x: ArrayLike, y: ArrayLike) -> Array:
    """Z_j at any points, continued beyond the disc."""
    n, m = noll_indices(j)
    u = np.asarray(x) + 1j * np.asarray(y)
    angular = u ** abs(m)
    radial = eval_jacobi((n - abs(m)) // 2, 0, abs(m), 2 * np.abs(u) ** 2 - 1)
    return _norm(n, m) * radial * (angular.imag if m < 0 else angular.real)


def mode_polynomial(mode: Mode) -> Array:
    """The square matrix c for which the mode is Σ c[b, a] x^a y^b."""
    terms = [weight * _monomials(j) for j, weight in mode.items()]
    total = np.zeros((max((len(term) for term in terms), default=1),) * 2)
    for term in terms:
        total[: len(term), : len(term)] += term
    return total


def mode_on_grid(mode: Mode, x: Array, y: Array) -> Array:
    """The mode on the grid of rows y and columns x, as two small matrix products."""
    matrix = mode_polynomial(mode)
    degree = len(matrix) - 1
    return polynomial.polyvander(y, degree) @ matrix @ polynomial.polyvander(x, degree).T


def orthogonalised(modes: tuple[Mode, ...], u: Array, weight: Array) -> tuple[Mode, ...]:
    """With their Zernikes made orthonormal under `weight`, on the square grid u: Gram-Schmidt from Z1 up."""
    indices = sorted({1, *(j for mode in modes for j in mode)})
    values = np.array([mode_on_grid({j: 1.0}, u, u).ravel() for j in indices])
    disc = np.clip(0.5 + (1 - np.hypot(u, u[:, None])) / (u[1] - u[0]), 0, 1)
    gram, clear = (values * (each.ravel() / each.sum()) @ values.T for each in (weight, disc))
    if np.abs(gram - clear).max() < _NEGLIGIBLE_OVERLAP:
        return modes
    basis = np.linalg.inv(np.linalg.cholesky(gram + 1e-6 * np.eye(len(gram))))
    mixed = np.array([[mode.get(j, 0.0) for j in indices] for mode in modes]) @ basis
    # Rounded, so that another machine draws the same grey levels.
    return tuple({j: c for j, c in zip(indices, row, strict=True) if c} for row in mixed.round(4).tolist())


def _norm(n: int, m: int) -> float:
    return sqrt((n + 1) * (2 if m else 1))


@cache
def _monomials(j: int) -> Array:
    if j > MAX_NOLL:
        raise InputError(f"Zernike mode {j} is beyond the limit. Use Noll indices up to {MAX_NOLL}.")
    n, m = noll_indices(j)
    order, half = abs(m), (n - abs(m)) // 2
    matrix = np.zeros((n + 1, n + 1))
    for s in range(half + 1):
        radial = (-1) ** s * comb(n - s, s) * comb(n - 2 * s, half - s)
        power = half - s
        # (x² + y²)^power times the real or imaginary part of (x + iy)^order.
        for k in range(power + 1):
            for b in range(m < 0, order + 1, 2):
                term = radial * comb(power, k) * comb(order, b) * (-1) ** (b // 2)
                matrix[2 * k + b, 2 * (power - k) + order - b] += term
    return _norm(n, m) * matrix
