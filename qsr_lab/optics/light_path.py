"""The light path: what to show on the SLM, and the light that then reaches the camera's pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from qsr_lab.arrays import Array
from qsr_lab.optics.diffraction import Patch, patches
from qsr_lab.optics.encoding import PhaseCurve, plate_levels, plate_transmittances
from qsr_lab.optics.geometry import Geometry, source_phase
from qsr_lab.optics.hologram import Hologram
from qsr_lab.optics.zernike import Mode, mode_on_grid


@dataclass(frozen=True, eq=False)
class LightPath:
    """One reflection and a lens. Other paths override `levels`, `photons` and `series`."""

    own_changes: ClassVar[tuple[tuple[str, str, float], ...]] = ()
    """Further names for `changed`, each between the status that reports it and a small amount."""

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
    depth: float = 0.0
    """The panel's phase is 1 + `depth` times the curve's."""
    beam_shift: tuple[float, float] = (0.0, 0.0)
    """(x, y) of the beam from where the hologram is drawn, in pupil radii."""

    @property
    def bits(self) -> int:
        return len(self.curve.phases).bit_length() - 1

    def levels(self, hologram: Hologram, displacement: ArrayLike | None = None) -> Array:
        """Panel-sized grey levels. A `displacement` is added to the source's place, for all orders."""
        geometry = self.geometry
        if self.is_plate:
            return plate_levels(self.panel_transmittance(hologram), self.bits)
        phase = hologram.phase(geometry)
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
        panel[self.geometry.box()] = hologram.transmittance(self.geometry)
        return panel

    def pupil_field(self, levels: Array) -> Array:
        """On the pupil's box, for one photon from a source at the origin."""
        return self._beam * self.panel_field(levels, self.geometry.box())

    def panel_field(self, levels: Array, box: tuple[slice, slice]) -> Array:
        """What the panel multiplies the field by, within a box."""
        if self.is_plate:
            return plate_transmittances(self.bits).astype(np.complex64)[levels[box]]
        phases = (1 + self.depth) * (self.curve.phases - self.curve.phases[0])
        norm = np.hypot(1, abs(self.unmodulated))
        if not any(self.crosstalk_px):
            return ((np.exp(1j * phases) + self.unmodulated) / norm).astype(np.complex64)[levels[box]]
        phase = gaussian_filter(phases.astype(np.float32)[levels[box]], self.crosstalk_px, mode="nearest")
        return (np.cos(phase) + 1j * np.sin(phase) + np.complex64(self.unmodulated)) / np.float32(norm)

    def photons(self, levels: Array, windows: Sequence[Array], places: ArrayLike = ((0, 0, 0),)) -> Array:
        """(places, pixels), per incident photon from a source at each place. A window is (n, 2) pixels."""
        places, field = np.asarray(places, dtype=float), self.pupil_field(levels)
        seen = self._patches(windows, np.abs(places[:, :2]).max())
        return np.hstack([[patch.photons(field, r) for r in places] for patch in seen])

    def series(self, levels: Array, windows: Sequence[Array], exponents: Array, reach: Array) -> Array:
        """(pixels, M): the Chebyshev coefficients of `photons` in r / reach."""
        fields, seen = [self.pupil_field(levels)], self._patches(windows, reach[:2].max())
        return np.vstack([patch.series(fields, exponents, reach)[0] for patch in seen])

    def changed(self, name: str, amount: float) -> Self:
        """The bench after a change, for the same grey levels.

        `name` is "depth", "pupil_x" or "pupil_y" (in pupil radii), "bandwidth" (added in quadrature, over
        the wavelength), or a Noll mode like "Z5" (radians RMS).
        """
        x, y = self.beam_shift
        match name:
            case "depth":
                return replace(self, depth=self.depth + amount)
            case "pupil_x":
                return replace(self, beam_shift=(x + amount, y))
            case "pupil_y":
                return replace(self, beam_shift=(x, y + amount))
            case "bandwidth":
                square = self.relative_bandwidth**2 + amount * abs(amount)
                return replace(self, relative_bandwidth=max(square, 0.0) ** 0.5)
        j = int(name.removeprefix("Z"))
        return replace(self, aberration={**self.aberration, j: self.aberration.get(j, 0.0) + amount})

    def lossless(self) -> "LightPath":
        """The same lens and camera behind a flawless panel."""
        return LightPath(self.geometry, PhaseCurve.linear(8), apodization=self.apodization)

    def _patches(self, windows: Sequence[Array], margin: float) -> list[Patch]:
        return patches(self.geometry, windows, margin, self.relative_bandwidth)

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
        x, y = (axis - shift for axis, shift in zip(self.geometry.axes(), self.beam_shift, strict=True))
        radius = np.hypot(x, y[:, None])
        a, b, c = self.apodization
        amplitude = np.clip(0.5 + (1 - radius) * self.geometry.pupil_radius_px, 0, 1)
        amplitude *= np.exp(a * x + b * y[:, None] + c * radius**2)
        phase = self._aberration - (0 if self.flatness is None else self.flatness[self.geometry.box()])
        return (amplitude / np.linalg.norm(amplitude) * np.exp(1j * phase)).astype(np.complex64)
