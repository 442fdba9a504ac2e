"""The travel limits of the bench file hold for every stage, whoever wrote its driver."""

from qsr_lab.devices.protocols import Stage
from qsr_lab.errors import DeviceError


def check_travel(position_mm: float, limits_mm: tuple[float, float], section: str) -> None:
    low, high = limits_mm
    if not low <= position_mm <= high:
        raise DeviceError(
            f"{position_mm:g} mm is outside the limits of [{section}], {low:g} to {high:g} mm. "
            "Ask for a shorter move, or widen limits_mm if the stage has room."
        )


class LimitedStage:
    """A user's own stage, kept within its limits."""

    def __init__(self, stage: Stage, limits_mm: tuple[float, float], section: str) -> None:
        self._stage, self.limits_mm, self._section = stage, limits_mm, section

    def position_mm(self) -> float:
        return self._stage.position_mm()

    def move_to(self, position_mm: float) -> None:
        check_travel(position_mm, self.limits_mm, self._section)
        self._stage.move_to(position_mm)

    def close(self) -> None:
        self._stage.close()
