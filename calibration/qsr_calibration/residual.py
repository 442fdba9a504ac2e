"""Fits what the diffraction model misses in each pixel, without fitting the noise."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.response import Response
from qsr_lab.optics import series as chebyshev

_EXPONENTS = chebyshev.exponents_up_to(6, axial_degree=4)
_SIZES = np.geomspace(1e-4, 1e-1, 10)
_DECAYS = (0.4, 0.7, 1.0)


def fit_residual(points: Array, residuals: Array, variances: Array, scale: Array, reach: Array) -> Response:
    """A polynomial for each pixel, from residuals (points, pixels) whose expected size is ∝ `scale`.

    It is Bayesian regression with a prior that shrinks with the degree. The prior's size comes from
    the data, so on a bench that the model describes well the correction is close to zero.
    """
    basis = chebyshev.basis(points / reach, _EXPONENTS)
    scaled, weights = (residuals / scale).T, (scale**2 / variances).T
    brightest = np.argsort(-scale)[: len(scale) // 3]
    judges = brightest[:: max(len(brightest) // 120, 1)]
    normal = _normal_equations(basis, scaled[judges], weights[judges])
    priors = [size * decay ** _EXPONENTS.sum(axis=1) for size in _SIZES for decay in _DECAYS]
    prior = max(priors, key=lambda prior: _evidence(*normal, prior))
    series = np.vstack(
        [
            _posterior(*_normal_equations(basis, scaled[part], weights[part]), prior)[0] * prior
            for part in np.array_split(np.arange(len(scale)), len(scale) // 256 + 1)
        ]
    )
    return Response(scale[:, None] * series, _EXPONENTS, reach)


def _normal_equations(basis: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    return (basis.T * weights[:, None]) @ basis, (values * weights) @ basis


def _posterior(curvature: Array, pull: Array, prior: Array) -> tuple[Array, Array]:
    """The mean coefficients in units of the prior, and their precision."""
    precision = curvature * np.outer(prior, prior) + np.eye(len(prior))
    return np.linalg.solve(precision, (pull * prior)[..., None])[..., 0], precision


def _evidence(curvature: Array, pull: Array, prior: Array) -> float:
    mean, precision = _posterior(curvature, pull, prior)
    return float((mean * pull * prior).sum() - np.linalg.slogdet(precision)[1].sum())
