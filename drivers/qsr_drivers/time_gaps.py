"""Counts lost frames from the times of those that came, for cameras that keep no count themselves."""

import statistics
from collections import deque

ARRIVAL_GAPS = "gaps in the times at which frames arrive"
ON_REQUEST = "a count of the frames asked for"

_HISTORY = 32
_FEWEST_ON_CAMERA_CLOCK = 4
_JITTER = 0.15
"""Of the period. A stream that is less steady than this says nothing about losses."""
_SHORTEST_HOST_PERIOD_S = 0.004
"""Below it, the computer's own delays look like lost frames."""
_FRAMES_TO_CONFIRM = 2


class TimeGaps:
    """On the computer's clock a frame may merely be late, and then the next ones catch up.

    So there a gap counts only once the rhythm is back, a whole number of periods behind.
    """

    def __init__(self, *, is_camera_clock: bool, resolution_s: float = 0.0) -> None:
        self._is_camera_clock, self.resolution_s = is_camera_clock, resolution_s
        self._intervals: deque[float] = deque(maxlen=_HISTORY)
        self._last_s: float | None = None
        self._period_s = self._spread_s = self._behind_s = 0.0
        self._regular_frames: int | None = None

    def lost_before(self, time_s: float, counted: int = 1) -> int:
        """Frames newly found to be lost. `counted` exposures are known to have ended since the last call."""
        last_s, self._last_s = self._last_s, time_s
        if last_s is None or time_s < last_s:
            return 0
        interval_s = time_s - last_s
        if self._regular_frames is not None:
            return self._confirm(interval_s - counted * self._period_s)
        lost = 0
        if self._is_gap(interval_s, counted):
            self._behind_s = interval_s - counted * self._period_s
            if self._is_camera_clock:
                lost = round(self._behind_s / self._period_s)
            else:
                self._regular_frames = 0
        self._intervals.append(interval_s / counted)
        return lost

    def _is_gap(self, interval_s: float, counted: int) -> bool:
        if len(self._intervals) < (_FEWEST_ON_CAMERA_CLOCK if self._is_camera_clock else _HISTORY):
            return False
        middle_s = sorted(self._intervals)[(len(self._intervals) - 1) // 2]
        shortest_s = 0 if self._is_camera_clock else _SHORTEST_HOST_PERIOD_S
        if middle_s <= shortest_s or interval_s < (counted + 0.5) * middle_s:
            return False
        allowed_s = _JITTER * middle_s + self.resolution_s
        regular = [interval for interval in self._intervals if abs(interval - middle_s) <= allowed_s]
        if len(regular) < 0.75 * len(self._intervals):
            return False
        self._period_s, self._spread_s = statistics.fmean(regular), statistics.pstdev(regular)
        return True

    def _confirm(self, delay_s: float) -> int:
        assert self._regular_frames is not None
        self._behind_s += delay_s
        tolerance_s = 3 * self._spread_s + self.resolution_s + 0.01 * self._period_s
        self._regular_frames = self._regular_frames + 1 if abs(delay_s) <= tolerance_s else 0
        if self._regular_frames < _FRAMES_TO_CONFIRM:
            is_catching_up = delay_s < 0 < self._behind_s + tolerance_s
            if not (is_catching_up or self._is_whole(delay_s, tolerance_s)):
                # The camera has changed its pace, so the period must be learnt again.
                self._regular_frames = None
                self._intervals.clear()
            return 0
        self._regular_frames = None
        is_whole = self._is_whole(self._behind_s, tolerance_s)
        return max(round(self._behind_s / self._period_s), 0) if is_whole else 0

    def _is_whole(self, span_s: float, tolerance_s: float) -> bool:
        periods = round(span_s / self._period_s)
        # The period's own error adds up over a long gap.
        return abs(span_s - periods * self._period_s) <= tolerance_s * (1 + abs(periods) / _HISTORY)
