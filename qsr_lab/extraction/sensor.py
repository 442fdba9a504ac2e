"""What turns a camera's numbers into photoelectrons."""

from dataclasses import dataclass, field

import numpy as np

from qsr_lab.arrays import Array


@dataclass(frozen=True, eq=False)
class Sensor:
    """A pixel collects a Poisson number n of electrons: light, dark current and clock-induced charge.

    An EMCCD's gain register turns them into a gamma variate of mean n and variance (F² - 1) n, where F is
    the excess noise factor (Hirsch et al., PLoS ONE 8, e53671, 2013). Gaussian read noise is added last.
    Electrons are counted before the register. The three maps are frame-sized, or one number for all pixels.
    """

    gain_adu_per_e: float
    offset_adu: Array | float
    """What a pixel without any electron reads."""
    read_noise_e: Array | float
    saturation_adu: float
    excess_noise_factor: float = 1.0
    glow_adu_per_ms: Array | float = 0.0
    """How far dark current and stray light lie above their median, which the estimator fits."""
    bad_pixels: Array = field(default_factory=lambda: np.empty((0, 2), dtype=int))
    """(n, 2): row and column."""
    nonlinearity: tuple[float, float] = (0.0, 0.0)
    """(a, b): a reading s ADU above the offset stands for s (1 + a s + b s²)."""
    clock_induced_e: float = 0.0
    """In each pixel and frame, whatever the exposure. It is part of the background that is fitted."""
    dark_e_per_ms: float = 0.0
    """The typical pixel's dark current and stray light, as calibration found them."""

    @property
    def has_gain_register(self) -> bool:
        return self.excess_noise_factor > 1

    @property
    def full_scale_e(self) -> float:
        return float(self.saturation_adu - np.median(self.offset_adu)) / self.gain_adu_per_e

    @property
    def rounding_variance_e2(self) -> float:
        """Rounding to whole ADU is noise too."""
        return 1 / (12 * self.gain_adu_per_e**2)

    def background_e(self, exposure_ms: float) -> float:
        """What a typical pixel collects in a frame without the source."""
        return self.clock_induced_e + self.dark_e_per_ms * exposure_ms

    def read_variance_e2(self, pixels: Array, exposure_ms: float) -> Array:
        """At pixels (n, 2): the noise that neither the light nor the fitted background accounts for.

        That is read noise, rounding, and the shot noise of the glow that extraction subtracts.
        """
        glow_e = np.maximum(at_pixels(self.glow_adu_per_ms, pixels), 0) * exposure_ms / self.gain_adu_per_e
        read_variance = at_pixels(self.read_noise_e, pixels) ** 2 + self.rounding_variance_e2
        return read_variance + self.excess_noise_factor**2 * glow_e

    def is_bad(self, pixels: Array) -> Array:
        return np.isin(pixels @ [1 << 20, 1], self.bad_pixels @ [1 << 20, 1])


def at_pixels(values: Array | float, pixels: Array) -> Array:
    """One of a `Sensor`'s maps at pixels (n, 2)."""
    if np.ndim(values) == 0:
        return np.full(len(pixels), values, dtype=float)
    return np.asarray(values)[pixels[:, 0], pixels[:, 1]].astype(float)
