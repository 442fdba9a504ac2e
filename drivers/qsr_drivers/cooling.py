"""A cooled sensor's dark current and EM gain follow its temperature, so that has to settle first."""

import time
import warnings

from qsr_lab.devices.protocols import Camera
from qsr_lab.errors import QsrWarning

# Some adapters report whole degrees.
_TOLERANCE_C = 1.5
_POLL_S = 1.0
_REPORT_S = 20.0


def await_temperature(camera: Camera, wait_s: float) -> None:
    """Waits up to `wait_s` on a camera whose `temperature_c()` gives the sensor's and its set point."""
    started, next_report_s = time.perf_counter(), 0.0
    while unsettled := _unsettled(camera):
        waited_s = time.perf_counter() - started
        if waited_s >= wait_s:
            _warn(
                f"{unsettled}, so its dark level and gain may drift. Check its cooler and fan, or "
                f"{'raise' if wait_s else 'set'} cooling_wait_s in [camera] to wait for it."
            )
            return
        if waited_s >= next_report_s:
            _warn(f"{unsettled}. Waiting up to {wait_s - waited_s:.0f} s more.")
            next_report_s += _REPORT_S
        time.sleep(min(_POLL_S, wait_s - waited_s))


def temperatures_c(camera: Camera) -> tuple[float, float] | None:
    report = getattr(camera, "temperature_c", None)
    return report() if callable(report) else None


def _unsettled(camera: Camera) -> str | None:
    found = temperatures_c(camera)
    if found is None or abs(found[0] - found[1]) <= _TOLERANCE_C:
        return None
    return f"The camera's sensor is at {found[0]:.1f} °C and its set point is {found[1]:g} °C"


def _warn(message: str) -> None:
    warnings.warn(message, QsrWarning, stacklevel=3)
