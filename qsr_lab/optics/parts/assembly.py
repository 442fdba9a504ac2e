"""The parts together: their parameters, and what each reflection multiplies the field by."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.geometry import Geometry
from qsr_lab.optics.parts.aperture import Aperture
from qsr_lab.optics.parts.camera import Camera
from qsr_lab.optics.parts.modulator import Modulator, PhaseModulator
from qsr_lab.optics.parts.parameters import Parameter, Unknown
from qsr_lab.optics.parts.planes import Box, Plane, box_between, plane_mode, ripple_factor
from qsr_lab.optics.parts.source import Source
from qsr_lab.optics.waves import Axes, phasor

_STEEPEST_RAY = 7.5
"""In cycles per pupil radius. Where only steeper light would land, a reflection is taken as dark."""


@dataclass(frozen=True, eq=False)
class Assembly:
    """Planes count from 0. On each, x and y run along the panel, in pupil radii from the plane's centre."""

    source: Source
    aperture: Aperture
    modulator: Modulator
    planes: tuple[Plane, ...]
    camera: Camera

    @cached_property
    def geometry(self) -> Geometry:
        aperture, camera = self.aperture, self.camera
        return Geometry(
            self.modulator.shape,
            camera.shape,
            self.planes[0].center,
            aperture.radius_px,
            camera.origin,
            camera.matrix,
            aperture.stretch,
            self.source.sine,
        )

    @property
    def panel(self) -> PhaseModulator:
        """The modulator, for code that needs one that sets phase."""
        assert isinstance(self.modulator, PhaseModulator)
        return self.modulator

    @property
    def curve(self) -> PhaseCurve:
        return self.panel.curve

    @property
    def flicker(self) -> float:
        return self.modulator.flicker

    @property
    def walks(self) -> list[float]:
        """λz/R² between the planes: by how many pupil radii a tilt of one cycle per radius moves the beam."""
        return [plane.walk_px / self.aperture.radius_px**2 for plane in self.planes[1:]]

    @property
    def axis_walks(self) -> Array:
        """(planes - 1, 2): along x and y. A beam that lies wider on the panel also spreads farther on it."""
        return np.outer(self.walks, np.exp(2 * self.aperture.stretch[0] * np.array([1, -1])))

    def with_part(self, part: str, **fields: Any) -> Self:
        return replace(self, **{part: replace(getattr(self, part), **fields)})

    def with_plane(self, plane: int, **fields: Any) -> Self:
        planes = list(self.planes)
        planes[plane] = replace(planes[plane], **fields)
        return replace(self, planes=tuple(planes))

    def placed(self, geometry: Geometry) -> Self:
        """With this geometry's place and size of the pupil, and its map to the camera."""
        path = self.with_plane(0, center=geometry.pupil_center).with_part(
            "aperture", radius_px=geometry.pupil_radius_px
        )
        return path.with_part("camera", origin=geometry.origin, matrix=geometry.matrix)

    def parameter(self, name: str) -> Parameter:
        return self._declared[name][1]

    def moved(self, changes: Iterable[tuple[Unknown, float]]) -> Self:
        """With an amount added to each unknown, in its parameter's unit."""
        parts = {name: getattr(self, name) for name in ("source", "aperture", "modulator", "camera")}
        planes, radius_px = list(self.planes), self.aperture.radius_px
        for (name, term, plane, _), amount in changes:
            if (part := self._declared[name][0]) == "planes":
                planes[plane] = planes[plane].moved(name, term, float(amount), radius_px)
            else:
                parts[part] = parts[part].moved(name, term, float(amount), radius_px)
        return replace(self, planes=tuple(planes), **parts)

    def pointed(self, x: float, y: float) -> Self:
        """With the tilt of a source at (x, y) in the aberration, which a hologram then cancels."""
        return self.moved([(Unknown("aberration", 2), -np.pi * x), (Unknown("aberration", 3), -np.pi * y)])

    def box(self, plane: int) -> Box:
        """The pixels that light reaches."""
        one = self.planes[plane]
        if plane == 0:
            # Room for light beyond the rim also holds any stretch, so a fit of that keeps its box.
            return (replace(self.geometry, stretch=(0.0, 0.0)) if one.radii > 1 else self.geometry).box(
                one.radii
            )
        reach = self.aperture.radius_px * max(1 + _STEEPEST_RAY * np.abs(self.walks[:plane]).sum(), 1.6)
        low = np.maximum(one.corners[0] - 0.5, one.center - reach)
        return box_between((low, np.minimum(one.corners[1] + 0.5, one.center + reach)), self.modulator.shape)

    def axes(self, plane: int) -> Axes:
        """x of each column and y of each row of `box`."""
        y, x = (
            (np.arange(span.start, span.stop) - middle) / self.aperture.radius_px
            for span, middle in zip(self.box(plane), self.planes[plane].center, strict=True)
        )
        return x, y

    def screen(self, levels: Array, plane: int, depth: Array | float = 0.0) -> Array:
        """What a plane multiplies the field by, on its box. The first includes the beam."""
        if self.planes[plane].phase_range:
            depth = (1 + depth) * self.phase_ranges[plane] - 1
        obeying = self.modulator.transmittance(levels[self.box(plane)], depth)
        return self.fixed[plane] * (obeying + self.unmodulated[plane])

    @cached_property
    def amplitudes(self) -> list[Array]:
        """On each box: the beam's, whose square integrates to one photon, then what the later planes pass.

        All lose the share that the unmodulated light takes.
        """
        x, y = (u.astype(np.float32) for u in self.axes(0))
        beam = self.aperture.amplitude(x, y[:, None]).astype(np.float32) * ripple_factor(
            self.aperture.ripples, (x, y)
        )
        passed = [
            beam * np.float32(self.aperture.radius_px / np.sqrt(np.sum(np.abs(beam) ** 2, dtype=float)))
        ]
        passed += [
            one.passed(self.box(plane)).astype(np.float32) for plane, one in enumerate(self.planes) if plane
        ]
        return [
            amplitude / np.float32(np.hypot(1, abs(self.modulator.unmodulated + one.unmodulated)))
            for amplitude, one in zip(passed, self.planes, strict=True)
        ]

    @cached_property
    def unevenness(self) -> list[Array]:
        """On each box: the phase that a hologram must cancel."""
        figures, flatness = (
            [self.aperture.aberration, *(one.figure for one in self.planes[1:])],
            self.modulator.flatness,
        )
        return [
            plane_mode(figure, self.axes(plane), plane)
            - (0 if flatness is None else flatness[self.box(plane)])
            for plane, figure in enumerate(figures)
        ]

    @cached_property
    def fixed(self) -> list[Array]:
        """On each box: the factor that does not depend on the levels."""
        return [
            self.amplitudes[plane]
            * phasor(self.unevenness[plane])
            * ripple_factor(one.ripples, self.axes(plane))
            for plane, one in enumerate(self.planes)
        ]

    @cached_property
    def covers(self) -> list[Array | float]:
        """On each box: the factor by which unmodulated light differs from the rest."""
        return [
            phasor(-plane_mode(one.cover, self.axes(plane), plane)) if one.cover else 1.0
            for plane, one in enumerate(self.planes)
        ]

    @cached_property
    def unmodulated(self) -> list[Array]:
        return [
            np.asarray(np.complex64(self.modulator.unmodulated + one.unmodulated) * cover)
            for one, cover in zip(self.planes, self.covers, strict=True)
        ]

    @cached_property
    def phase_ranges(self) -> list[Array]:
        """On each box, over the modulator's own."""
        return [
            1 + plane_mode(one.phase_range, self.axes(plane), plane) for plane, one in enumerate(self.planes)
        ]

    @cached_property
    def _declared(self) -> dict[str, tuple[str, Parameter]]:
        """Each parameter by its name, after the name of the part that declares it."""
        parts = {name: getattr(self, name) for name in ("source", "aperture", "modulator", "camera")}
        return {
            parameter.name: (name, parameter)
            for name, part in (parts | {"planes": Plane}).items()
            for parameter in part.parameters
        }
