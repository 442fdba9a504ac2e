"""Probabilities, Fisher information and Cramér-Rao bound of an ideal mode sorter.

`modes` is a basis or a number of Zernikes. A photon in a mode is detected with the probability
`efficiency`; the photons that are missed and those in no mode form one unmeasured channel.
"""

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.estimation.fisher import fisher_matrix, variance_bound
from qsr_lab.theory.apertures import CLEAR, Aperture
from qsr_lab.theory.bases import Basis, as_basis
from qsr_lab.theory.projection import channel_roots

MAX_L = 50


def probabilities(
    l: ArrayLike, modes: int | Basis = 4, *, aperture: Aperture = CLEAR, efficiency: float = 1.0
) -> Array:
    """The chance that a photon is detected in each mode.

    Args:
        l: Half the separation, (..., 3), in λ/NA laterally and nλ/NA² axially.
        modes: A basis, or a number of Zernike modes.
        aperture: The amplitude across the pupil.
        efficiency: The chance that a sorted photon is detected.

    Returns:
        (..., modes).
    """
    return channel_probabilities(l, modes, aperture, efficiency)[..., :-1]


def unmeasured_probability(
    l: ArrayLike, modes: int | Basis = 4, *, aperture: Aperture = CLEAR, efficiency: float = 1.0
) -> Array:
    """The chance that a photon is detected in no mode: 1 - ΣP, but accurate where that is tiny.

    Args:
        l: Half the separation, (..., 3), in λ/NA laterally and nλ/NA² axially.
        modes: A basis, or a number of Zernike modes.
        aperture: The amplitude across the pupil.
        efficiency: The chance that a sorted photon is detected.

    Returns:
        (...), one for each l.
    """
    return channel_probabilities(l, modes, aperture, efficiency)[..., -1]


def fisher(
    l: ArrayLike,
    modes: int | Basis = 4,
    *,
    aperture: Aperture = CLEAR,
    efficiency: float = 1.0,
    photons_known: bool = True,
) -> Array:
    """The Fisher matrix per photon. A dark channel contributes its limit, not 0/0.

    Args:
        l: Half the separation, (..., 3), in λ/NA laterally and nλ/NA² axially.
        modes: A basis, or a number of Zernike modes.
        aperture: The amplitude across the pupil.
        efficiency: The chance that a sorted photon is detected.
        photons_known: If false, the unmeasured channel is not seen and the flux is fitted too.

    Returns:
        (..., 3, 3), for lx, ly and lz.
    """
    points, basis = _checked(l, efficiency), as_basis(modes)
    matrices = np.empty((*points.shape, 3))
    for index in np.ndindex(points.shape[:-1]):
        roots, slopes = channel_roots(points[index], basis, aperture, slopes=True)
        slopes = _with_total(roots, slopes, efficiency) if photons_known else _without_total(roots, slopes)
        # An axis that no channel responds to is left with rounding error, which would pass for information.
        slopes = slopes * (np.linalg.norm(slopes, axis=0) > 1e-12)
        # √P has the variance 1/4 for Poisson counts.
        matrices[index] = efficiency * fisher_matrix(np.full(len(slopes), 0.25), slopes)
    return matrices


def crb(
    l: ArrayLike,
    modes: int | Basis = 4,
    *,
    aperture: Aperture = CLEAR,
    efficiency: float = 1.0,
    photons_known: bool = True,
) -> Array:
    """The least variances per photon of unbiased estimates.

    Args:
        l: Half the separation, (..., 3), in λ/NA laterally and nλ/NA² axially.
        modes: A basis, or a number of Zernike modes.
        aperture: The amplitude across the pupil.
        efficiency: The chance that a sorted photon is detected.
        photons_known: If false, the unmeasured channel is not seen and the flux is fitted too.

    Returns:
        (..., 3), in the squared units of l; infinite on an unbounded axis.
    """
    matrices = fisher(l, modes, aperture=aperture, efficiency=efficiency, photons_known=photons_known)
    return np.reshape([variance_bound(matrix) for matrix in matrices.reshape(-1, 3, 3)], matrices.shape[:-1])


def channel_probabilities(l: ArrayLike, modes: int | Basis, aperture: Aperture, efficiency: float) -> Array:
    """(..., modes + 1), with the unmeasured channel last."""
    points, basis = _checked(l, efficiency), as_basis(modes)
    chances = np.empty((*points.shape[:-1], len(basis.harmonics) + 1))
    for index in np.ndindex(points.shape[:-1]):
        chances[index] = efficiency * channel_roots(points[index], basis, aperture, slopes=False)[0] ** 2
    chances[..., -1] += 1 - efficiency
    return np.minimum(chances, 1)


def _with_total(roots: Array, slopes: Array, efficiency: float) -> Array:
    """Missed photons add noise to the unmeasured channel, and no signal."""
    if efficiency == 1:
        return slopes
    signal = efficiency * roots[-1] ** 2
    return np.vstack([slopes[:-1], slopes[-1] * np.sqrt(signal / (signal + 1 - efficiency))])


def _without_total(roots: Array, slopes: Array) -> Array:
    """Removes what a change of flux could imitate. This is the Schur complement, without its cancellation."""
    roots, slopes = roots[:-1], slopes[:-1]
    if not roots.any():
        return np.zeros_like(slopes)
    flux = roots / np.linalg.norm(roots)
    return slopes - np.outer(flux, flux @ slopes)


def _checked(l: ArrayLike, efficiency: float) -> Array:
    if not 0 < efficiency <= 1:
        raise InputError(f"The efficiency is {efficiency:g}. Give a fraction above 0 and at most 1.")
    try:
        points = np.asarray(l, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("l is not made of numbers. Give it as (x, y, z).") from error
    if points.shape[-1:] != (3,):
        raise InputError(f"l has the shape {points.shape}. Give it as (x, y, z), or an array of those.")
    is_bad = ~(np.abs(points) <= MAX_L)
    if is_bad.any():
        raise InputError(
            f"l has the component {points[is_bad][0]:g}. Give numbers from -{MAX_L} to {MAX_L}: "
            "half the separation, in λ/NA laterally and nλ/NA² axially."
        )
    return points
