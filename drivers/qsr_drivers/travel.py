"""The travel limits of the bench file hold for every stage, whoever wrote its driver."""

import warnings

from qsr_lab.devices.protocols import Stage
from qsr_lab.errors import DeviceError, QsrWarning


def check_travel(position_mm: float, limits_mm: tuple[float, float], section: str) -> None:
    low, high = limits_mm
    if not low <= position_mm <= high:
        raise DeviceError(
            f"{position_mm:g} mm is outside the limits of [{section}], {low:g} to {high:g} mm. "
            "Ask for a shorter move, or widen limits_mm if the stage has room."
        )


def warn_of_motion(section: str, error: DeviceError) -> None:
    warnings.warn(
        f"[{section}] may still be moving: stop it at its controller. {error}", QsrWarning, stacklevel=2
    )


class LimitedStage:
    """A user's own stage, kept within its limits, and stopped on any error if it has a `stop()`."""

    def __init__(self, stage: Stage, limits_mm: tuple[float, float], section: str) -> None:
        self._stage, self.limits_mm, self._section = stage, limits_mm, section
        self._is_moving = False

    def position_mm(self) -> float:
        return self._stage.position_mm()

    def move_to(self, position_mm: float) -> None:
        check_travel(position_mm, self.limits_mm, self._section)
        self._is_moving = True
        try:
            self._stage.move_to(position_mm)
        except BaseException:
            self.halt()
            raise
        self._is_moving = False

    def halt(self) -> None:
        if self._is_moving and callable(stop := getattr(self._stage, "stop", None)):
            try:
                stop()
            except DeviceError as error:
                warn_of_motion(self._section, error)
        self._is_moving = False

    def close(self) -> None:
        self.halt()
        self._stage.close()
