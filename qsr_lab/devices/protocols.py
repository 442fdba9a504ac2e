"""What a driver must offer. Every failure of a device is a `DeviceError`; `close` may be called twice."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from qsr_lab.arrays import Array, Shape


@dataclass(frozen=True, slots=True)
class Frame:
    """One exposure of a streaming camera."""

    pixels: Array
    """(rows, columns) in ADU. The driver never writes to it again."""
    number: int
    """Counts the camera's exposures from 0 at `start`, so a gap means lost frames."""
    timestamp_s: float
    """Seconds since `start`, on the camera's clock if it has one."""


@runtime_checkable
class Camera(Protocol):
    """A monochrome camera.

    It may also have a `shutter`; `signal_settings()`, a dictionary of whatever decides its signal and noise;
    `temperature_c()`, its sensor's and its set point; and `loss_detection`, how it notices lost frames.
    """

    @property
    def shape(self) -> Shape: ...

    @property
    def bit_depth(self) -> int:
        """As the device reports it, which may be less than the dtype's."""

    @property
    def exposure_ms(self) -> float:
        """The exposure in force, which may differ from the one asked for."""

    def set_exposure(self, exposure_ms: float) -> None:
        """Use the nearest exposure that the camera allows. Not called while streaming."""

    def snap(self) -> Array:
        """One frame whose exposure begins after this call. Not called while streaming."""

    def start(self) -> None:
        """Begin streaming, with nothing left over from an earlier stream."""

    def read(self, timeout_s: float) -> Frame | None:
        """The oldest unread frame, or None if none came in time."""

    def stop(self) -> None: ...

    def close(self) -> None: ...


@runtime_checkable
class SLM(Protocol):
    """A panel that shows grey levels exactly as they are given."""

    @property
    def shape(self) -> Shape: ...

    def show(self, levels: Array) -> None:
        """Send panel-sized grey levels (uint8, or uint16 above 8 bits). The panel may settle later."""

    def close(self) -> None: ...


@runtime_checkable
class Shutter(Protocol):
    """Blocks the beam."""

    def set_open(self, is_open: bool) -> None: ...


@runtime_checkable
class PowerMeter(Protocol):
    """Watches the source's power."""

    def read_watts(self) -> float:
        """May block for a while; NaN when over range."""

    def close(self) -> None: ...


@runtime_checkable
class Stage(Protocol):
    """Moves the source along one axis. An optional `stop()` is called when a move fails."""

    def position_mm(self) -> float: ...

    def move_to(self, position_mm: float) -> None:
        """Return once there. The stage is stopped before any error or Ctrl-C is passed on."""

    def close(self) -> None: ...


class Clock(Protocol):
    """Lets a simulated bench wait for its SLM without taking real time."""

    def sleep(self, seconds: float, /) -> None: ...

    def monotonic(self) -> float: ...


class SystemClock:
    """Real time. Before Python 3.13, `time.monotonic` ticks only every 15.6 ms on Windows."""

    def sleep(self, seconds: float, /) -> None:
        time.sleep(seconds)

    def monotonic(self) -> float:
        return time.perf_counter()


@dataclass(frozen=True)
class Rig:
    """The open devices of one bench."""

    slm: SLM
    camera: Camera
    shutter: Shutter | None = None
    power_meter: PowerMeter | None = None
    stages: Mapping[str, Stage] = field(default_factory=dict)
    """By the axis along which each moves the source: "x", "y" or "z"."""
    clock: Clock = field(default_factory=SystemClock)
