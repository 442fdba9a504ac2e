"""One axis of a Micro-Manager XY or Z stage."""

import math
import time

from qsr_drivers.foreign import CHECK_DEVICE, device_call
from qsr_drivers.micromanager.core import Core
from qsr_drivers.micromanager.library import DeviceType
from qsr_lab.bench.device_settings import StageSettings
from qsr_lab.errors import InputError

_UM_PER_MM = 1e3
# Some adapters are never busy, and some not yet just after a command. Such a stage is watched instead.
_STILL_S = 0.5


class MicroManagerAxis:
    travel_mm = (-math.inf, math.inf)
    """The core does not tell a stage's limits."""

    def __init__(self, core: Core, settings: StageSettings, axis: str) -> None:
        self._mmc, self._tolerance_mm, section = core.mmc, settings.tolerance_mm, f"stage.{axis}"
        # The bench's x may be the stage's y.
        own_axis = str(settings.axis).lower() if settings.axis != StageSettings.axis else axis
        with device_call(f"Setting up [{section}]", CHECK_DEVICE):
            is_xy = own_axis != "z"
            if settings.device in core.mmc.getLoadedDevices():
                is_xy = core.mmc.getDeviceType(settings.device) == DeviceType.XYStage
            self._label = core.find("XYStage" if is_xy else "Stage", settings.device, section)
            if is_xy and own_axis not in ("x", "y"):
                raise InputError(f'{self._label!r} is an XY stage. Write axis = "x" or "y" in [{section}].')
            core.set_properties(self._label, settings.properties)
        self._index = "xy".index(own_axis) if is_xy else None
        self._targets_um = core.xy_targets_um.setdefault(self._label, [math.nan, math.nan])
        self._target_mm = self._seen_mm = math.nan
        self._still_since = 0.0
        self._error: str | None = None

    def position_mm(self) -> float:
        with device_call(f"Reading the position of {self._label!r}", CHECK_DEVICE):
            if self._index is None:
                return float(self._mmc.getPosition(self._label)) / _UM_PER_MM
            return float(self._mmc.getXYPosition(self._label)[self._index]) / _UM_PER_MM

    def begin_move(self, position_mm: float) -> None:
        self._target_mm, self._seen_mm = position_mm, math.nan
        with device_call(f"Moving {self._label!r}", "Check that it is homed and free."):
            if self._index is None:
                self._mmc.setPosition(self._label, position_mm * _UM_PER_MM)
            else:
                self._mmc.setXYPosition(self._label, *self._both_targets_um(self._index, position_mm))

    def has_arrived(self) -> bool:
        with device_call(f"Asking whether {self._label!r} has arrived", CHECK_DEVICE):
            if self._mmc.deviceBusy(self._label):
                self._seen_mm = math.nan
                return False
        position_mm = self.position_mm()
        if abs(position_mm - self._target_mm) <= self._tolerance_mm:
            return True
        if not abs(position_mm - self._seen_mm) <= self._tolerance_mm:
            self._seen_mm, self._still_since = position_mm, time.perf_counter()
        elif time.perf_counter() - self._still_since > _STILL_S:
            # A limit switch ends a move without any error from the core.
            self._error = f"it stopped at {position_mm:g} mm, farther off than tolerance_mm"
        return False

    def stop(self) -> None:
        with device_call(f"Stopping {self._label!r}", CHECK_DEVICE):
            self._mmc.stop(self._label)

    def next_error(self) -> str | None:
        error, self._error = self._error, None
        return error

    def _both_targets_um(self, index: int, position_mm: float) -> list[float]:
        """The other axis keeps its last target: sent back its own noisy readings, it would wander."""
        other_um = float(self._mmc.getXYPosition(self._label)[1 - index])
        if not abs(other_um - self._targets_um[1 - index]) <= self._tolerance_mm * _UM_PER_MM:
            self._targets_um[1 - index] = other_um
        self._targets_um[index] = position_mm * _UM_PER_MM
        return self._targets_um
