"""Records frames as they come and their estimates when they follow, from a thread of its own."""

import atexit
import threading
import zlib
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.result import Estimate
from qsr_lab.instrument.run import Reading, RunSetup
from qsr_lab.readout.watch import Verdict
from qsr_lab.recording import layout, target
from qsr_lab.recording.layout import Stamp
from qsr_lab.recording.table import EmptyFile, Table, lay_out
from qsr_lab.recording.target import RecordingError

WRITE_INTERVAL_S = 0.1
BUFFER_BYTES = 64 * 2**20
"""This much may wait while as much again is being written."""
_SKIPPED, _SUMMED = layout.no_estimate(layout.SKIPPED), layout.no_estimate(layout.SUMMED)
_stamped = attrgetter(*Stamp._fields[:5])


@dataclass(slots=True)
class Row:
    """One frame's place in a recording."""

    recorder: "Recorder"
    index: int
    frame_checksum: int = 0


class Recorder:
    """The file exists, and can be read, from the moment this returns. Any thread may call any method."""

    def __init__(
        self,
        path: str | PathLike[str],
        setup: RunSetup,
        *,
        whole_frames: bool = False,
        overwrite: bool = False,
        summed: int = 1,
    ) -> None:
        self.path = Path(path)
        self._setup, self._whole_frames, self._summed = setup, whole_frames, summed
        empty = self._lay_out(np.dtype(np.uint16))
        self._table = Table(target.create(self.path, empty.content, overwrite), empty)
        self._changed, self._writing = threading.Condition(), threading.Lock()
        self._frames: list[tuple[Row, tuple[Any, ...]]] = []
        self._estimates: list[tuple[Row, tuple[Any, ...]]] = []
        self._warnings: list[str] = []
        self.added = self._estimated = self._last_frame = self._written_warnings = 0
        self._is_closing = self._is_reported = False
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._write_until_closed, name="qsr-recorder", daemon=True)
        self._thread.start()
        atexit.register(self.close)

    @property
    def frames(self) -> int:
        """How many are in the file."""
        return self._table.rows

    def add_frame(self, stamp: Stamp, image: Array, pixels: Array) -> Row:
        """Waits only if the disk has fallen a whole buffer behind. Raises `RecordingError` once it fails.

        `pixels` are those of `image` that the readout gathers.
        """
        with self._changed:
            while self._is_urgent() and not (self._failure or self._is_closing):
                self._changed.notify_all()
                self._changed.wait()
            if self._failure:
                raise self._report(self._failure)
            if self._is_closing:
                raise RecordingError(f"The recording {self.path} is closed. Start another.")
            if pixels.dtype != self._pixel_type:
                self._adapt(pixels.dtype)
            row, gap = Row(self, self.added), stamp.frame - self._last_frame - 1 if self.added else 0
            self._frames.append((row, layout.frame_part(stamp, gap, pixels, *[image] * self._whole_frames)))
            self.added, self._last_frame = self.added + 1, stamp.frame
        return row

    def add_estimate(self, row: Row, estimate: Estimate | None, verdict: Verdict) -> None:
        """Never waits. None marks a frame that is part of a later row's sum."""
        part = _SUMMED if estimate is None else layout.estimate_part(estimate, verdict)
        with self._changed:
            if not self._is_closing:
                self._estimates.append((row, part))
                self._estimated = row.index + 1

    def add(self, reading: Reading) -> None:
        """A frame that has its estimate already."""
        stamp = Stamp(*_stamped(reading.estimate), reading.exposure_ms, reading.steering, reading.note)  # type: ignore[call-arg]
        image = reading.frame.pixels
        row = self.add_frame(stamp, image, image if image.ndim == 1 else self._setup.readout.gather(image))
        self.add_estimate(row, reading.estimate, reading.verdict)

    def add_warning(self, text: str) -> None:
        with self._changed:
            if text not in self._warnings and len(self._warnings) < layout.MOST_WARNINGS:
                self._warnings.append(text)

    def await_estimates(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._estimated == self.added, timeout_s)

    def close(self) -> None:
        """Writes what is left. May be called twice; a failure is raised only if no other call has done so."""
        with self._changed:
            self._is_closing = True
            self._changed.notify_all()
        self._thread.join()
        # Only now: if Ctrl-C ends the wait, the exit must wait again.
        atexit.unregister(self.close)
        if self._failure and not self._is_reported:
            raise self._report(self._failure)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _lay_out(self, pixel_type: np.dtype) -> EmptyFile:
        self._pixel_type = pixel_type
        self._parts = layout.row_parts(self._setup.readout, pixel_type, self._whole_frames)
        row_type = layout.row_type(self._parts)

        def fill(file: Any) -> None:
            self._warnings_at = layout.write_setup(file, self._setup, self._summed, row_type)

        return lay_out(row_type, fill)

    def _adapt(self, pixel_type: np.dtype) -> None:
        """Only the first frame tells the camera's pixel type."""
        if self.added:
            raise RecordingError(
                f"The camera's frames changed to {pixel_type}, which {self.path} cannot hold. "
                "Start a new run after changing the camera's format."
            )
        try:
            with self._writing:
                self._table.start_over(self._lay_out(pixel_type))
                self._written_warnings = 0
        except OSError as error:
            self._failure = error
            raise self._report(error) from error

    def _write_until_closed(self) -> None:
        try:
            is_last = False
            while not is_last:
                with self._changed:
                    self._changed.wait_for(self._is_urgent, WRITE_INTERVAL_S)
                    frames, self._frames = self._frames, []
                    estimates, self._estimates = self._estimates, []
                    is_last = self._is_closing
                    self._changed.notify_all()
                with self._writing:
                    self._write_warnings()
                    self._write_rows(frames, estimates)
            self._table.close(is_complete=self._failure is None)
        except Exception as error:
            with suppress(OSError, ValueError):
                self._table.close(is_complete=False)
            with self._changed:
                self._failure = error
                self._changed.notify_all()

    def _write_warnings(self) -> None:
        for text in self._warnings[self._written_warnings :]:
            entry = layout.warning_entry(text)
            self._table.write(self._warnings_at + self._written_warnings * len(entry), entry)
            self._written_warnings += 1

    def _write_rows(self, frames: list[tuple[Row, Any]], estimates: list[tuple[Row, Any]]) -> None:
        first, split = self._table.rows, self._parts["frame"].itemsize
        fresh = {row.index: part for row, part in estimates if row.index >= first}
        block = np.empty(len(frames), self._parts)
        content = block.view(np.uint8).reshape(len(block), block.itemsize)
        for place, (row, part) in enumerate(frames):
            block[place] = (part, fresh.get(row.index, _SKIPPED), 0)
            row.frame_checksum = zlib.crc32(content[place, :split].data)
            block[layout.CHECKSUM][place] = zlib.crc32(content[place, split:-4].data, row.frame_checksum)
        self._table.append(block)
        for row, part in estimates[: len(estimates) - len(fresh)]:
            late = np.array(part, self._parts["estimate"]).tobytes()
            checksum = zlib.crc32(late, row.frame_checksum).to_bytes(4, "little")
            self._table.amend(row.index, split, late + checksum)

    def _is_urgent(self) -> bool:
        return self._is_closing or len(self._frames) * self._parts.itemsize >= BUFFER_BYTES

    def _report(self, failure: Exception) -> Exception:
        self._is_reported = True
        if not isinstance(failure, OSError):
            return failure
        return RecordingError(
            f"Recording stopped: {target.explain(failure)} "
            f"{self.path} is readable and holds the first {self.frames} frames."
        )
