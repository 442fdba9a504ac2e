"""Numbers and times frames by the best that their metadata offer.

The core's `ImageNumber` counts the frames that reach it, so it shows only what its own buffer dropped.
"""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal

from qsr_drivers.time_gaps import ARRIVAL_GAPS, ON_REQUEST, TimeGaps

# Andor-ImageNumber is not among these: that adapter too counts only the frames that it passes on.
_COUNTERS = (r"PVCAM-FMD-FrameNr", r".*Frame[ _]?(Nr|Number|Count|Counter|ID|Stamp)")
_CLOCKS = {
    r"PVCAM-FMD-TimestampBofPs": 1e-12,
    r"PVCAM-FMD-TimestampBofNs": 1e-9,
    r"Andor-ElapsedTime-ms\(HW\)": 1e-3,
    r".*-ElapsedTime-ms": 1e-3,
}
_SDK3_REMARK = " seconds]"
"""Marks the time of Andor's SDK3 adapter. Others, like PICAM, fill that tag from the computer's clock."""
_CORE_RESOLUTION_S = 1e-3
_FEWEST_STEPS_IN_A_PERIOD = 2.99
"""With fewer, a clock's rounding alone makes an interval half as long again, which looks like a loss."""
_FEWEST_DIGITS = 6
"""Significant digits of a C++ stream, which leaves out trailing zeros."""

Tag = Callable[[str], object]
"""A frame's metadata by name."""


class Numbering:
    """For one stream, whose first frame has the tags `names`.

    `runs_freely` is false for a camera that exposes only when asked to, where a pause loses nothing.
    `clocks` adds tags that hold the camera's time, with their unit in seconds.
    """

    def __init__(self, names: Iterable[str], *, runs_freely: bool, clocks: dict[str, float]) -> None:
        names = list(names)
        self._counter = next((name for pattern in _COUNTERS for name in _matching(pattern, names)), None)
        units_s = {name: unit for tag, unit in (_CLOCKS | clocks).items() for name in _matching(tag, names)}
        self._clock: str | None = next(iter(units_s), None)
        self._unit_s = units_s[self._clock] if self._clock else 0.0
        self._rounding = _Rounding()
        self._runs_freely = runs_freely
        self._gaps = self._new_gaps()
        self._last: tuple[int, float, Decimal | None, Decimal | None] | None = None
        self._number, self._time_s = 0, 0.0

    @property
    def method(self) -> str:
        if self._counter:
            return f"the camera's counter {self._counter}"
        if self._clock:
            return f"gaps in the camera's timestamp {self._clock}"
        if self._gaps:
            return ARRIVAL_GAPS
        return ON_REQUEST

    def place(self, arrived: int, arrival_s: float, tag: Tag) -> tuple[int, float]:
        """The number and time of the frame that reached the computer as number `arrived`, at `arrival_s`."""
        count, ticks = _number(tag, self._counter), _number(tag, self._clock)
        resolution_s = 0.0 if ticks is None else self._rounding.step_at(ticks) * self._unit_s
        last, self._last = self._last, (arrived, arrival_s, count, ticks)
        if last is None:
            step, self._number, self._time_s = 1, arrived, arrival_s
            if self._clock and _is_the_computers(self._clock, tag):
                self._drop_clock()
        else:
            last_arrived, last_arrival_s, last_count, last_ticks = last
            step, counted = max(arrived - last_arrived, 1), _change(last_count, count)
            elapsed_s = _change(last_ticks, ticks) * self._unit_s
            # Adapters write these tags even for a model that does not fill them.
            if count == last_count:
                self._counter = None
            is_too_coarse = 0 < elapsed_s / step < _FEWEST_STEPS_IN_A_PERIOD * resolution_s
            if self._clock and (ticks == last_ticks or is_too_coarse):
                self._drop_clock()
                elapsed_s = 0.0
            # A counter or clock that wraps or restarts runs backwards for one frame.
            self._number += max(step, round(counted))
            self._time_s += elapsed_s if elapsed_s > 0 else max(arrival_s - last_arrival_s, 0)
        if self._gaps and not self._counter:
            if self._clock:
                self._gaps.resolution_s = resolution_s
            self._number += self._gaps.lost_before(self._time_s, step)
        return self._number, self._time_s

    def _drop_clock(self) -> None:
        self._clock = None
        self._gaps = self._new_gaps()

    def _new_gaps(self) -> TimeGaps | None:
        if self._clock:
            return TimeGaps(is_camera_clock=True)
        return TimeGaps(is_camera_clock=False, resolution_s=_CORE_RESOLUTION_S) if self._runs_freely else None


class _Rounding:
    """How finely a tag is written: to so many decimals, or so many digits, whose step grows with time."""

    def __init__(self) -> None:
        self._digits, self._finest_place = _FEWEST_DIGITS, math.inf

    def step_at(self, value: Decimal) -> float:
        _, digits, place = value.as_tuple()
        self._digits, self._finest_place = max(self._digits, len(digits)), min(self._finest_place, int(place))
        return 10.0 ** max(self._finest_place, value.adjusted() + 1 - self._digits)


def _is_the_computers(clock: str, tag: Tag) -> bool:
    return clock.lower().endswith("-elapsedtime-ms") and _SDK3_REMARK not in str(tag(clock))


def _matching(pattern: str, names: list[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]


def _number(tag: Tag, name: str | None) -> Decimal | None:
    """Some adapters put a remark after the number."""
    with suppress(Exception):
        if name and math.isfinite(number := Decimal(str(tag(name)).split()[0])):
            return number
    return None


def _change(before: Decimal | None, now: Decimal | None) -> float:
    return 0.0 if before is None or now is None else float(now - before)
