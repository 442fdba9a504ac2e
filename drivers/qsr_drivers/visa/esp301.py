"""One axis of a Newport ESP301 motion controller."""

import math

from pyvisa.constants import ControlFlow

from qsr_drivers.visa.link import Dialect, Link
from qsr_lab.bench.device_settings import StageSettings
from qsr_lab.errors import DeviceError, InputError

_MM_PER_UNIT = {2: 1.0, 3: 1e-3}
# An axis's error codes are its number times 100, plus these.
_AXIS_ERRORS = {
    3: "following error too large",
    4: "positive limit switch",
    5: "negative limit switch",
    6: "positive software limit",
    7: "negative software limit",
    8: "no stage connected",
    13: "motor not enabled",
}


class Esp301Axis:
    travel_mm = (-math.inf, math.inf)
    """The controller enforces its own limits, as errors."""

    @staticmethod
    def dialect(settings: StageSettings) -> Dialect:
        if str(settings.axis) not in ("1", "2", "3"):
            raise InputError(f"An ESP301 has no axis {settings.axis!r}. Set axis to 1, 2 or 3.")
        serial = {"baud_rate": 921600, "flow_control": ControlFlow.rts_cts}
        return Dialect("ESP301", "\r", f"{settings.axis}SN?", serial)

    def __init__(self, link: Link, settings: StageSettings) -> None:
        self._link, self._axis = link, settings.axis
        unit = link.query_number(f"{self._axis}SN?")
        if unit not in _MM_PER_UNIT:
            raise DeviceError(
                f"Axis {self._axis} of the {link.name} is not in mm or µm (its unit code is {unit:g}). "
                "Set it to mm on the controller."
            )
        self._mm = _MM_PER_UNIT[int(unit)]

    def position_mm(self) -> float:
        return self._link.query_number(f"{self._axis}TP?") * self._mm

    def begin_move(self, position_mm: float) -> None:
        self._link.write(f"{self._axis}MO")
        self._link.write(f"{self._axis}PA{position_mm / self._mm:.9f}")

    def has_arrived(self) -> bool:
        return self._link.query_number(f"{self._axis}MD?") == 1

    def stop(self) -> None:
        self._link.write(f"{self._axis}ST")

    def next_error(self) -> str | None:
        code = self._link.query_number("TE?")
        meaning = _AXIS_ERRORS.get(int(code) % 100) if 100 <= code < 400 else None
        return f"error {code:g} ({meaning or 'see its manual'})" if code else None
