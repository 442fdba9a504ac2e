"""The quantum Fisher information: four times the covariance, over the aperture, of the phase's gradient."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fisher import variance_bound
from qsr_lab.theory.apertures import CLEAR, Aperture, Sampled, phase_gradient, pupil_fields
from qsr_lab.theory.quadrature import angular_rule, radial_rule


def qfi(aperture: Aperture = CLEAR) -> Array:
    """The 3 × 3 QFI per photon. It is the same at every l.

    One matrix serves two problems: the half separation of an equally bright incoherent pair whose
    centroid is known, and the position of a single source.

    Args:
        aperture: The amplitude across the pupil.

    Returns:
        (3, 3), for lx, ly and lz.
    """
    if isinstance(aperture, Sampled):
        return _pixel_qfi(aperture)
    radii, weights = radial_rule(aperture.edges, 16 + aperture.detail)
    angles = angular_rule(8)
    x, y = np.outer(radii, np.cos(angles)), np.outer(radii, np.sin(angles))
    power = weights[:, None] * (pupil_fields(aperture, x, y) ** 2).sum(axis=0)
    slopes = phase_gradient(aperture, x, y).reshape(3, -1)
    # A round aperture couples no axes; anything off the diagonal is rounding error.
    return 4 * np.diag(np.diag(np.cov(slopes, aweights=power.ravel(), ddof=0)))


def qcrb(aperture: Aperture = CLEAR) -> Array:
    """The least variances of (lx, ly, lz) per photon that any measurement allows.

    Args:
        aperture: The amplitude across the pupil.

    Returns:
        (3,), in the squared units of l.
    """
    return variance_bound(qfi(aperture))


def _pixel_qfi(aperture: Sampled) -> Array:
    power = np.abs(aperture.image) ** 2
    down, across = (_pixel_moments(size, aperture.radius_px) for size in power.shape)
    m = across @ power.T @ down.T / power.sum()  # m[a, b] is the mean of x^a y^b.
    mean = np.array([m[1, 0], m[0, 1], m[2, 0] + m[0, 2]])
    xz, yz = m[3, 0] + m[1, 2], m[2, 1] + m[0, 3]
    products = np.array(
        [[m[2, 0], m[1, 1], xz], [m[1, 1], m[0, 2], yz], [xz, yz, m[4, 0] + 2 * m[2, 2] + m[0, 4]]]
    )
    factors = np.pi * np.array([2, 2, 1])
    return 4 * np.outer(factors, factors) * (products - np.outer(mean, mean))


def _pixel_moments(size: int, radius_px: float) -> Array:
    """(5, size): the mean of x⁰ to x⁴ over each pixel of one side."""
    edges = (np.arange(size + 1) - size / 2) / radius_px
    return np.array([np.diff(edges**k) * radius_px / k for k in range(1, 6)])
