"""What an EMCCD's dark frames tell of its gain register, clock-induced charge and read noise."""

from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array

EMCCD_EXCESS_NOISE_FACTOR = 2**0.5
_LEAST_EVENTS = 200
_MOST_CHARGE_E = 0.1


@dataclass(frozen=True)
class RegisterDark:
    charge_e: float
    """The mean number of electrons that enter the register, in each pixel and frame."""
    read_variance_adu2: float


def shows_register(deviations_adu: Array, variance_slope_adu: float) -> bool:
    """Whether single electrons come out with the exponential spread of a gain register.

    Their mean is then half the slope of variance against signal. `deviations_adu` are dark readings, of any
    shape, less each pixel's offset.
    """
    low, middle = np.percentile(deviations_adu, [16, 50])
    threshold = 5 * max(middle - low, 0.5)
    upper = deviations_adu[deviations_adu > middle + threshold]
    lower = deviations_adu[deviations_adu < middle - threshold]
    # A noisy amplifier errs as often downwards.
    if len(upper) < max(_LEAST_EVENTS, 5 * len(lower)):
        return False
    mean_adu = np.diff(np.percentile(upper, [50, 90]))[0] / np.log(5)
    if not 0.38 < mean_adu / variance_slope_adu < 0.65:
        return False
    # Poisson's own tail is as steep, but only where electrons are common.
    return bool(np.log(len(upper) / deviations_adu.size) + threshold / mean_adu < np.log(_MOST_CHARGE_E))


def register_dark(deviations_adu: Array, gain_adu_per_e: float, excess_noise_factor: float) -> RegisterDark:
    """From the Laplace transform of dark readings x, which cosmic rays hardly change.

    With λ electrons on average, a gain g, v = F² - 1 and the read variance σ², the law in `Sensor` gives
    ln E exp(-t x) = -t offset + t² σ² / 2 + λ ((1 + v g t)^(-1/v) - 1). Three values of t determine it.
    """
    readings, v = deviations_adu.ravel().astype(float), excess_noise_factor**2 - 1
    low, middle = np.percentile(readings[::7], [16, 50])
    t = np.array([0.3, 1, 3]) / max(gain_adu_per_e, 3 * (middle - low))
    transform = [np.log(np.mean(np.exp(-each * readings))) for each in t]
    terms = np.column_stack([-t, t**2 / 2, (1 + v * gain_adu_per_e * t) ** (-1 / v) - 1])
    _, variance, charge_e = np.linalg.solve(terms, transform)
    if charge_e < 0:
        return RegisterDark(0.0, float(np.var(readings)))
    return RegisterDark(float(charge_e), max(float(variance), 1 / 12))
