"""What the response step adds to the light path's model, and the field that the two give together."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from qsr_lab.arrays import Array
from qsr_lab.estimation.response import Response, with_depth
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.response import LEAST_FLICKER
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.series import exponents_for
from qsr_lab.optics.spot_optics import SpotOptics

FIRST_ABERRATION, LAST_ABERRATION = 4, 15
_DEPTHS = 0.18 * chebyshev.chebpts1(4)


@dataclass(frozen=True, eq=False)
class Shared:
    """The part that all spots share. Every field is an array, so that a fit can treat them alike."""

    pupil: Array
    """Row, column and radius of the beam, in SLM pixels."""
    crosstalk: Array
    """The panel's σ along rows and along columns, in pixels."""
    aberration: Array
    """Radians RMS of Noll 4 to 15, on top of the light path's."""
    apodization: Array
    """As in `LightPath`."""
    depth: Array
    """Noll 1 to 6 of the share by which the panel's phase exceeds its curve's."""
    spectrum: Array
    """(1,): the square of the relative bandwidth, beyond what was stated."""
    blur: Array
    """The xx, yy and xy covariance of any other smear of the image, in (λf/R)²."""
    halos: Array
    """As in `SpotOptics`."""
    place: Array
    """(x, y) at which the source lay on average, as the light path has it. The response's origin is there."""

    @classmethod
    def unchanged(cls, path: LightPath) -> "Shared":
        return cls(
            pupil=np.append(path.geometry.pupil_center, path.geometry.pupil_radius_px),
            crosstalk=np.array(path.crosstalk_px, dtype=float),
            aberration=np.zeros(LAST_ABERRATION - FIRST_ABERRATION + 1),
            apodization=np.array(path.apodization, dtype=float),
            depth=np.zeros(6),
            spectrum=np.zeros(1),
            blur=np.zeros(3),
            halos=np.zeros(2),
            place=np.zeros(2),
        )

    def applied_to(self, path: LightPath) -> LightPath:
        """With the parts that a light path can hold."""
        aberration = dict(path.aberration)
        for j, rms in enumerate(self.aberration.tolist(), FIRST_ABERRATION):
            aberration[j] = aberration.get(j, 0.0) + rms
        return replace(
            path,
            geometry=replace(
                path.geometry, pupil_center=self.pupil[:2], pupil_radius_px=float(self.pupil[2])
            ),
            crosstalk_px=tuple(self.crosstalk.tolist()),
            aberration=aberration,
            apodization=tuple(self.apodization.tolist()),
        )

    def optics(self, path: LightPath, layout: Layout, reach: Array, size: int | None = None) -> SpotOptics:
        """`path` is one that this has been applied to."""
        spectrum = path.relative_bandwidth**2 + self.spectrum.item()
        return SpotOptics(
            path.geometry,
            layout.spots.reshape(-1, 2),
            layout.offsets,
            reach,
            spectrum,
            self.blur,
            self.halos,
            size,
        )


@dataclass(frozen=True, eq=False)
class Correction:
    shared: Shared
    fields: Array
    """(spots, modes): the complex error of each spot's pupil field, in Noll's modes of one photon each."""
    pedestals: Array
    """(spots,): stray photons in each pixel, beyond those in the dark window."""
    gains: Array
    """(spots, n), for the pixels of `Layout.offsets`."""
    flicker: float
    """The RMS change of depth from frame to frame; 0 if there is none, or if the spots hardly show it."""


class Panel:
    """The spots' pupils at any depth of modulation, which may vary across the beam."""

    def __init__(self, path: LightPath, optics: SpotOptics) -> None:
        self._optics = optics
        self._paths = [path.changed("depth", depth) for depth in _DEPTHS.tolist()]
        # A first order keeps the phase of the middle level. Taking that out leaves little to interpolate.
        self._middle = path.curve.phases[path.curve.levels(np.zeros(1))[0]] - path.curve.phases[0]
        to_series = np.linalg.inv(polynomial.polyvander(_DEPTHS, len(_DEPTHS) - 1))
        self._to_series = (to_series * np.exp(-1j * self._middle * _DEPTHS)).astype(np.complex64)

    def series(self, levels: Array) -> Array:
        """(powers of the depth, spots, N, N)."""
        pupils = [self._optics.pupils(path.pupil_field(levels)) for path in self._paths]
        return np.tensordot(self._to_series, pupils, 1)

    def pupils(self, series: Array, depth_modes: Array, depths: Array) -> Array:
        """(depths, spots, N, N), with the phase of `Shared.depth` scaled by 1 + `depths`."""
        steady, flicker = self._optics.surface(depth_modes, 1), depths.astype(np.float32)[:, None, None, None]
        local = steady + flicker + steady * flicker
        pupils = series[-1] * local
        for term in series[-2:0:-1]:
            pupils += term
            pupils *= local
        # Where the range varies across the beam, flicker steers it. The steady part is in the aberration.
        return (pupils + series[0]) * np.exp(np.complex64(1j * self._middle) * steady * flicker)


def corrected_response(
    system: LightPath, levels: Array, layout: Layout, correction: Correction, reach: Array
) -> Response:
    """Photons in each of the layout's pixels, per photon that reaches the SLM.

    The dark window's light counts as background, so its response is zero.
    """
    shared = correction.shared
    path = shared.applied_to(system)
    optics = shared.optics(path, layout, reach)
    panel, exponents = Panel(path, optics), exponents_for(reach)
    # These nodes make a parabola that fits best over a Gaussian flicker.
    step = np.sqrt(3) * correction.flicker
    pupils = panel.pupils(panel.series(levels), shared.depth, np.array([0, -step, step]))
    pupils = (pupils + optics.in_modes(correction.fields)) * optics.wavefronts(np.append(shared.place, 0))

    def response(weights: Array, exponents: Array, pedestals: Array | float = 0.0) -> Response:
        coefficients = np.zeros((len(layout.pixels), len(exponents)), dtype=np.float32)
        series = coefficients[: layout.spot_index.size].reshape(*correction.gains.shape, -1)
        series[:] = optics.series(pupils[: len(weights)], weights, exponents, reach)
        series[..., ~exponents.any(axis=1)] += np.reshape(pedestals, (-1, 1, 1))
        series *= correction.gains[..., None].astype(np.float32)
        return Response(coefficients, exponents, reach)

    steady = response(np.ones(1), exponents, correction.pedestals)
    if correction.flicker < LEAST_FLICKER:
        return steady
    fewer = exponents_for(reach, spare=0.5)
    slope, bend = np.array([0, -1, 1]) / (2 * step), np.array([-2, 1, 1]) / (2 * step**2)
    return with_depth(steady, response(slope, fewer), response(bend, fewer))
