"""Aperture functions P(u). Lengths are in pupil radii, and the scale of P does not matter."""

from dataclasses import dataclass
from math import hypot, inf, isfinite, radians
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.optics.parts.source import Source, aplanatic_amplitude


@dataclass(frozen=True)
class Clear:
    """The evenly lit unit disc."""

    edges: ClassVar[tuple[float, ...]] = (0.0, 1.0)
    """Radii between which the amplitude is smooth. Every aperture has 1 among them."""
    detail: ClassVar[int] = 0
    """The radial nodes that the amplitude itself needs."""

    def amplitude(self, x: Array, y: Array) -> Array:
        return 1.0 * (x**2 + y**2 < 1)


@dataclass(frozen=True)
class Annular:
    """The unit disc without its centre, which is dark out to the radius `obscuration`."""

    obscuration: float
    detail: ClassVar[int] = 0

    def __post_init__(self) -> None:
        if not 0 <= self.obscuration <= 0.999:
            raise InputError(
                f"The obscuration is {self.obscuration:g}. Give inner over outer radius, from 0 to 0.999."
            )

    @property
    def edges(self) -> tuple[float, ...]:
        return tuple(sorted({0.0, self.obscuration, 1.0}))

    def amplitude(self, x: Array, y: Array) -> Array:
        radius = np.hypot(x, y)
        return 1.0 * ((radius >= self.obscuration) & (radius < 1))


@dataclass(frozen=True)
class Gaussian:
    """The amplitude exp(-u²/waist²): `waist` is the 1/e² radius of the intensity.

    It ends at the rim of the pupil unless `clipped` is false, which gives the Gaussian PSF.
    """

    waist: float
    clipped: bool = True
    detail: ClassVar[int] = 32

    def __post_init__(self) -> None:
        if not 0.01 <= self.waist <= 100:
            raise InputError(f"The waist is {self.waist:g}. Give it in pupil radii, from 0.01 to 100.")

    @property
    def edges(self) -> tuple[float, ...]:
        reach = 6 * self.waist  # The amplitude there is below rounding error.
        return tuple(sorted({0.0, 1.0, min(reach, 1.0) if self.clipped else reach}))

    def amplitude(self, x: Array, y: Array) -> Array:
        squared = x**2 + y**2
        return np.exp(-squared / self.waist**2) * (squared < (1 if self.clipped else inf))


class Sampled:
    """An image of the amplitude (not the intensity), real or complex, constant within each pixel.

    x grows with the column and y with the row. The pupil is centred on the image, and its radius is
    `radius_px`, or else half the shorter side. Light outside that radius counts too.
    """

    detail: ClassVar[int] = 192

    def __init__(self, image: ArrayLike, radius_px: float | None = None) -> None:
        self.image = _checked_image(image)
        self.radius_px = min(self.image.shape) / 2 if radius_px is None else radius_px
        if not 0.5 <= self.radius_px <= 10 * max(self.image.shape):
            raise InputError(
                f"A pupil radius of {self.radius_px:g} pixels does not suit an image of {self.image.shape}. "
                "Give the radius in that image's pixels."
            )
        corner = hypot(*self.image.shape) / 2 / self.radius_px
        self.edges = tuple(sorted({0.0, 1.0, corner}))

    def amplitude(self, x: Array, y: Array) -> Array:
        rows, columns = self.image.shape
        row = np.floor(y * self.radius_px + rows / 2).astype(int)
        column = np.floor(x * self.radius_px + columns / 2).astype(int)
        inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        return self.image[row * inside, column * inside] * inside


CLEAR = Clear()


@dataclass(frozen=True)
class Objective:
    """A round `aperture` behind an objective of high NA, with exact defocus and the sine condition.

    `sine` is NA/n. An "isotropic" `emitter` is a freely turning dipole, seen through a polariser whose axis
    is `polarisation_deg` from x. Its QFI is an upper limit, which no measurement need reach.
    """

    sine: float
    aperture: Clear | Annular | Gaussian = CLEAR
    emitter: Literal["scalar", "isotropic"] = "scalar"
    polarisation_deg: float = 0.0
    detail: ClassVar[int] = 48

    def __post_init__(self) -> None:
        if not 0 <= self.sine < 1:
            raise InputError(
                f"NA/n is {self.sine:g}, and must be from 0 to below 1. State the refractive index."
            )
        if isinstance(self.aperture, Sampled) or max(self.aperture.edges) > 1:
            raise InputError(
                "An objective's pupil is round and has a rim. Use a clear, annular or clipped one."
            )
        if self.emitter not in ("scalar", "isotropic") or not isfinite(self.polarisation_deg):
            raise InputError('The emitter is "scalar" or "isotropic", and the polariser\'s angle a number.')

    @property
    def edges(self) -> tuple[float, ...]:
        return self.aperture.edges

    def amplitude(self, x: Array, y: Array) -> Array:
        return self.aperture.amplitude(x, y) * aplanatic_amplitude(self.sine, x**2 + y**2)


Aperture = Clear | Annular | Gaussian | Sampled | Objective


def pupil_fields(aperture: Aperture, x: Array, y: Array) -> Array:
    """(k, ...): the mutually incoherent fields of one source at the origin."""
    return aperture.amplitude(x, y) * _source(aperture).fields(x, y)


def phase_gradient(aperture: Aperture, x: Array, y: Array) -> Array:
    """(3, ...): ∂Ψ/∂l, for a pupil phase that is Ψ = 2π l⊥·u + π lz u² at low NA."""
    return -_source(aperture).phase_slopes(x, y)


def _source(aperture: Aperture) -> Source:
    if not isinstance(aperture, Objective):
        return Source()
    return Source(
        sine=aperture.sine, emitter=aperture.emitter, polarisation_rad=radians(aperture.polarisation_deg)
    )


def _checked_image(image: ArrayLike) -> Array:
    values = np.asarray(image)
    if values.ndim != 2 or values.dtype.kind not in "biufc" or not 0 < values.size <= 4096**2:
        raise InputError(
            f"The aperture has the shape {values.shape} and the type {values.dtype}. "
            "Give a 2D array of amplitudes, of at most 4096 × 4096 pixels."
        )
    values = values.astype(complex if values.dtype.kind == "c" else float)
    if not np.isfinite(values).all():
        raise InputError("The aperture has values that are not finite. Use 0 where there is no light.")
    if not values.any():
        raise InputError("The aperture is 0 everywhere. Give one that passes some light.")
    values /= np.abs(values).max()
    values.flags.writeable = False
    return values
