"""One emitter, as the objective's pupil sees it. x and y span the unit pupil."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Vector
from qsr_lab.optics.parts.parameters import Drift, Parameter, Part

_LARGEST_SQUARED_SINE = 0.93
"""Towards 90° the defocus has no bounded slope, so the last sliver of such a pupil is extrapolated."""


@dataclass(frozen=True)
class Source(Part):
    spectrum: float = 0.0
    """The square of a flat spectrum's full width over its wavelength. A fit may take it below zero."""
    sine: float = 0.0
    """NA/n of the objective. 0 is paraxial."""
    emitter: Literal["scalar", "isotropic"] = "scalar"
    polarisation_rad: float = 0.0
    """The polariser's axis, from x towards y."""
    size: float = 0.0
    axial_size: float = 0.0
    """RMS extents along one axis, in the units of r."""
    antiphase: Vector | None = None
    """An l: the source is then two coherent points at ±l, whose fields are halved and subtracted."""

    parameters = (
        Parameter(
            "spectrum",
            "(Δλ/λ)²",
            1e-3,
            prior=3e-4,
            step=1e-6,
            drift=Drift("spectrum_changed", (0.005**2,), True),
        ),
    )

    @property
    def relative_bandwidth(self) -> float:
        return max(self.spectrum, 0.0) ** 0.5

    def phase_slopes(self, x: Array, y: Array) -> Array:
        """(3, ...): a source at r, in λ/NA and nλ/NA², has the pupil phase r · this."""
        return phase_slopes(self.sine, x, y)

    def fields(self, x: Array, y: Array, with_size: bool = True) -> Array:
        """(k, ...): mutually incoherent factors on the pupil's field, whose squares add up to 1.

        Behind one reflection a lateral size only blurs the image, which is cheaper than `with_size`.
        """
        x, y = np.broadcast_arrays(x, y)
        fields = self._dipoles(x, y)[:, None] * self._extent(x, y, self.size * with_size)
        if self.antiphase is not None:
            fields *= np.sin(np.tensordot(self.antiphase, self.phase_slopes(x, y), 1))
        return fields.reshape(-1, *x.shape)

    def _dipoles(self, x: Array, y: Array) -> Array:
        """A freely turning dipole is three at right angles, each seen through the polariser.

        Novotny and Hecht, Principles of Nano-Optics, chapter 4.
        """
        if self.emitter == "scalar":
            return np.ones((1, *x.shape))
        turned = (x + 1j * y) * np.exp(-1j * self.polarisation_rad)
        along, across, square = turned.real, turned.imag, np.maximum(x**2 + y**2, 1e-12)
        sag = self.sine**2 / 2 * _defocus(self.sine, square) / square  # (1 - cos θ) / u²
        return np.array([1 - sag * along**2, -sag * along * across, -self.sine * along])

    def _extent(self, x: Array, y: Array, size: float) -> Array:
        """The first terms of a Gaussian source's coherence exp(-|a - a'|²/2), as a power series in a · a'."""
        a, b = 2 * np.pi * size * x, 2 * np.pi * size * y
        c = np.pi * self.axial_size * (_defocus(self.sine, x**2 + y**2) - _defocus(self.sine, np.array(0.5)))
        lateral, axial = [a, b, a * b, a**2 / 2**0.5, b**2 / 2**0.5], [c]
        terms = [np.ones(x.shape), *lateral * bool(size), *axial * bool(self.axial_size)]
        return np.exp(-(a**2 + b**2 + c**2) / 2) * terms


def phase_slopes(sine: float, x: Array, y: Array) -> Array:
    return -np.pi * np.array(np.broadcast_arrays(2 * x, 2 * y, _defocus(sine, x**2 + y**2)))


def aplanatic_amplitude(sine: float, square: ArrayLike) -> Array:
    """At u² = `square`, behind an objective that obeys the sine condition: (cos θ)^(-1/2)."""
    return (1 - sine**2 * np.minimum(square, 1)) ** -0.25


def defocus_steepness(sine: float) -> float:
    """The defocus phase's slope at the rim, over the paraxial one."""
    return (1 - min(sine**2, _LARGEST_SQUARED_SINE)) ** -0.5


def _defocus(sine: float, square: Array) -> Array:
    """2 (1 - cos θ) / sine², which tends to u². Grids reach beyond the rim, so there it goes on straight."""
    inside = np.minimum(square, min(1, _LARGEST_SQUARED_SINE / sine**2) if sine else 1)
    return 2 * inside / (1 + np.sqrt(1 - sine**2 * inside)) + defocus_steepness(sine) * (square - inside)
