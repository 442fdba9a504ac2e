"""All that is known about the light path: what to show on the SLM, and the field that then leaves it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.optics.encoding import PhaseCurve, plate_levels, plate_transmittances
from qsr_lab.optics.geometry import Geometry, source_phase
from qsr_lab.optics.hologram import Hologram, hologram_phase, transmittance
from qsr_lab.optics.zernike import Mode, mode_on_grid


@dataclass(frozen=True, eq=False)
class LightPath:
    geometry: Geometry
    curve: PhaseCurve
    is_plate: bool = False
    flatness: Array | None = None
    """Panel-sized radians that cancel the panel's own unevenness."""
    aberration: Mode = field(default_factory=dict)
    """Radians RMS that are left once `flatness` is applied."""
    apodization: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The beam's amplitude is exp(a x + b y + c u²)."""
    unmodulated: complex = 0j
    """The field that ignores the SLM, relative to the field that obeys it."""
    crosstalk_px: tuple[float, float] = (0.0, 0.0)
    """The Gaussian σ by which the panel blurs its phase, along rows and along columns."""
    relative_bandwidth: float = 0.0
    """The full width of the spectrum over its central wavelength."""
    flicker: float = 0.0
    """The RMS change of the panel's phase from frame to frame, as a share of it."""

    @property
    def bits(self) -> int:
        return len(self.curve.phases).bit_length() - 1

    def levels(self, hologram: Hologram, displacement: ArrayLike | None = None) -> Array:
        """Panel-sized grey levels. A `displacement` is added to the source's place, for all orders."""
        geometry = self.geometry
        if self.is_plate:
            return plate_levels(self.panel_transmittance(hologram), self.bits)
        phase = hologram_phase(hologram, geometry)
        if self.aberration:
            phase -= self._aberration
        if displacement is not None:
            phase += source_phase(displacement, *geometry.axes())
        phase *= geometry.inside
        return self.encode(phase, geometry.box())

    def encode(self, phase: Array, box: tuple[slice, slice]) -> Array:
        """Panel-sized levels with `phase` in the box and zero around it. Only here is the flatness added."""
        levels = self._blank.copy()
        levels[box] = self.curve.levels(phase if self.flatness is None else phase + self.flatness[box])
        return levels

    def panel_transmittance(self, hologram: Hologram) -> Array:
        panel = np.zeros(self.geometry.slm_shape)
        panel[self.geometry.box()] = transmittance(hologram, self.geometry)
        return panel

    def pupil_field(self, levels: Array) -> Array:
        """On the pupil's box, for one photon from a source at the origin."""
        if self.is_plate:
            passed = plate_transmittances(self.bits)
        else:
            passed = np.exp(1j * (self.curve.phases - self.curve.phases[0])) + self.unmodulated
            passed /= np.hypot(1, abs(self.unmodulated))
        return self._beam * passed.astype(np.complex64)[levels[self.geometry.box()]]

    @cached_property
    def _blank(self) -> Array:
        if self.flatness is not None:
            return self.curve.levels(self.flatness)
        return np.full(self.geometry.slm_shape, self.curve.levels(np.zeros(1))[0])

    @cached_property
    def _aberration(self) -> Array:
        return mode_on_grid(self.aberration, *self.geometry.axes())

    @cached_property
    def _beam(self) -> Array:
        x, y = self.geometry.axes()
        radius = np.hypot(x, y[:, None])
        a, b, c = self.apodization
        amplitude = np.clip(0.5 + (1 - radius) * self.geometry.pupil_radius_px, 0, 1)
        amplitude *= np.exp(a * x + b * y[:, None] + c * radius**2)
        phase = self._aberration - (0 if self.flatness is None else self.flatness[self.geometry.box()])
        return (amplitude / np.linalg.norm(amplitude) * np.exp(1j * phase)).astype(np.complex64)
