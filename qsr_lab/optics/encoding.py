"""Between grey levels and what they do to the light."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsr_lab.arrays import Array


def level_dtype(levels: int) -> type[np.unsignedinteger]:
    return np.uint8 if levels <= 256 else np.uint16


@dataclass(frozen=True, eq=False)
class PhaseCurve:
    phases: Array
    """Radians at each grey level, never falling."""

    @classmethod
    def linear(cls, bits: int, level_2pi: float | None = None) -> "PhaseCurve":
        return cls(2 * np.pi * np.arange(2**bits) / (level_2pi or 2**bits))

    @property
    def span(self) -> float:
        return float(self.phases[-1] - self.phases[0])

    def level_at(self, phase: float) -> float:
        """The grey level whose phase is this far above level 0's; NaN if the panel does not reach it."""
        return float(
            np.interp(phase, self.phases - self.phases[0], np.arange(len(self.phases)), right=np.nan)
        )

    def levels(self, phase: Array) -> Array:
        """The nearest level to each phase, modulo 2π and up to a constant."""
        size = len(self._table)
        scaled = phase * (size / (2 * np.pi))
        steps = np.rint(scaled, out=scaled).astype(np.intp)
        steps &= size - 1
        return self._table.take(steps, mode="clip")

    @cached_property
    def _table(self) -> Array:
        # Zero phase sits mid-range, so a hologram that stays within ±π never wraps.
        middle = self.phases[np.searchsorted(self.phases - self.phases[0], min(self.span / 2, np.pi) - 1e-9)]
        wanted = middle + 2 * np.pi * np.fft.fftfreq(16 * len(self.phases))
        borders = (self.phases[1:] + self.phases[:-1]) / 2
        return np.searchsorted(borders, wanted).astype(level_dtype(len(self.phases)))


def plate_levels(transmittance: Array, bits: int) -> Array:
    """The paper's plate: mid-grey is opaque, white is clear, and black is clear with a π step."""
    middle = 2 ** (bits - 1)
    return np.rint(middle + (middle - 1) * transmittance).astype(level_dtype(2**bits))


def plate_transmittances(bits: int) -> Array:
    """The amplitude that each level of a plate passes."""
    middle = 2 ** (bits - 1)
    return np.clip((np.arange(2**bits) - middle) / (middle - 1), -1, 1)
