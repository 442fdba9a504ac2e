"""The light that arrives at the SLM: an objective's pupil, with its stops and dust, on a tilted panel."""

import math

import numpy as np

from qsr_lab.arrays import Array, Vector
from qsr_lab.bench.settings import Bench
from qsr_lab.errors import InputError
from qsr_lab.optics.zernike import zernike
from qsr_simulators.panel import unit_phasor
from qsr_simulators.truth import Truth


def footprint(truth: Truth) -> Array:
    """(2, 2): from a place (x, y) across the beam to where it meets the tilted panel."""
    azimuth = math.radians(truth.panel_tilt_azimuth_deg)
    way = np.array([math.cos(azimuth), math.sin(azimuth)])
    return np.eye(2) + (1 / math.cos(math.radians(truth.panel_tilt_deg)) - 1) * np.outer(way, way)


class Pupil:
    """On the panel's rows y and columns x, which are in units of the beam's own radius.

    `dipole` is the axis (0 to 2) of a radiating dipole; None is a scalar source.
    """

    def __init__(self, bench: Bench, truth: Truth, x: Array, y: Array, dipole: int | None) -> None:
        sine = truth.numerical_aperture / bench.optics.refractive_index
        if sine >= 1:
            raise InputError("simulation.numerical_aperture must be less than optics.refractive_index.")
        x, y = np.tensordot(np.linalg.inv(footprint(truth)), np.meshgrid(x, y), 1)
        radius = np.hypot(x, y)
        # The rim's pixels are partly lit, and take the rim's angle.
        cosine = np.sqrt(1 - (sine * np.minimum(radius, 1)) ** 2)
        self._rates = np.array([2 * x, 2 * y, 2 * radius**2 / (1 + cosine)], dtype=np.float32)

        amplitude = _stops(truth, x, y, bench.pupil_radius_px * truth.pupil_radius_scale)
        amplitude *= truth.edge_intensity ** (radius**2 / 2) / np.sqrt(cosine)
        amplitude /= np.linalg.norm(amplitude) or 1
        if dipole is not None:
            amplitude *= _behind_polariser(math.radians(truth.polarisation_deg), np.arctan2(y, x), cosine)[
                dipole
            ]
        phase = sum(rms * zernike(j, x, y) for j, rms in truth.aberration.items())
        self._beam = (amplitude * np.exp(1j * phase)).astype(np.complex64)

    def field(self, r: Vector) -> Array:
        """Of one photon from a source at r, or of this dipole's share of it."""
        if not any(r):
            return self._beam
        return self._beam * unit_phasor(np.tensordot(np.array(r, dtype=np.float32) * -np.pi, self._rates, 1))


def _stops(truth: Truth, x: Array, y: Array, radius_px: float) -> Array:
    """The share of the field that passes the iris, the obscuration, the vanes and the dust."""

    def soft(clearance: Array) -> Array:
        return np.clip(clearance * radius_px + 0.5, 0, 1)

    passed = soft(1 - np.hypot(x, y))
    if truth.obscuration:
        passed *= soft(np.hypot(x, y) - truth.obscuration)
    first = truth.random("vanes").uniform(0, 2 * np.pi)
    for vane in range(truth.vanes):
        along = (x + 1j * y) * np.exp(-1j * (first + 2 * np.pi * vane / truth.vanes))
        passed *= np.where(along.real > 0, soft(np.abs(along.imag) - truth.vane_width / 2), 1)
    for area, turn, size in truth.random("dust").random((truth.dust_specks, 3)):
        place = np.sqrt(area) * np.exp(2j * np.pi * turn)
        passed *= soft(np.abs(x + 1j * y - place) - truth.dust_radius * (0.4 + 0.6 * size))
    return passed


def _behind_polariser(polariser_rad: float, azimuth: Array, cosine: Array) -> Array:
    """(3, ...): the field of a dipole along x, y and z.

    A dipole radiates its projections on a ray's polar and azimuthal unit vectors, and the objective turns
    the polar one into the pupil's radial direction (Richards and Wolf, 1959).
    """
    polar = np.array([cosine * np.cos(azimuth), cosine * np.sin(azimuth), -np.sqrt(1 - cosine**2)])
    azimuthal = np.array([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth])
    return polar * np.cos(polariser_rad - azimuth) + azimuthal * np.sin(polariser_rad - azimuth)
