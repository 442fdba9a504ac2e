"""The light path: what to show on the SLM, and the light that then reaches the camera's pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.geometry import Geometry, to_pupil
from qsr_lab.optics.hologram import Hologram, MaskHologram
from qsr_lab.optics.parts.aperture import Aperture
from qsr_lab.optics.parts.assembly import Assembly
from qsr_lab.optics.parts.camera import Camera
from qsr_lab.optics.parts.modulator import Modulator, PhaseModulator
from qsr_lab.optics.parts.parameters import Unknown
from qsr_lab.optics.parts.planes import Box, Plane, ripple_basis
from qsr_lab.optics.parts.source import Source
from qsr_lab.optics.series import laterally_mapped
from qsr_lab.optics.single.diffraction import SinglePlane, SpotErrors
from qsr_lab.optics.train.diffraction import SeveralPlanes
from qsr_lab.optics.zernike import Mode, mode_on_grid, orthogonalised

_LAST_DRIFTING_NOLL = 15


class Change(NamedTuple):
    """One that the bench may undergo after its calibration, as `Drift` describes it."""

    status: str
    unknown: Unknown
    size: float
    is_one_way: bool


@dataclass(frozen=True, eq=False)
class LightPath(Assembly):
    def levels(self, hologram: Hologram, displacement: ArrayLike | None = None) -> Array:
        """Panel-sized grey levels. A `displacement` (3,) is added to the source's place, for all orders."""
        geometry = self.geometry
        if not self.modulator.sets_phase:
            return self.modulator.encode(self.panel_transmittance(hologram))
        moving = 0 if displacement is None else geometry.source_phase(displacement, *self.axes(0))
        if self.walks:
            first, *later = hologram.phases(geometry, [self.axes(plane) for plane in range(len(self.planes))])
            return self.corrected_levels([first + moving, *later])
        # With nothing to catch stray light, the hologram ends at the pupil's rim.
        phase = hologram.phase(geometry)
        if self.aperture.aberration:
            phase -= self._aberration
        if displacement is not None:
            phase += moving
        phase *= geometry.inside
        return self.encode(phase, geometry.box())

    def corrected_levels(self, phases: Sequence[Array]) -> Array:
        """Levels that show these phases on each plane's `box`, with its unevenness cancelled."""
        levels = self._blank.copy()
        for plane, phase in enumerate(phases):
            levels[self.box(plane)] = self.modulator.encode(phase - self.unevenness[plane])
        return levels

    def flat_levels(self) -> Array:
        """Those that only cancel what is known of the aberration and the panel's unevenness."""
        return self.levels(MaskHologram(carriers=np.zeros((1, 2)), tilt=np.zeros(2)))

    def encode(self, phase: Array, box: Box) -> Array:
        """Panel-sized levels with `phase` in the box and zero around it. Only the flatness is added."""
        levels, flatness = self._blank.copy(), self.modulator.flatness
        levels[box] = self.modulator.encode(phase if flatness is None else phase + flatness[box])
        return levels

    def panel_transmittance(self, hologram: Hologram) -> Array:
        panel = np.zeros(self.modulator.shape)
        panel[self.geometry.box()] = hologram.transmittance(self.geometry)
        return panel

    def pupil_field(self, levels: Array) -> Array:
        """What leaves the first plane's box, in pixels whose squares add up to the share of one photon."""
        return self.screen(levels, 0) / np.float32(self.aperture.radius_px)

    def photons(self, levels: Array, windows: Sequence[Array], places: ArrayLike = ((0, 0, 0),)) -> Array:
        """(places, pixels), per incident photon from a source at each place. A window is (n, 2) pixels."""
        return self._diffraction.photons(levels, windows, np.asarray(places, dtype=float))

    def series(
        self,
        levels: Array,
        windows: Sequence[Array],
        exponents: Array,
        reach: Array,
        depths: ArrayLike = (0.0,),
        weights: ArrayLike = (1.0,),
        errors: SpotErrors | None = None,
    ) -> Array:
        """(..., pixels, M): the Chebyshev coefficients of `photons` in r / reach.

        They are summed over `depths` (d,) of modulation with `weights` (..., d).
        """
        # A source's sideways move is a tilt across the panel, in which the propagation separates.
        to_tilt = np.array(to_pupil(self.aperture.stretch, *np.eye(2)))
        tilts = np.append(np.abs(to_tilt) @ reach[:2], reach[2])
        series = self._diffraction.series(
            levels, windows, exponents, tilts, np.asarray(depths), np.atleast_2d(weights), errors
        )
        if any(self.aperture.stretch):
            series = laterally_mapped(
                series, exponents, to_tilt * reach[:2] / np.maximum(tilts[:2, None], 1e-12)
            )
        return series if np.ndim(weights) > 1 else series[0]

    def sampled_pupil(self, side: int) -> tuple[Array, Array, Array]:
        """u (side,) across the beam; there, the amplitudes of `Source.fields`, and `Source.phase_slopes`.

        The amplitudes (k, side, side) are without aberration, and their squares add up to 1.
        """
        u = np.linspace(-1, 1, side) * (side - 1) / (side - 2)
        x, y = np.meshgrid(u, u)
        aperture = replace(self.aperture, shift=(0.0, 0.0), edge_px=0.0)
        on_panel = to_pupil((-aperture.stretch[0], -aperture.stretch[1]), x, y)
        across, down = (ripple_basis(v.ravel(), len(aperture.ripples)) for v in on_panel)
        ripples = 1 + ((down @ aperture.ripples) * across).sum(axis=1).reshape(x.shape)
        fields = aperture.amplitude(*on_panel, pixel=u[1] - u[0]) * np.abs(ripples) * self.source.fields(x, y)
        return u, fields / np.linalg.norm(fields), self.source.phase_slopes(x, y)

    def quantum_fisher(self) -> Array:
        """(3, 3) for l, per photon: four times the covariance of the phase's slopes over the intensity.

        That is Yu and Prasad's (2018) result for any pupil. For dipoles it is an upper bound.
        """
        return self._quantum_fisher

    def orthogonal_modes(self, modes: tuple[Mode, ...]) -> tuple[Mode, ...]:
        """The same, made of Zernikes that are orthogonal on this pupil, so that dark spots are dark.

        A hologram multiplies the field once, so the weight is the amplitude.
        """
        if not self.aperture.shapes_modes:
            return modes
        # The same hologram must serve the calibration's source and any other.
        u, (amplitude,), _ = replace(self, source=Source()).sampled_pupil(96)
        return orthogonalised(modes, u, amplitude)

    @property
    def changes(self) -> tuple[Change, ...]:
        """Those that the parts declare. Behind one plane, a moved camera is a moved source."""
        found = list[Change]()
        for name, (part, parameter) in self._declared.items():
            if (drift := parameter.drift) is None or (name == "origin" and not self.walks):
                continue
            found += [
                Change(drift.status, Unknown(name, term, plane), size, drift.is_one_way)
                for plane in (range(1, len(self.planes)) if part == "planes" else [0])
                for term in parameter.terms
                for size in drift.sizes
                if term <= _LAST_DRIFTING_NOLL
            ]
        return tuple(found)

    def lossless(self) -> "LightPath":
        """The same objective, lens and camera behind one flawless reflection, at one wavelength."""
        return LightPath(
            replace(self.source, spectrum=0.0),
            replace(self.aperture, aberration={}),
            PhaseModulator(self.modulator.shape, curve=PhaseCurve.linear(8)),
            (Plane(self.planes[0].center),),
            self.camera,
        )

    @cached_property
    def _diffraction(self) -> SinglePlane | SeveralPlanes:
        """One plane has a transform of its own, as the general one is seven times slower."""
        return SeveralPlanes(self) if self.walks else SinglePlane(self)

    @cached_property
    def _quantum_fisher(self) -> Array:
        coarse, fine = (
            4 * np.cov(slopes.reshape(3, -1), aweights=(fields**2).sum(axis=0).ravel(), ddof=0)
            for _, fields, slopes in map(self.sampled_pupil, (130, 258))
        )
        # The samples' soft edges make an error in proportion to their size, which this cancels.
        return 2 * fine - coarse

    @cached_property
    def _blank(self) -> Array:
        if self.modulator.flatness is not None:
            return self.modulator.encode(self.modulator.flatness)
        return np.full(self.modulator.shape, self.modulator.encode(np.zeros(1))[0])

    @cached_property
    def _aberration(self) -> Array:
        return mode_on_grid(self.aperture.aberration, *self.geometry.axes())


def clear_path(geometry: Geometry, modulator: Modulator, source: Source | None = None) -> LightPath:
    """One reflection of a clear pupil."""
    source = source or Source()
    return LightPath(
        source,
        Aperture(geometry.pupil_radius_px, sine=source.sine),
        modulator,
        (Plane(geometry.pupil_center),),
        Camera(geometry.camera_shape, geometry.origin, geometry.matrix),
    )
