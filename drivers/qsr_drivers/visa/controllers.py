"""Opens stages, with one connection for all the axes of a controller."""

from qsr_drivers.stage import AxisStage
from qsr_drivers.visa.esp301 import Esp301Axis
from qsr_drivers.visa.gcs import GcsAxis
from qsr_drivers.visa.link import Link
from qsr_lab.bench.device_settings import StageSettings

STAGE_DRIVERS: dict[str, type[Esp301Axis | GcsAxis]] = {"esp301": Esp301Axis, "gcs": GcsAxis}
_REPLY_TIMEOUT_S = 2.0


class Controllers:
    def __init__(self) -> None:
        self._links: dict[str | None, Link] = {}

    def open_stage(self, settings: StageSettings, section: str) -> AxisStage:
        """Moves nothing, and leaves the motor as it is."""
        kind, address = STAGE_DRIVERS[settings.driver], settings.address
        dialect = kind.dialect(settings)
        if address not in self._links:
            timeout_s = min(_REPLY_TIMEOUT_S, settings.timeout_s)
            self._links[address] = Link(dialect, address, settings.backend, timeout_s, settings.options)
        return AxisStage(kind(self._links[address], settings), settings, section)

    def close(self) -> None:
        for link in self._links.values():
            link.close()
