"""The settings in force on a camera that decide its signal and noise, whoever set them."""

import math
from collections.abc import Mapping

from qsr_lab.devices.protocols import Camera


def camera_settings(camera: Camera) -> dict[str, str]:
    """The bit depth, and whatever the camera's optional `signal_settings()` returns. Not while streaming.

    The exposure is not among them. Values are text, so that they come back from a file unchanged.
    """
    report = getattr(camera, "signal_settings", dict)
    settings = {"bit_depth": camera.bit_depth, **report()}
    return {str(name): str(value) for name, value in settings.items()}


def changed_settings(then: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Like "Gain was 1 and is 4". A setting that only one side reports cannot be compared."""
    return [
        f"{name} was {old} and is {now[name]}"
        for name, old in then.items()
        if name in now and not is_same_value(old, now[name])
    ]


def is_same_value(first: object, second: object, tolerance: float = 1e-4) -> bool:
    """Devices spell one number in several ways, like 4 and 4.0000."""
    try:
        return str(first) == str(second) or math.isclose(
            float(str(first)), float(str(second)), rel_tol=tolerance
        )
    except ValueError:
        return False
