"""Records readings from a background thread, so that the disk never sets the frame rate."""

from __future__ import annotations

import atexit
import threading
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from qsr_lab.recording import layout, target
from qsr_lab.recording.table import Table, lay_out
from qsr_lab.recording.target import RecordingError

if TYPE_CHECKING:
    from qsr_lab.instrument.run import Reading, RunSetup

WRITE_INTERVAL_S = 0.1
BUFFER_BYTES = 64 * 2**20
"""Of each of two buffers: one is filled while the other is written."""


class Recorder:
    """The file exists, and can be read, from the moment this returns."""

    def __init__(
        self,
        path: str | PathLike[str],
        setup: RunSetup,
        *,
        whole_frames: bool = False,
        overwrite: bool = False,
    ) -> None:
        self.path = Path(path)
        self._setup, self._whole_frames = setup, whole_frames
        self._places = np.ravel_multi_index(tuple(setup.readout.pixels.T), setup.readout.shape)
        self._begin(np.dtype(np.uint16), overwrite)
        self._changed = threading.Condition()
        self._waiting = 0
        self._last_frame: int | None = None
        self._is_closing = False
        self._failure: Exception | None = None
        self._is_reported = False
        self._thread = threading.Thread(target=self._write_until_closed, name="qsr-recorder", daemon=True)
        self._thread.start()
        atexit.register(self.close)

    @property
    def frames(self) -> int:
        """How many are in the file."""
        return self._table.rows

    def add(self, reading: Reading) -> None:
        """Waits only if the disk has fallen a whole buffer behind. Raises `RecordingError` once it fails."""
        estimate, image = reading.estimate, reading.frame.pixels
        with self._changed:
            while self._waiting == len(self._filling) and not (self._failure or self._is_closing):
                self._changed.notify_all()
                self._changed.wait()
            if self._failure:
                raise self._report(self._failure)
            if self._is_closing:
                raise RecordingError(f"The recording {self.path} is closed. Start another.")
            if image.dtype != self._pixel_type or image.shape != self._setup.readout.shape:
                self._adapt(image.dtype, image.shape)
            gap = 0 if self._last_frame is None else estimate.frame - self._last_frame - 1
            row = layout.row_values(reading, gap, image.take(self._places))
            self._filling[self._waiting] = (*row, image) if self._whole_frames else row
            self._waiting += 1
            self._last_frame = estimate.frame

    def close(self) -> None:
        """Writes what is left. May be called twice; a failure is raised only if `add` has not raised it."""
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

    def _begin(self, pixel_type: np.dtype, overwrite: bool) -> None:
        row_type = layout.row_type(self._setup.readout, pixel_type, self._whole_frames)
        empty = lay_out(row_type, lambda file: layout.write_setup(file, self._setup))
        self._table = Table(target.create(self.path, empty.content, overwrite), empty)
        self._pixel_type = pixel_type
        rows = max(1, BUFFER_BYTES // row_type.itemsize)
        self._filling, self._writing = np.empty(rows, row_type), np.empty(rows, row_type)

    def _adapt(self, pixel_type: np.dtype, shape: tuple[int, ...]) -> None:
        """Only the first frame tells the camera's pixel type."""
        if self._last_frame is not None or shape != self._setup.readout.shape:
            raise RecordingError(
                f"The camera's frames changed to {shape} of {pixel_type}, which {self.path} cannot hold. "
                "Start a new run after changing the camera's format."
            )
        self._table.close(is_complete=False)  # Windows cannot replace a file that is open.
        try:
            self._begin(pixel_type, overwrite=True)
        except RecordingError as error:
            self._failure, self._is_reported = error, True
            raise

    def _write_until_closed(self) -> None:
        try:
            is_last = False
            while not is_last:
                with self._changed:
                    self._changed.wait_for(self._is_urgent, WRITE_INTERVAL_S)
                    count, self._waiting, is_last = self._waiting, 0, self._is_closing
                    self._filling, self._writing = self._writing, self._filling
                    self._changed.notify_all()
                if count:
                    self._table.append(self._writing[:count])
            self._table.close(is_complete=True)
        except Exception as error:
            with suppress(OSError, ValueError):
                self._table.close(is_complete=False)
            with self._changed:
                self._failure = error
                self._changed.notify_all()

    def _is_urgent(self) -> bool:
        return self._is_closing or self._waiting == len(self._filling)

    def _report(self, failure: Exception) -> Exception:
        self._is_reported = True
        if not isinstance(failure, OSError):
            return failure
        return RecordingError(
            f"Recording stopped: {target.explain(failure)} "
            f"{self.path} is readable and holds the first {self.frames} frames."
        )
