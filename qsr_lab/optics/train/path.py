"""The light path of a beam that a mirror returns to other parts of the same panel."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.optics.geometry import source_phase
from qsr_lab.optics.hologram import Hologram, MaskHologram
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.train.planes import Box, Reflection, Surface, box_between, plane_mode
from qsr_lab.optics.train.sampling import Sampling, sample_path
from qsr_lab.optics.train.sorter import SorterHologram
from qsr_lab.optics.train.waves import Axes, phasor
from qsr_lab.optics.zernike import Mode

_FIRST_RADII = 1.12
_STEEPEST_RAY = 7.5
"""In cycles per pupil radius. Where only steeper light would land, a reflection is taken as dark."""


@dataclass(frozen=True, eq=False)
class TwoPassPath(LightPath):
    """The inherited fields describe the first reflection, whose pupil is the iris. Planes count from 0."""

    later: tuple[Reflection, ...] = ()
    surface: Surface = field(default_factory=Surface)
    edge_px: float = 1.0
    """The width over which the iris's edge fades."""

    own_changes = (
        ("realigned", "second_x", 0.002),
        ("realigned", "second_y", 0.002),
        ("realigned", "camera_x", 0.01),
        ("realigned", "camera_y", 0.01),
    )

    @property
    def planes(self) -> range:
        return range(1 + len(self.later))

    @property
    def walks(self) -> list[float]:
        """λz/R² of each stretch: by how many pupil radii a tilt of one cycle per radius moves the beam."""
        return [reflection.walk_px / self.geometry.pupil_radius_px**2 for reflection in self.later]

    def levels(self, hologram: Hologram, displacement: ArrayLike | None = None) -> Array:
        """Panel-sized grey levels. A `displacement` is added to the source's place."""
        phases = self._wanted(hologram)
        if displacement is not None:
            phases[0] += source_phase(displacement, *self.axes(0))
        return self.corrected_levels(phases)

    def corrected_levels(self, phases: Sequence[Array]) -> Array:
        """Levels that show these phases on each plane's `box`, with its aberration or figure removed."""
        levels = self._blank.copy()
        for plane, phase in zip(self.planes, phases, strict=True):
            box = self.box(plane)
            levels[box] = self.curve.levels(phase - self.unevenness[plane])
        return levels

    def photons(self, levels: Array, windows: Sequence[Array], places: ArrayLike = ((0, 0, 0),)) -> Array:
        """(places, pixels), per incident photon from a source at each place. A window is (n, 2) pixels."""
        sampling = self.sampling(windows)
        return sampling.photons(self.screens(levels, sampling), np.asarray(places, dtype=float))

    def series(self, levels: Array, windows: Sequence[Array], exponents: Array, reach: Array) -> Array:
        """(pixels, M): the Chebyshev coefficients of `photons` in r / reach."""
        sampling = self.sampling(windows)
        return sampling.series(self.screens(levels, sampling), exponents, reach)

    def changed(self, name: str, amount: float) -> Self:
        """As for one pass, and for two more changes, which are not a move of the source.

        "second_x" and "second_y" are a drift of the mirror, which moves the beam on the later reflections
        (in pupil radii). "camera_x" and "camera_y" move the image (in λf/R).
        """
        part, _, axis = name.partition("_")
        move, geometry = amount * np.array([axis == "x", axis == "y"]), self.geometry
        if part == "camera":
            return replace(self, geometry=replace(geometry, origin=geometry.to_camera(move)))
        if part == "second":
            move_px = geometry.pupil_radius_px * move[::-1]
            return replace(self, later=tuple(replace(one, center=one.center + move_px) for one in self.later))
        return super().changed(name, amount)

    def sampling(self, windows: Sequence[Array]) -> Sampling:
        """The last one made is kept, as patterns follow one another on the same pixels."""
        key = tuple(np.asarray(window).tobytes() for window in windows)
        if key not in self._samplings:
            self._samplings.clear()
            self._samplings[key] = self.new_sampling(windows)
        return self._samplings[key]

    def new_sampling(self, windows: Sequence[Array], is_rough: bool = False) -> Sampling:
        axes = [self.axes(plane) for plane in self.planes]
        return sample_path(self.geometry, axes, self.walks, windows, self.relative_bandwidth, is_rough)

    def screens(self, levels: Array, sampling: Sampling) -> list[Array]:
        """What each plane multiplies the field by, on the sampling's grids. The first includes the beam."""
        return [
            sampling.coarse(plane, self.fixed[plane] * self.reflected(levels, plane)) for plane in self.planes
        ]

    def reflected(self, levels: Array, plane: int) -> Array:
        """On a plane's box: the factor of the liquid crystal and the unmodulated light."""
        return phasor(self.retardance(levels, plane)) + self.idle[plane]

    def retardance(self, levels: Array, plane: int) -> Array:
        """On a plane's box, in radians, with crosstalk."""
        phase = (self.curve.phases - self.curve.phases[0]).astype(np.float32).take(levels[self.box(plane)])
        if any(self.crosstalk_px):
            phase = gaussian_filter(phase, self.crosstalk_px, mode="nearest")
        return phase * self._depths[plane]

    def box(self, plane: int) -> Box:
        """The pixels that light reaches."""
        if plane == 0:
            return self.geometry.box(_FIRST_RADII)
        one, walk = self.later[plane - 1], np.abs(self.walks[:plane]).sum()
        reach = self.geometry.pupil_radius_px * max(1 + _STEEPEST_RAY * walk, 1.6)
        corners = (
            np.maximum(one.corners[0] - 0.5, one.center - reach),
            np.minimum(one.corners[1] + 0.5, one.center + reach),
        )
        return box_between(corners, self.geometry.slm_shape)

    def axes(self, plane: int) -> Axes:
        """x of each column and y of each row of `box`, in pupil radii from the reflection's centre."""
        center = self.later[plane - 1].center if plane else self.geometry.pupil_center
        y, x = (
            (np.arange(span.start, span.stop) - middle) / self.geometry.pupil_radius_px
            for span, middle in zip(self.box(plane), center, strict=True)
        )
        return x, y

    def mode(self, mode: Mode, plane: int) -> Array:
        return plane_mode(mode, self.axes(plane), plane)

    @property
    def surfaces(self) -> list[Surface]:
        return [self.surface, *(one.surface for one in self.later)]

    @cached_property
    def amplitudes(self) -> list[Array]:
        """On each box: the beam's for one photon, then what the later regions pass. Both lose the share
        that the unmodulated light takes."""
        x, y = (axis - shift for axis, shift in zip(self.axes(0), self.beam_shift, strict=True))
        radius, radius_px, (a, b, c) = (
            np.hypot(x, y[:, None]),
            self.geometry.pupil_radius_px,
            self.apodization,
        )
        beam = np.clip(0.5 + (1 - radius) * radius_px / self.edge_px, 0, 1)
        beam *= np.exp(a * x + b * y[:, None] + c * radius**2)
        passed = [beam * radius_px / np.linalg.norm(beam)]
        passed += [one.aperture(self.box(plane)) for plane, one in enumerate(self.later, 1)]
        return [
            (amplitude / np.hypot(1, abs(self.unmodulated + surface.unmodulated))).astype(np.float32)
            for amplitude, surface in zip(passed, self.surfaces, strict=True)
        ]

    @cached_property
    def fixed(self) -> list[Array]:
        """On each box: the factor that does not depend on the levels."""
        return [
            self.amplitudes[plane] * phasor(self.unevenness[plane]) * surface.ripple_factor(self.axes(plane))
            for plane, surface in enumerate(self.surfaces)
        ]

    @cached_property
    def idle(self) -> list[Array]:
        """On each box: the unmodulated field."""
        return [
            np.complex64(self.unmodulated + surface.unmodulated) * phasor(-self.mode(surface.cover, plane))
            for plane, surface in enumerate(self.surfaces)
        ]

    @cached_property
    def unevenness(self) -> list[Array]:
        modes = [self.aberration, *(one.figure for one in self.later)]
        return [
            self.mode(mode, plane) - (0 if self.flatness is None else self.flatness[self.box(plane)])
            for plane, mode in enumerate(modes)
        ]

    @cached_property
    def _depths(self) -> list[Array]:
        return [
            np.float32(1 + self.depth) * (1 + self.mode(surface.depth, plane))
            for plane, surface in enumerate(self.surfaces)
        ]

    @cached_property
    def _samplings(self) -> dict[tuple[bytes, ...], Sampling]:
        return {}

    def _wanted(self, hologram: Hologram) -> list[Array]:
        axes = [self.axes(plane) for plane in self.planes]
        if isinstance(hologram, SorterHologram):
            return hologram.phases(axes)
        if not isinstance(hologram, MaskHologram):
            raise InputError(
                "This design's carriers would throw the light past the second reflection. "
                'With [optics.second_pass], use design = "sorter", "mask" or "direct".'
            )
        # For the same reason, a mask's carrier goes on the last reflection.
        plain = replace(hologram, carriers=np.zeros((1, 2)), tilt=np.zeros(2)).phase(self.geometry)
        margins = [
            (inner.start - outer.start, outer.stop - inner.stop)
            for inner, outer in zip(self.geometry.box(), self.box(0), strict=True)
        ]
        phases = [np.pad(plain, margins, mode="edge"), *(np.zeros((len(y), len(x))) for x, y in axes[1:])]
        phases[-1] += source_phase((*-hologram.spots[0, 0], 0), *axes[-1])
        return phases


def nominal_two_pass(
    system: LightPath,
    offset_px: tuple[float, float],
    wavelength_nm: float,
    distance_mm: float,
    pitch_um: float,
) -> TwoPassPath:
    """Two reflections that lie symmetric about the panel's centre, each with its half of the panel."""
    geometry, offset = system.geometry, np.array(offset_px)
    middle = (np.array(geometry.slm_shape) - 1) / 2
    corners, axis = np.array([[-0.5, -0.5], 2 * middle + 0.5]), np.abs(offset).argmax()
    corners[int(offset[axis] < 0), axis] = middle[axis]
    second = Reflection(middle + offset / 2, wavelength_nm * distance_mm / pitch_um**2, corners)
    known = {one.name: getattr(system, one.name) for one in fields(system)}
    known["geometry"] = replace(geometry, pupil_center=middle - offset / 2)
    return TwoPassPath(**known, later=(second,))
