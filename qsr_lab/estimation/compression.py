"""Makes a response cheap to evaluate. Thousands of pixels vary in only a few hundred ways over the whole
range, and in a few dozen within a small part of it."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg.lapack import dpstrf

from qsr_lab.arrays import Array
from qsr_lab.estimation.response import Response, depth_powers, select_terms

MANY_VALUES = 64
_LARGEST_DEPTH = 0.05
_BLOCK = 64
_factors: WeakKeyDictionary[Response, tuple[Array, Response] | None] = WeakKeyDictionary()


def shot_noise(response: Response) -> Array:
    """Of each value, typically. Errors count relative to it, so dim values stay as exact as they must."""
    level = np.sqrt(response.coefficients**2 @ (depth_powers(response) == 0))
    return np.sqrt(level + 1e-3 * level.max())


def pruned(response: Response, tolerance: float, shapes: Array | None = None) -> Response:
    """Without the terms that together change the light by less than this share of it.

    With `shapes`, here and below, `response` gives their weights, as from `whole_range_factors`.
    """
    power = _noise(response, shapes) ** -2 @ response.coefficients**2 * _term_sizes(response) ** 2
    keep = _is_needed(power, tolerance)
    return response if keep.all() else select_terms(response, keep)


def factorised(response: Response, tolerance: float, shapes: Array | None = None) -> tuple[Array, Array]:
    """mix (R, M) and expand (R, values): the leading singular vectors of the response over its shot noise."""
    noise, sizes = _noise(response, shapes), _term_sizes(response)
    scaled = response.coefficients / noise[:, None]
    root = _thin_root(scaled.T @ scaled * np.outer(sizes, sizes), tolerance)
    strength, directions = np.linalg.eigh(root @ root.T)
    keep = np.flatnonzero(_is_needed(strength.clip(0), tolerance) & (strength > 1e-15 * strength[-1]))[::-1]
    singular = np.sqrt(strength[keep, None])
    kept = directions[:, keep].T @ root / singular
    expand = (kept * sizes / singular).astype(scaled.dtype) @ response.coefficients.T
    return kept * singular / sizes, expand if shapes is None else expand @ shapes.T


def _noise(response: Response, shapes: Array | None) -> Array:
    """The shapes are orthonormal over their shot noise."""
    return shot_noise(response) if shapes is None else np.ones(len(response.coefficients), np.float32)


def _thin_root(gram: Array, tolerance: float) -> Array:
    """A few rows whose own Gram matrix is this one, by pivoted Cholesky. They are quicker to diagonalise."""
    triangle, order, rank, _ = dpstrf(gram, tol=tolerance**2 * gram.trace() / (2 * len(gram)))
    return np.triu(triangle[:rank])[:, np.argsort(order)]


def whole_range_factors(response: Response, tolerance: float) -> tuple[Array, Response] | None:
    """Shapes (values, R) and a response with R values, whose product it is. None if R would not be small."""
    if response not in _factors:
        _factors[response] = _find_factors(response, tolerance)
    return _factors[response]


def _find_factors(response: Response, tolerance: float) -> tuple[Array, Response] | None:
    if min(response.coefficients.shape) < 8 * _BLOCK:
        return None
    noise, sizes = shot_noise(response)[:, None], _term_sizes(response)
    scaled = np.divide(response.coefficients, noise, dtype=np.float32, order="C")
    scaled *= sizes.astype(np.float32)
    if (found := _low_rank(scaled, 3 * tolerance)) is None:
        return None
    core = replace(response, coefficients=np.asfortranarray(found[1] / sizes, np.float32))
    return (found[0] * noise).astype(np.float32), core


def _low_rank(matrix: Array, tolerance: float) -> tuple[Array, Array] | None:
    """Orthonormal columns and their weights, whose product is `matrix` to this share. It is overwritten.

    A blocked randomised range finder (Martinsson and Voronin, SIAM J. Sci. Comput. 38, S485, 2016).
    """
    random, allowed = np.random.default_rng(0), tolerance * np.linalg.norm(matrix)
    columns, weights = list[Array](), list[Array]()
    while np.linalg.norm(matrix) > allowed:
        if (len(columns) + 1) * _BLOCK > 0.6 * min(matrix.shape):
            return None
        columns.append(
            np.linalg.qr(matrix @ random.standard_normal((matrix.shape[1], _BLOCK), np.float32))[0]
        )
        weights.append(columns[-1].T @ matrix)
        matrix -= columns[-1] @ weights[-1]
    stacked = np.vstack(weights).astype(float)
    strength, directions = np.linalg.eigh(stacked @ stacked.T)
    kept = directions[:, _is_needed(strength.clip(0), tolerance)]
    return np.hstack(columns) @ kept, kept.T @ stacked


def _is_needed(power: Array, tolerance: float) -> Array:
    """All but the weakest, whose powers add up to tolerance² of the total."""
    order, keep = np.argsort(power), np.ones(len(power), dtype=bool)
    keep[order[np.cumsum(power[order]) <= tolerance**2 * power.sum()]] = False
    return keep


def _term_sizes(response: Response) -> Array:
    # A Chebyshev polynomial's RMS is 1 at degree 0, and 1/√2 above.
    return _LARGEST_DEPTH ** depth_powers(response) * 0.5 ** ((response.exponents > 0).sum(axis=1) / 2)
