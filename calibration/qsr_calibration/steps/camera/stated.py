"""Compares the camera's constants in the bench file with those measured."""

import numpy as np

from qsr_calibration.steps.camera.photon_transfer import PhotonTransfer
from qsr_lab.bench.device_settings import CameraSettings
from qsr_lab.errors import CalibrationError


def refuse_unshifted(
    stated: CameraSettings, step_adu: int, offset_adu: float, saturation_adu: float, gain: float | None
) -> None:
    """A datasheet's ADU are not those of readings whose bits have been shifted to the top of 16."""
    measured = {"offset_adu": offset_adu, "saturation_adu": saturation_adu, "gain_adu_per_e": gain}
    unshifted = [
        key
        for key, value in measured.items()
        if value and (given := getattr(stated, key)) and 0.7 < given * step_adu / value < 1.4
    ]
    if step_adu > 1 and unshifted:
        raise CalibrationError(
            f"Every reading is a multiple of {step_adu}: the camera's bits are shifted up, and [camera] "
            f"states {' and '.join(unshifted)} for unshifted ones. Multiply by {step_adu}, or remove it."
        )


def offset_warnings(stated_adu: float | None, measured_adu: float, noise_adu: float) -> list[str]:
    if stated_adu is None or abs(stated_adu - measured_adu) < 1 + 3 * noise_adu:
        return []
    return [
        f"The stated offset is used, but dark frames read {measured_adu:.1f} ADU, so σ would be wrong. "
        "Correct offset_adu in [camera], or remove it."
    ]


def gain_warnings(
    stated: float | None, transfer: PhotonTransfer | None, excess_noise_factor: float
) -> list[str]:
    if transfer is None:
        return []
    error, measured = transfer.relative_error, transfer.gain_adu_per_e / excess_noise_factor**2
    if stated is None:
        return [f"The gain is uncertain by {error:.0%}, and σ by half of that."] * (error > 0.05)
    if abs(np.log(measured / stated)) > 0.15 + 3 * error:
        return [
            f"The stated gain is used, but the noise shows {measured:.3g} ADU/e-, so σ would be wrong. "
            "Correct gain_adu_per_e or excess_noise_factor in [camera], or remove the gain."
        ]
    return []
