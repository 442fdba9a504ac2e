"""What happens to each frame in the camera's thread: it is numbered, timed, recorded and queued."""

import math
import threading
import time
from collections import deque
from datetime import UTC, datetime

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.devices.power import PowerLog
from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import InputError
from qsr_lab.live.backlog import Backlog, Waiting
from qsr_lab.readout.readout import Readout
from qsr_lab.recording.layout import MOST_WARNINGS, NOTE_BYTES, Stamp
from qsr_lab.recording.recorder import Recorder, Row

_CLOCK_DRIFT = 2e-4
"""How much slower than the computer's a camera's clock may run."""
_LATE_S, _PAUSE_S = 0.015, 0.005


class RecorderSlot:
    """The recording in progress, if any, which any thread may start, annotate or end."""

    def __init__(self) -> None:
        self.recorder: Recorder | None = None
        self.last_frame = math.inf
        """Its number, once the recording has all the frames that it was to take."""
        self.last_note: tuple[int, str] | None = None
        self.warnings: list[str] = []
        """Each recording gets those given before it, too."""
        self._wanted: int | None = None
        self._notes: deque[str] = deque()
        self._lock = threading.Lock()

    def insert(self, recorder: Recorder, frames: int | None) -> None:
        with self._lock:
            self.recorder, self._wanted, self.last_frame = recorder, frames, math.inf
        for text in self.warnings:
            recorder.add_warning(text)

    def remove(self) -> Recorder | None:
        with self._lock:
            recorder, self.recorder, self.last_frame = self.recorder, None, math.inf
            self._notes.clear()
        return recorder

    def add_note(self, text: str) -> None:
        if self.recorder is None:
            raise InputError("A note belongs to a recording. Start one first.")
        if (size := len(text.strip().encode(errors="replace"))) > NOTE_BYTES:
            raise InputError(f"A note holds {NOTE_BYTES} bytes, and this one has {size}. Split it in two.")
        if text.strip():
            self._notes.append(text.strip())

    def add_warning(self, text: str) -> None:
        if text not in self.warnings and len(self.warnings) < MOST_WARNINGS:
            self.warnings.append(text)
        if recorder := self.recorder:
            recorder.add_warning(text)

    def record(self, stamp: Stamp, image: Array, pixels: Array) -> tuple[Stamp, Row | None]:
        """The stamp with any note that was waiting, and the frame's row if it was recorded."""
        with self._lock:
            if self.recorder is None or self.recorder.added == self._wanted:
                return stamp, None
            if self._notes:
                stamp = stamp._replace(note=self._notes.popleft())
                self.last_note = stamp.frame, stamp.note
            row = self.recorder.add_frame(stamp, image, pixels)
            if self.recorder.added == self._wanted:
                self.last_frame = stamp.frame
            return stamp, row


class Intake:
    """Of one run. Numbers and times go on across the pauses in which the SLM or the exposure changes."""

    def __init__(
        self, readout: Readout, slot: RecorderSlot, power: PowerLog | None, frames: int | None
    ) -> None:
        self._readout, self._slot, self._power, self._wanted = readout, slot, power, frames
        self._places = np.ravel_multi_index(tuple(readout.pixels.T), readout.shape)
        self.backlog = Backlog()
        self.skipped = 0
        """Frames that the recording has, but that will get no estimate in this run."""
        self.dropped = 0
        """Frames that were skipped with no recording to keep them. They count as lost."""
        self._kept = self._next_number = 0
        self._timestamp_s = self._lateness_s = self._usual_lateness_s = 0.0
        self._started_s: float | None = None
        self._epoch_s = time.time() - time.perf_counter()  # On Windows time.time() ticks every 15.6 ms.

    @property
    def is_complete(self) -> bool:
        return self._kept == self._wanted

    def begin(self, now_s: float, exposure_ms: float, steering: tuple[float, float], is_blank: bool) -> None:
        """Call before each start of the camera, with the rig's time."""
        self._started_s = now_s if self._started_s is None else self._started_s
        self._first_number = self._next_number
        self._first_timestamp_s = max(self._timestamp_s, now_s - self._started_s) if self._kept else 0.0
        self._conditions, self._is_blank, self._utc_s = (exposure_ms, steering), is_blank, math.inf

    def take(self, frame: Frame) -> bool:
        """Whether more frames are wanted."""
        image, number = frame.pixels, self._first_number + frame.number
        is_usual = image.shape == self._readout.shape
        pixels = image.take(self._places) if is_usual else self._readout.gather(image)
        for skipped in self.backlog.clear_if_hopeless(image):
            self.skipped += skipped.row is not None
            self.dropped += skipped.row is None
            self._kept -= skipped.row is None
        utc = self._advance_clocks(self._first_timestamp_s + frame.timestamp_s)
        power_w = self._power.latest_w() if self._power else math.nan
        stamp = Stamp(number, self._timestamp_s, utc, number - self._kept, power_w, *self._conditions)
        stamp, row = self._slot.record(stamp, image, pixels)
        self.backlog.add(Waiting(stamp, image, pixels, self._is_blank, row, time.perf_counter()))
        self._kept, self._next_number = self._kept + 1, number + 1
        return not self.is_complete

    def let_camera_catch_up(self) -> None:
        """For the estimating thread. It pauses while frames pile up in the camera."""
        while (lateness_s := self._lateness_s) > self._usual_lateness_s + _LATE_S:
            time.sleep(_PAUSE_S)
            if self._lateness_s >= lateness_s:  # The pause did not help.
                self._usual_lateness_s = self._lateness_s
        self._usual_lateness_s = min(self._usual_lateness_s, lateness_s)

    def _advance_clocks(self, timestamp_s: float) -> str:
        """UTC follows the camera's clock from the frame that arrived most promptly: buffers add no delay."""
        step_s, self._timestamp_s = timestamp_s - self._timestamp_s, timestamp_s
        expected_s = self._utc_s + step_s * (1 + _CLOCK_DRIFT) if step_s > 0 else math.inf
        now_s = self._epoch_s + time.perf_counter()
        self._utc_s = min(expected_s, now_s)
        self._lateness_s = now_s - self._utc_s
        return datetime.fromtimestamp(self._utc_s, UTC).isoformat(timespec="microseconds")
