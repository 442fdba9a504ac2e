"""The Fisher information of an ideal plain camera: no noise, no edge, and pixels as fine as need be.

It is ∫ ∇I ∇Iᵀ / I over the image I of the pair, as in Tsang, Nair and Lu, Phys. Rev. X 6, 031033 (2016).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.estimation.fisher import variance_bound
from qsr_lab.theory.apertures import Aperture, Sampled, phase_gradient, pupil_fields

SAMPLES = 128
"""Across the pupil, which gives the image out to 32 λf/R."""
_ROUNDING = 1e-7
_AXIAL_WIDTH = 0.15
"""How far a unit of defocus fills a dark ring, in λf/R."""


class SampledPupil(NamedTuple):
    u: Array
    """(n,): evenly spaced places along x and along y, in pupil radii."""
    fields: Array
    """(k, n, n): the mutually incoherent amplitudes of one source, in any unit."""
    phase_slopes: Array
    """(3, n, n): ∂Ψ/∂l."""


def direct_fisher(pupil: SampledPupil, l: ArrayLike, axes: str = "xyz") -> Array:
    """(3, 3) per photon, for an equal pair at ±l. The rows of axes that are not named are 0."""
    l, free = np.asarray(l, dtype=float), ["xyz".index(axis) for axis in axes]
    step = pupil.u[1] - pupil.u[0]
    radius = len(pupil.u) * step / 2
    ring_width = float(np.linalg.norm(l * (radius, radius, _AXIAL_WIDTH * radius**2)))
    places, widths = (lengths / radius for lengths in _image_grid(ring_width, len(pupil.u) / 4))
    transform = (np.exp(2j * np.pi * np.outer(places, pupil.u)) * np.sqrt(widths * step)[:, None]).astype(
        np.complex64
    )
    fields = pupil.fields / (np.sqrt(2) * np.linalg.norm(pupil.fields))
    phase = np.tensordot(l, pupil.phase_slopes, 1)
    image = np.zeros((len(places),) * 2, np.float32)
    slopes = np.zeros((len(free), *image.shape), np.float32)
    for side in (1, -1):
        for field in fields * np.exp(-1j * side * phase):
            amplitude = transform @ field.astype(np.complex64) @ transform.T
            image += amplitude.real**2 + amplitude.imag**2
            for slope, along in zip(slopes, pupil.phase_slopes[free], strict=True):
                change = transform @ (-1j * side * along * field).astype(np.complex64) @ transform.T
                slope += 2 * (amplitude.conj() * change).real
    scaled = (slopes / np.sqrt(image + np.float32(1e-30))).reshape(len(free), -1).astype(float)
    # What symmetry makes 0 comes out as rounding error, which would pass for information.
    most = 4 * np.array([np.var(along) for along in pupil.phase_slopes[free]])
    scaled[((scaled**2).sum(axis=1) < _ROUNDING * most) | (not l.any())] = 0
    fisher = np.zeros((3, 3))
    fisher[np.ix_(free, free)] = scaled @ scaled.T
    return fisher


def bound_on(fisher: Array, axes: str) -> Array:
    """(3,): the least variances if only these axes are unknown. The others have 0."""
    is_free = np.array([axis in axes for axis in "xyz"])
    return np.where(is_free, variance_bound(fisher * np.outer(is_free, is_free)), 0.0)


def sampled_aperture(aperture: Aperture) -> SampledPupil:
    """On a grid that just holds it. Each sample is the mean of nine, which softens the edges."""
    reach = max(aperture.edges)
    if isinstance(aperture, Sampled):
        reach = max(aperture.image.shape) / 2 / aperture.radius_px
    elif reach == 1:
        reach = max(
            edge for edge in aperture.edges if aperture.amplitude(np.array(0.999 * edge), np.zeros(()))
        )
    fine = reach * ((2 * np.arange(3 * SAMPLES) + 1) / (3 * SAMPLES) - 1)
    fields = pupil_fields(aperture, *np.meshgrid(fine, fine)).reshape(-1, SAMPLES, 3, SAMPLES, 3)
    u = fine[1::3]
    return SampledPupil(u, fields.mean(axis=(2, 4)), phase_gradient(aperture, *np.meshgrid(u, u)))


def _image_grid(ring_width: float, reach: float) -> tuple[Array, Array]:
    """Midpoints and widths along one side, in λf/R.

    A close pair's information lies within about l of the dark rings, so the inner ones are sampled that
    finely. Farther out, so many rings cross the grid that its errors cancel.
    """
    finest = min(max(ring_width, 0.002), 0.04)
    edges = [0.0]
    while edges[-1] < reach:
        edges.append(edges[-1] + min(finest * (1 + (edges[-1] / 1.2) ** 2), 0.23))
    half = np.array(edges) * reach / edges[-1]
    both = np.concatenate([-half[:0:-1], half])
    return (both[1:] + both[:-1]) / 2, np.diff(both)
