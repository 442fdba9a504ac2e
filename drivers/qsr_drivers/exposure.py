"""Sets an exposure on a camera that may round it, ignore it or refuse it."""

import math
from contextlib import suppress

from qsr_lab.devices.protocols import Camera
from qsr_lab.errors import DeviceError

_CLOSE_ENOUGH = 0.02
_STEPS_DOWN = (0.99, 0.95, 0.8, 0.5, 0.25)


def set_nearest_exposure(camera: Camera, exposure_ms: float, max_exposure_ms: float | None) -> None:
    limit_ms = max_exposure_ms or math.inf
    _approach(camera, min(exposure_ms, limit_ms))
    for share in _STEPS_DOWN:
        if _is_within(camera, limit_ms):
            return
        _approach(camera, share * limit_ms)
    if not _is_within(camera, limit_ms):
        raise DeviceError(
            f"The camera stays at {camera.exposure_ms:g} ms, above max_exposure_ms = {limit_ms:g}. "
            "Turn automatic exposure off, or raise the maximum if the sensor can take it."
        )


def _is_within(camera: Camera, limit_ms: float) -> bool:
    # A device that keeps its exposure in single precision returns the limit a hair too long.
    return camera.exposure_ms <= limit_ms * (1 + 1e-6)


def _approach(camera: Camera, wanted_ms: float) -> None:
    """If the request leaves the camera where it was, bisects for the nearest exposure that it takes."""
    try:
        taken_ms, refused_ms = camera.exposure_ms, wanted_ms
    except DeviceError:
        # A user's camera may know no exposure until it has been given one.
        camera.set_exposure(wanted_ms)
        return
    if _moves(camera, wanted_ms):
        return
    while min(taken_ms, refused_ms) > 0 and not math.isclose(taken_ms, refused_ms, rel_tol=_CLOSE_ENOUGH):
        between_ms = math.sqrt(taken_ms * refused_ms)
        if _moves(camera, between_ms):
            taken_ms = between_ms
        else:
            refused_ms = between_ms
    # A camera that refuses even this has failed, and its error is passed on.
    camera.set_exposure(taken_ms if taken_ms > 0 else wanted_ms)


def _moves(camera: Camera, exposure_ms: float) -> bool:
    before_ms = camera.exposure_ms
    with suppress(DeviceError):
        camera.set_exposure(exposure_ms)
    return camera.exposure_ms != before_ms
