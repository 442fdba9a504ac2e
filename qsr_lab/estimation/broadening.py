"""The response to a source that is spread about its place: a bead, or a point that vibrates.

Averaging a function over displacements of covariance C applies exp(D) to it, with D = ½ Σ Cᵢⱼ ∂ᵢ∂ⱼ, if they
are Gaussian. On a polynomial that series ends, and with a negative C it takes a spread out again.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev
from scipy.sparse import csc_array

from qsr_lab.arrays import Array
from qsr_lab.estimation.response import Response, depth_powers

SHAPE_ERROR = np.array([4.5, 4.5, 10.0])
"""The standard uncertainty of l² on each axis, over size⁴, that an unknown profile leaves. Read as Gaussians
by all pixels of the Zernike hologram, uniform spheres are off by up to twice this."""
_NEGLIGIBLE = 1e-8


def broadened(response: Response, covariance: Array, quartic: float = 0.0) -> Response:
    """The response averaged over displacements of the source, as far as they stay within its reach.

    Args:
        response: Of one source.
        covariance: (3, 3), in the square of the response's unit. It need not be positive.
        quartic: The operator is exp(D + quartic · D²): 0 for a Gaussian, and -1/7 for a uniform sphere.
    """
    if not np.any(covariance):
        return response
    step = _diffusion(response, covariance)
    step = step + quartic * (step @ step) if quartic else step
    term, step = np.ascontiguousarray(response.coefficients.T), step.T
    total = term.copy()
    least = _NEGLIGIBLE * np.abs(total).max()
    for order in range(1, int(response.exponents.sum(axis=1).max()) // 2 + 1):
        term = (step / order) @ term
        total += term
        if np.abs(term).max() < least:
            break
    return replace(response, coefficients=np.ascontiguousarray(total.T))


def broadening_slope(response: Response, covariance: Array) -> Response:
    """The change of the response for each unit of a small spread with this (3, 3) covariance."""
    return replace(response, coefficients=response.coefficients @ _diffusion(response, covariance))


def lateral(variance: float) -> Array:
    """The covariance of a flat, round spread."""
    return np.diag([variance, variance, 0.0])


def _diffusion(response: Response, covariance: Array) -> csc_array:
    """(M, M): row m is the series of D applied to term m."""
    slopes = [_derivative(response, axis) for axis in range(3)]
    terms = (covariance[i, j] / 2 * (slopes[i] @ slopes[j]) for i, j in np.argwhere(covariance))
    return csc_array(sum(terms))


def _derivative(response: Response, axis: int) -> csc_array:
    """(M, M), along one axis. With any term, a response has those of lower degree."""
    keys = np.column_stack([response.exponents, depth_powers(response)])
    column_of = np.full(keys.max(axis=0) + 1, -1)
    column_of[tuple(keys.T)] = np.arange(len(keys))
    table = chebyshev.chebder(np.eye(column_of.shape[axis])).T / response.reach[axis]
    rows, degrees = np.nonzero(table[keys[:, axis]])
    lowered = keys[rows]
    lowered[:, axis] = degrees
    columns, weights = column_of[tuple(lowered.T)], table[keys[rows, axis], degrees]
    if (columns < 0).any():
        raise ValueError("the response lacks terms that its slopes need")
    return csc_array((weights, (rows, columns)), shape=(len(keys), len(keys)))
