"""Fisher information of counts, and the bounds that follow."""

import numpy as np

from qsr_lab.arrays import Array

QFI = np.array([4 * np.pi**2, 4 * np.pi**2, np.pi**2 / 3])
"""The diagonal of the quantum Fisher information per photon, for a clear pupil."""


def fisher_matrix(mean: Array, gradient: Array, variance: Array | None = None) -> Array:
    """For values with `mean` (K,) and `gradient` (K, P). They are Poisson unless `variance` is given."""
    variance = mean if variance is None else variance
    has_noise = variance > 0
    scaled = gradient[has_noise] / np.sqrt(variance[has_noise])[:, None]
    return scaled.T @ scaled


def variance_bound(fisher: Array) -> Array:
    """The diagonal of the inverse, with infinity for each parameter that the matrix does not bound."""
    bound = np.full(len(fisher), np.inf)
    informed = np.flatnonzero(np.diag(fisher) > 0)
    scale = np.sqrt(np.diag(fisher)[informed])
    strength, directions = np.linalg.eigh(fisher[np.ix_(informed, informed)] / np.outer(scale, scale))
    is_null = strength < 1e-13
    variance = (directions[:, ~is_null] ** 2 / strength[~is_null]).sum(axis=1) / scale**2
    bound[informed] = np.where((directions[:, is_null] ** 2).sum(axis=1) > 1e-12, np.inf, variance)
    return bound
