"""What turns a camera's numbers into photoelectrons."""

from dataclasses import dataclass, field

import numpy as np

from qsr_lab.arrays import Array


@dataclass(frozen=True, eq=False)
class Sensor:
    """The three maps are frame-sized, or one number for all pixels."""

    gain_adu_per_e: float
    offset_adu: Array | float
    read_noise_e: Array | float
    saturation_adu: float
    excess_noise_factor: float = 1.0
    glow_adu_per_ms: Array | float = 0.0
    """How far dark current and stray light lie above their median, which the estimator fits."""
    bad_pixels: Array = field(default_factory=lambda: np.empty((0, 2), dtype=int))
    """(n, 2): row and column."""
    nonlinearity: tuple[float, float] = (0.0, 0.0)
    """(a, b): a reading s ADU above the offset stands for s (1 + a s + b s²)."""

    @property
    def full_scale_e(self) -> float:
        return float(self.saturation_adu - np.median(self.offset_adu)) / self.gain_adu_per_e

    @property
    def rounding_variance_e2(self) -> float:
        """Rounding to whole ADU is noise too."""
        return 1 / (12 * self.gain_adu_per_e**2)

    def is_bad(self, pixels: Array) -> Array:
        return np.isin(pixels @ [1 << 20, 1], self.bad_pixels @ [1 << 20, 1])


def at_pixels(values: Array | float, pixels: Array) -> Array:
    """One of a `Sensor`'s maps at pixels (n, 2)."""
    if np.ndim(values) == 0:
        return np.full(len(pixels), values, dtype=float)
    return np.asarray(values)[pixels[:, 0], pixels[:, 1]].astype(float)
