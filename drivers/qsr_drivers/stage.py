"""Moves one axis of a motion controller, and stops it if anything goes wrong."""

import time
from typing import Protocol

from qsr_drivers.travel import check_travel, warn_of_motion
from qsr_lab.bench.device_settings import StageSettings
from qsr_lab.errors import DeviceError

_POLL_S = 0.01
_ERROR_QUEUE_LENGTH = 10


class Axis(Protocol):
    travel_mm: tuple[float, float]

    def position_mm(self) -> float: ...

    def begin_move(self, position_mm: float) -> None: ...

    def has_arrived(self) -> bool: ...

    def stop(self) -> None: ...

    def next_error(self) -> str | None:
        """Takes the oldest error off the controller's queue."""


class AxisStage:
    def __init__(self, axis: Axis, settings: StageSettings, section: str) -> None:
        self._axis, self._settings, self._section = axis, settings, section
        (low, high), (first, last) = settings.limits_mm, axis.travel_mm
        if high < first or low > last:
            raise DeviceError(
                f"limits_mm in [{section}] lie outside the stage's travel of {first:g} to {last:g} mm. "
                "Correct them."
            )
        self.limits_mm = (max(low, first), min(high, last))
        self._is_moving = False

    def position_mm(self) -> float:
        return self._axis.position_mm()

    def move_to(self, position_mm: float) -> None:
        check_travel(position_mm, self.limits_mm, self._section)
        self._is_moving = True
        try:
            self._forget_errors()
            self._axis.begin_move(position_mm)
            self._wait(position_mm)
        except BaseException:
            self._stop()
            raise
        self._is_moving = False

    def halt(self) -> None:
        """Stops a move that another thread waits for, or whose own stop was interrupted."""
        if self._is_moving:
            self._stop()

    def close(self) -> None:
        """Other axes may share the connection, so its owner closes it."""
        self.halt()

    def _wait(self, position_mm: float) -> None:
        deadline = time.perf_counter() + self._settings.timeout_s
        while True:
            # A refused or aborted move also reads as done, so errors are read after that.
            has_arrived = self._axis.has_arrived()
            if error := self._axis.next_error():
                raise DeviceError(
                    f"[{self._section}] could not move to {position_mm:g} mm: {error}. "
                    "Check that the stage is homed and free, and that limits_mm fit its travel."
                )
            if has_arrived:
                return
            if time.perf_counter() > deadline:
                raise DeviceError(
                    f"[{self._section}] did not reach {position_mm:g} mm in {self._settings.timeout_s:g} s. "
                    "Check that nothing blocks the stage, or raise timeout_s."
                )
            time.sleep(_POLL_S)

    def _stop(self) -> None:
        # The first attempt may go into a connection that has broken unnoticed. Only a reply confirms it.
        for is_last in (False, True):
            try:
                self._axis.stop()
                self._forget_errors()
                break
            except DeviceError as error:
                if is_last:
                    warn_of_motion(self._section, error)
        self._is_moving = False

    def _forget_errors(self) -> None:
        for _ in range(_ERROR_QUEUE_LENGTH):
            if not self._axis.next_error():
                return
