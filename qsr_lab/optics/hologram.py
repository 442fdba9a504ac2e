"""What the SLM shows: the hologram ΣZ_n cos(q_n·u), or a phase mask on a carrier."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyvander

from qsr_lab.arrays import Array, Vector
from qsr_lab.errors import InputError
from qsr_lab.optics.geometry import Geometry, source_phase, source_phases
from qsr_lab.optics.waves import Axes, phasor
from qsr_lab.optics.zernike import Mode, mode_polynomial


@dataclass(frozen=True, eq=False, kw_only=True)
class Hologram(ABC):
    """A pattern that sends light into spots. Each channel has a carrier."""

    carriers: Array
    """(channels, 2): (x, y) in cycles per pupil radius."""
    tilt: Array
    """(x, y): moves the whole pattern, so that both spots of each pair can sit on pixel centres."""
    imitated: Vector = (0.0, 0.0, 0.0)
    """A source's r, put into the carriers' phase: the + spots look as if it were at r, the - spots at -r.

    Unlike a tilt added to the whole pattern, this is exact whatever the SLM's phase curve and crosstalk.
    """

    @property
    @abstractmethod
    def labels(self) -> tuple[str, ...]:
        """A name for each channel."""

    @abstractmethod
    def phase(self, geometry: Geometry) -> Array:
        """What a phase-only SLM should show on the pupil's box, before any correction."""

    @property
    def spots(self) -> Array:
        """(channels, orders, 2): the carriers of each channel's + spot, and of its - spot if it has one."""
        return self.tilt + self.carriers[:, None]

    @property
    def twins(self) -> tuple[bool, ...]:
        """Whether each channel's spots show the same image, so that adding them loses nothing."""
        return (True,) * len(self.carriers)

    def phases(self, geometry: Geometry, axes: Sequence[Axes]) -> list[Array]:
        """What each of several reflections should show, on their grids."""
        raise InputError(
            "This design's carriers would throw the light past the second reflection. "
            'With [optics.second_pass], use design = "sorter", "mask" or "direct".'
        )

    def transmittance(self, geometry: Geometry) -> Array:
        """The real t of an amplitude plate, on the pupil's box."""
        raise InputError(
            'A phase mask has no real transmittance. Export its grey levels, or use design = "zernike".'
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ModeHologram(Hologram):
    modes: tuple[Mode, ...]
    """Each is scaled to unit RMS."""
    weights: tuple[float, ...]
    """Of the modes' amplitudes."""
    defocus: tuple[float, ...] = ()
    """In each carrier's phase, in axial units. A channel that has some is a focus channel."""
    names: tuple[str, ...] = ()
    """Of the modes. By default their Zernikes name them."""

    @property
    def labels(self) -> tuple[str, ...]:
        names = self.names or map(mode_name, self.modes)
        return tuple(name if is_plain else "focus" for name, is_plain in zip(names, self.twins, strict=True))

    @property
    def spots(self) -> Array:
        return self.tilt + np.stack([self.carriers, -self.carriers], axis=1)

    @property
    def twins(self) -> tuple[bool, ...]:
        return tuple(not z for z in self._defocus)

    def transmittance(self, geometry: Geometry, dtype: type = np.float64) -> Array:
        """With a peak of 1, and zero outside the pupil."""
        x, y = geometry.axes()
        left, right = [], []
        for mode, weight, z, (nu_x, nu_y) in zip(
            self.modes, self.weights, self._defocus, self.carriers, strict=True
        ):
            shift_x, shift_y = source_phases((0, 0, z), x, y)
            matrix = mode_polynomial(mode) * weight / np.linalg.norm(list(mode.values()))
            # Polynomial and carrier both separate in x and y, so the sum is one thin matrix product.
            rows = (
                polyvander(y, len(matrix) - 1)
                @ matrix
                * np.exp(1j * (2 * np.pi * nu_y * y + shift_y))[:, None]
            )
            columns = polyvander(x, len(matrix) - 1) * np.exp(1j * (2 * np.pi * nu_x * x + shift_x))[:, None]
            left += [rows.real, -rows.imag]
            right += [columns.real, columns.imag]
        down: Array = np.hstack(left, dtype=dtype)
        t: Array = down @ np.hstack(right, dtype=dtype).T
        if any(self.imitated):
            # Shifting every carrier's phase mixes the hologram with its quadrature.
            quadrature = [
                part
                for real, imaginary in zip(right[::2], right[1::2], strict=True)
                for part in (imaginary, -real)
            ]
            shift = phasor(geometry.source_phase(self.imitated, x, y))
            t = t * shift.real - down @ np.hstack(quadrature, dtype=dtype).T * shift.imag
        t *= geometry.inside
        t /= max(t.max(), -t.min())
        return t

    def phase(self, geometry: Geometry) -> Array:
        # exp(i arcsin t) = √(1 - t²) + i t: all of t, plus a zero order and even mixing products.
        phase = self.transmittance(geometry, np.float32)
        return _with_wave(np.arcsin(phase, out=phase), geometry, self.tilt)

    @property
    def _defocus(self) -> tuple[float, ...]:
        return self.defocus or (0.0,) * len(self.modes)


@dataclass(frozen=True, eq=False, kw_only=True)
class MaskHologram(Hologram):
    """A phase mask on one blazed carrier."""

    mask: Array | None = None
    """Unwrapped radians on a square grid from u = -1 to 1. None is flat."""
    label: str = "mask"

    @property
    def labels(self) -> tuple[str, ...]:
        return (self.label,)

    def phase(self, geometry: Geometry) -> Array:
        x, y = geometry.axes()
        mask = np.zeros((len(y), len(x))) if self.mask is None else resample_mask(self.mask, x, y)
        if any(self.imitated):
            mask += geometry.source_phase(self.imitated, x, y)
        return _with_wave(mask.astype(np.float32), geometry, self.tilt + self.carriers[0])

    def phases(self, geometry: Geometry, axes: Sequence[Axes]) -> list[Array]:
        """The carrier goes on the last reflection, as it would throw the light past the others."""
        plain = replace(self, carriers=np.zeros((1, 2)), tilt=np.zeros(2)).phase(geometry)
        margins = [
            (np.count_nonzero(outer < inner[0] - 1e-9), np.count_nonzero(outer > inner[-1] + 1e-9))
            for inner, outer in zip(geometry.axes()[::-1], axes[0][::-1], strict=True)
        ]
        phases = [np.pad(plain, margins, mode="edge"), *(np.zeros((len(y), len(x))) for x, y in axes[1:])]
        phases[-1] += source_phase((*-self.spots[0, 0], 0), *axes[-1])
        return phases


def mode_name(mode: Mode) -> str:
    return "".join(f"{'-' if weight < 0 else '+'}Z{j}" for j, weight in mode.items()).lstrip("+")


def resample_mask(mask: Array, x: Array, y: Array) -> Array:
    from scipy.interpolate import RectBivariateSpline

    grid = np.linspace(-1, 1, len(mask))
    return RectBivariateSpline(grid, grid, mask)(y, x)


def _with_wave(phase: Array, geometry: Geometry, carrier: Array) -> Array:
    """Adds a carrier, in place."""
    x, y = geometry.axes()
    phase += (2 * np.pi * carrier[0] * x).astype(np.float32)
    phase += (2 * np.pi * carrier[1] * y).astype(np.float32)[:, None]
    return phase
