"""What the panel's grey levels do to the light."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, Self

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from qsr_lab.arrays import Array, Shape
from qsr_lab.optics.encoding import PhaseCurve, plate_levels, plate_transmittances
from qsr_lab.optics.parts.parameters import Drift, Parameter, Part
from qsr_lab.optics.waves import phasor


@dataclass(frozen=True, eq=False)
class Modulator(Part, ABC):
    """A new kind needs only `encode` and `transmittance`."""

    sets_phase: ClassVar[bool] = False
    """Whether `encode` takes a phase in radians. Otherwise it takes a real transmittance from -1 to 1."""

    shape: Shape
    unmodulated: complex = 0j
    """The field that ignores the levels, relative to the field that obeys them."""
    flicker: float = 0.0
    """The RMS change of the depth of modulation from frame to frame, as a share of it."""
    flatness: Array | None = None
    """Panel-sized radians that cancel the panel's own unevenness."""

    @abstractmethod
    def encode(self, wanted: Array) -> Array:
        """The levels that come nearest."""

    @abstractmethod
    def transmittance(self, levels: Array, depth: Array | float = 0.0) -> Array:
        """The complex factor on the field. `depth` is its modulation's relative excess, if it can vary."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Plate(Modulator):
    """The paper's: it sets the amplitude and its sign."""

    bits: int = 8

    def encode(self, wanted: Array) -> Array:
        return plate_levels(wanted, self.bits)

    def transmittance(self, levels: Array, depth: Array | float = 0.0) -> Array:
        return plate_transmittances(self.bits).astype(np.complex64)[levels]


@dataclass(frozen=True, eq=False, kw_only=True)
class PhaseModulator(Modulator):
    """A liquid-crystal panel."""

    sets_phase = True

    curve: PhaseCurve
    crosstalk_px: tuple[float, float] = (0.0, 0.0)
    """The Gaussian σ by which the panel blurs its phase, along rows and along columns."""
    depth: float = 0.0
    """The panel's phase is 1 + `depth` times the curve's."""

    parameters = (
        Parameter("depth", "share of the phase", 0.05, drift=Drift("slm_changed", (0.02,))),
        Parameter("crosstalk", "px²", 0.3, range(2), prior=0.15, step=0.01),
        Parameter("curve", "rad", 0.05, range(1, 8)),
    )

    def encode(self, wanted: Array) -> Array:
        return self.curve.levels(wanted)

    def transmittance(self, levels: Array, depth: Array | float = 0.0) -> Array:
        return phasor(self.retardance(levels) * np.asarray(1 + depth, dtype=np.float32))

    def retardance(self, levels: Array) -> Array:
        """In radians above level 0's."""
        phase = (
            ((1 + self.depth) * (self.curve.phases - self.curve.phases[0])).astype(np.float32).take(levels)
        )
        return gaussian_filter(phase, self.crosstalk_px, mode="nearest") if any(self.crosstalk_px) else phase

    def curve_error(self, term: int) -> Array:
        """At each level, for one radian of the parameter "curve"."""
        return np.sin(term * np.pi * (self.curve.phases - self.curve.phases[0]) / self.curve.span)

    def moved(self, name: str, term: int, amount: float, radius_px: float) -> Self:
        if name == "curve":
            phases = self.curve.phases + amount * self.curve_error(term)
            return replace(self, curve=PhaseCurve(np.maximum.accumulate(phases)))
        if name == "crosstalk":
            sigmas, variances = _sampled_gaussians()
            moved = np.interp(self.crosstalk_px, sigmas, variances) + amount * np.eye(2)[1 - term]
            return replace(self, crosstalk_px=tuple(np.interp(moved, variances, sigmas, left=0).tolist()))
        return super().moved(name, term, amount, radius_px)


@cache
def _sampled_gaussians() -> tuple[Array, Array]:
    """Each σ and its variance. Crosstalk acts in proportion to that, which for a narrow one is not σ²."""
    sigmas, offsets = np.linspace(0.2, 3, 141), np.arange(-20, 21)
    return sigmas, np.array([gaussian_filter1d(1.0 * (offsets == 0), sigma) @ offsets**2 for sigma in sigmas])
