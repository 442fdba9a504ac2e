"""Whether the calibration source is one point of one colour, from how it blurs a corrected spot."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import calibration_bandwidth_nm
from qsr_lab.errors import CalibrationError

_DOUBTFUL_WIDTH, _USELESS_WIDTH = 0.03, 0.05
"""In λ/NA."""
_CLEAR_CARRIER = 8.0
_UNSTATED_SHARE = 0.009
"""Of the wavelength: the bandwidth beyond the stated one that shows clearly above the noise."""


def source_size(carrier: Array, blur: Array, blur_across: Array) -> tuple[float, float]:
    """The lateral l of the pair that the source looks like, and its spectrum's width over the wavelength.

    The blurs are covariances (x, y), on this carrier and on one at right angles. A spectrum smears a spot
    along its carrier, while the source's own shape is the same on both. A round blur is no pair: the
    camera's own pixels may cause it, and it is the same in a run.
    """
    length = np.linalg.norm(carrier)
    turn = np.array([carrier, [-carrier[1], carrier[0]]]) / length
    first, second = (turn @ each @ turn.T for each in (blur, blur_across))
    mixed = (first[0, 1] + second[0, 1]) / 2
    variance = np.hypot(second[0, 0] - first[1, 1], 2 * mixed)
    smear = (first[0, 0] - second[0, 0] + second[1, 1] - first[1, 1]) / 2
    return float(np.sqrt(variance)), float(np.sqrt(12 * max(smear, 0)) / length)


def judge_source(bench: Bench, width: float, relative_bandwidth: float, carrier: Array) -> list[str]:
    """Warnings. Raises if the source is so wide that it must be a pair, or as bad as one."""
    finding = (
        f"The source looks like a pair with a lateral l of {width:.2g} or more, which would bias every "
        "estimate. Turn the second source off. If only one is on, use a smaller one, or stop the bench "
        "from vibrating."
    )
    # On a small sensor the carrier is short, and the other orders' tails blur the measurement.
    allowance = max(1.0, _CLEAR_CARRIER / float(np.linalg.norm(carrier)))
    if width > allowance * _USELESS_WIDTH:
        raise CalibrationError(finding)
    warnings, wavelength_nm = [finding] * (width > allowance * _DOUBTFUL_WIDTH), bench.optics.wavelength_nm
    stated = calibration_bandwidth_nm(bench) / wavelength_nm
    # A Gaussian spectrum smears as a flat one half as wide again as its width at half maximum.
    if relative_bandwidth > np.hypot(1.6 * stated, allowance**2 * _UNSTATED_SHARE):
        warnings.append(
            f"The source's spectrum looks about {relative_bandwidth * wavelength_nm:.0f} nm wide, not "
            f"{stated * wavelength_nm:g} nm. State bandwidth_nm in [optics], or filter the light."
        )
    return warnings
