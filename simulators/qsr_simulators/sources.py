"""The sources as point emitters: their extent, their motion within an exposure, and their coherence."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.special import roots_jacobi, roots_laguerre

from qsr_lab.arrays import Array, Vector
from qsr_simulators.truth import Truth
from qsr_simulators.unsteadiness import Moment

Points = list[tuple[float, Array]]
"""Mutually incoherent emitters, each as (photons per millisecond, place)."""
Partner = tuple[float, Vector]
"""An emitter that is coherent with a point: its relative amplitude, and its offset."""

_SIZE_PER_RING = 0.09


def emitters(
    truth: Truth, l: Array, centroid: Array, moment: Moment
) -> Iterator[tuple[Points, Partner | None]]:
    """Mutually incoherent groups of points, each with the partner that all of its points have.

    A pair of coherence γ is a mixture: a share |γ| of a coherent pair, and the rest of an incoherent one.
    """
    offsets, shares = _extent(truth.size, truth.axial_size, truth.source_shape)

    def spread(photons: float, place: Array) -> Points:
        return [
            (photons * share * time_share, place + offset + np.multiply(truth.vibration, swing))
            for swing, time_share in moment.vibration
            for offset, share in zip(offsets, shares, strict=True)
            if photons
        ]

    further = truth.photons_per_ms * truth.further_source_share
    points, photons = spread(further, centroid + truth.further_source), truth.photons_per_ms - further
    if not l.any():
        yield points + spread(photons, centroid), None
        return
    ratio, coherent = truth.brightness_ratio, abs(truth.coherence)
    plus = photons / (1 + ratio)
    points += spread(plus * (1 - coherent), centroid + l) + spread(
        plus * ratio * (1 - coherent), centroid - l
    )
    yield points, None
    if coherent:
        x, y, z = (-2 * l).tolist()
        yield spread(plus * coherent, centroid + l), (math.copysign(ratio**0.5, truth.coherence), (x, y, z))


@lru_cache(4)
def _extent(size: float, axial_size: float, shape: str) -> tuple[Array, Array]:
    """(points, 3) offsets and their shares: a Gauss rule in the square of the radius, on rings.

    Points lie alternately before and behind the focus, by the RMS axial extent. Two planes are enough, since
    a unit of defocus changes the phase far less than one of tilt.
    """
    if not size:
        depths = np.unique([-axial_size, axial_size])
        return np.outer(depths, [0, 0, 1]), np.full(len(depths), 1 / len(depths))
    rings = 2 + int(size / _SIZE_PER_RING)
    if shape == "sphere":
        # Seen along the axis, a ball of radius R has the density √(1 - r²/R²), and R² = 5 size².
        nodes, weights = roots_jacobi(rings, 0.5, 0)
        squares = 5 * (nodes + 1) / 2
    else:
        nodes, weights = roots_laguerre(rings)
        squares = 2 * nodes
    count = 4 * rings - 2
    ring, turn = np.divmod(np.arange(rings * count), count)
    places = size * np.sqrt(squares[ring]) * np.exp(2j * np.pi * (turn + ring / 2) / count)
    offsets = np.column_stack([places.real, places.imag, axial_size * (-1.0) ** (turn + ring)])
    return offsets, weights[ring] / weights.sum() / count
