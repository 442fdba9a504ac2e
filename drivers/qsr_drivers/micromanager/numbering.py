"""Numbers and times frames by the best that their metadata offer.

The core's `ImageNumber` counts the frames that reach it, so it shows only what its own buffer dropped.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress

from qsr_drivers.time_gaps import ARRIVAL_GAPS, TimeGaps

# Andor-ImageNumber is not among these: that adapter too counts only the frames that it passes on.
_COUNTERS = (r"PVCAM-FMD-FrameNr", r".*Frame[ _]?(Nr|Number|Count|Counter|ID|Stamp)")
_CLOCKS = {
    r"PVCAM-FMD-TimestampBofPs": 1e-12,
    r"PVCAM-FMD-TimestampBofNs": 1e-9,
    r"Andor-ElapsedTime-ms\(HW\)": 1e-3,
    # Andor's SDK3 adapter. Its older one has a tag of this kind too, but from the computer's clock.
    r"(?!Andor-E).*-ElapsedTime-ms": 1e-3,
}
_CORE_RESOLUTION_S = 1e-3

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
        self._runs_freely = runs_freely
        self._gaps = self._new_gaps()
        self._last: tuple[int, float, float | None, float | None] | None = None
        self._number, self._time_s = 0, 0.0

    @property
    def method(self) -> str:
        if self._counter:
            return f"the camera's counter {self._counter}"
        if self._clock:
            return f"gaps in the camera's timestamp {self._clock}"
        if self._gaps:
            return ARRIVAL_GAPS
        return "a count of the frames asked for"

    def place(self, arrived: int, arrival_s: float, tag: Tag) -> tuple[int, float]:
        """The number and time of the frame that reached the computer as number `arrived`, at `arrival_s`."""
        count, ticks = _number(tag, self._counter), _number(tag, self._clock)
        last, self._last = self._last, (arrived, arrival_s, count, ticks)
        if last is None:
            step, self._number, self._time_s = 1, arrived, arrival_s
        else:
            last_arrived, last_arrival_s, last_count, last_ticks = last
            step, counted = max(arrived - last_arrived, 1), _change(last_count, count)
            elapsed_s = _change(last_ticks, ticks) * self._unit_s
            self._drop_what_stands_still(count == last_count, ticks == last_ticks)
            # A counter or clock that wraps or restarts runs backwards for one frame.
            self._number += max(step, round(counted))
            self._time_s += elapsed_s if elapsed_s > 0 else max(arrival_s - last_arrival_s, 0)
        if self._gaps and not self._counter:
            self._number += self._gaps.lost_before(self._time_s, step)
        return self._number, self._time_s

    def _drop_what_stands_still(self, is_counter_still: bool, is_clock_still: bool) -> None:
        """Adapters write these tags even for a model that does not fill them."""
        if is_counter_still:
            self._counter = None
        if is_clock_still and self._clock:
            self._clock = None
            self._gaps = self._new_gaps()

    def _new_gaps(self) -> TimeGaps | None:
        if self._clock:
            return TimeGaps(is_camera_clock=True)
        return TimeGaps(is_camera_clock=False, resolution_s=_CORE_RESOLUTION_S) if self._runs_freely else None


def _matching(pattern: str, names: list[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]


def _number(tag: Tag, name: str | None) -> float | None:
    """Some adapters put a remark after the number."""
    with suppress(Exception):
        return float(str(tag(name)).split()[0]) if name else None
    return None


def _change(before: float | None, now: float | None) -> float:
    return 0.0 if before is None or now is None else now - before
