"""Integration over the pupil plane: Gauss-Legendre in radius, equal steps in angle."""

from collections.abc import Sequence

import numpy as np
from scipy.special import roots_legendre

from qsr_lab.arrays import Array


def radial_rule(edges: Sequence[float], nodes: int) -> tuple[Array, Array]:
    """Radii and weights for ∫ f(u) 2u du, with `nodes` points between each two edges."""
    points, weights = roots_legendre(nodes)
    inner, width = np.array(edges[:-1])[:, None], np.diff(edges)[:, None]
    radii = inner + width * (points + 1) / 2
    return radii.ravel(), (weights * width * radii).ravel()


def angular_rule(spokes: int) -> Array:
    """Angles that keep the mirror symmetries of both axes, if `spokes` is a multiple of 4."""
    return 2 * np.pi * (np.arange(spokes) + 0.5) / spokes
