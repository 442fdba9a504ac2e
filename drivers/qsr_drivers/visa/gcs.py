"""One axis of a PI controller that speaks GCS 2."""

from qsr_drivers.visa.link import Dialect, Link
from qsr_lab.bench.device_settings import StageSettings

_ERRORS: dict[float, str] = {
    5: "the axis is not referenced, or its servo is off",
    7: "position out of limits",
    10: "stopped by a command",
    15: "no such axis",
}


class GcsAxis:
    @staticmethod
    def dialect(settings: StageSettings) -> Dialect:
        return Dialect("PI controller", "\n", f"TMX? {settings.axis}", {"baud_rate": 115200})

    def __init__(self, link: Link, settings: StageSettings) -> None:
        self._link, self._axis = link, settings.axis
        self._mm = 1e-3 if settings.gcs_unit == "um" else 1.0
        self.travel_mm = (self._ask("TMN?") * self._mm, self._ask("TMX?") * self._mm)

    def position_mm(self) -> float:
        return self._ask("POS?") * self._mm

    def begin_move(self, position_mm: float) -> None:
        self._link.write(f"SVO {self._axis} 1")
        self._link.write(f"MOV {self._axis} {position_mm / self._mm:.9f}")

    def has_arrived(self) -> bool:
        return self._ask("ONT?") == 1

    def stop(self) -> None:
        self._link.write("STP")

    def next_error(self) -> str | None:
        code = self._link.query_number("ERR?")
        return f"error {code:g} ({_ERRORS.get(code, 'see its manual')})" if code else None

    def _ask(self, query: str) -> float:
        return self._link.query_number(f"{query} {self._axis}", prefix=f"{self._axis}=")
