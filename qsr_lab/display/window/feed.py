"""Runs the session in its own thread and keeps what the window needs. It never waits for the window."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.display.window.trace import trace_row
from qsr_lab.estimation.result import Estimate
from qsr_lab.instrument.run import Reading
from qsr_lab.live.session import Session
from qsr_lab.readout.pooling import Pool

HISTORY = 600
"""Points in the traces."""
_JOINT_SHARE = 0.1
"""Of the acquisition thread's time. Blocks that come faster are passed over, so that it keeps up."""


@dataclass(frozen=True)
class Snapshot:
    reading: Reading
    """The newest frame."""
    shown: Estimate | None
    """The newest finished average."""
    averaged: int
    """How many frames it stands for."""
    statuses: Counter[str]
    """Of all frames so far."""
    history: Array
    """A row for each average: time, l or one source's place, and the two ends of its interval."""
    notice: str = ""
    """Says so if the estimates are behind the camera."""


class Feed:
    def __init__(
        self, session: Session, frames: int | None, on_estimate: Callable[[Estimate], None] | None
    ) -> None:
        self.error: BaseException | None = None
        self._session, self._frames, self._on_estimate = session, frames, on_estimate
        self._thread = threading.Thread(target=self._run, name="qsr-acquisition", daemon=True)
        self._is_stopping = False
        self._lock = threading.Lock()
        self._reading: Reading | None = None
        self._shown: Estimate | None = None
        self._averaged = 1
        self._statuses: Counter[str] = Counter()
        self._history, self._points = np.empty((HISTORY, 10)), 0
        self._averaging, self._restarts, self._next_joint_s = 1, True, 0.0
        self._pool, self._taken = Pool(session.setup.readout), 0

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        if self.is_running:
            self._session.stop()
            self._is_stopping = True
            self._thread.join()

    def set_averaging(self, frames: int) -> None:
        self._averaging = frames
        self.restart_average()

    def restart_average(self) -> None:
        self._restarts = True

    def snapshot(self) -> Snapshot | None:
        with self._lock:
            reading, shown, averaged = self._reading, self._shown, self._averaged
            statuses, count, ring = self._statuses.copy(), self._points, self._history.tobytes()
        # NumPy would give the interpreter away while the lock is held.
        points = np.roll(np.frombuffer(ring).reshape(HISTORY, -1)[:count], -count, axis=0)
        return reading and Snapshot(reading, shown, averaged, statuses, points, self._session.notice)

    def _run(self) -> None:
        try:
            with closing(self._session.readings(self._frames, self._show)) as readings:
                for reading in readings:
                    self._take(reading)
                    if self._is_stopping:
                        break
        except BaseException as error:
            self.error = error

    @property
    def _is_averaging(self) -> bool:
        return self._averaging > 1 and not self._session.is_blank

    def _show(self, reading: Reading) -> None:
        """The newest frame, which may come before its turn."""
        with self._lock:
            self._reading = reading
            if not self._is_averaging:
                self._plot(reading, reading.estimate, 1)

    def _take(self, reading: Reading) -> None:
        """Every frame, in its turn."""
        if self._on_estimate is not None:
            self._on_estimate(reading.estimate)
        average, averaged = self._average(reading)
        with self._lock:
            self._statuses[reading.estimate.status] += 1
            if average is not None:
                self._plot(reading, average, averaged)

    def _plot(self, reading: Reading, estimate: Estimate, averaged: int) -> None:
        self._shown, self._averaged = estimate, averaged
        self._history[self._points % HISTORY] = (reading.estimate.timestamp_s, *trace_row(estimate)[1:])
        self._points += 1

    def _average(self, reading: Reading) -> tuple[Estimate | None, int]:
        """The joint estimate of each block of frames, once the block is full."""
        if not self._is_averaging:
            self._restarts = True
            return None, 0
        if self._restarts:
            self._restarts, self._pool, self._taken = False, Pool(self._session.setup.readout), 0
        self._pool.add(reading.values, reading.fit, reading.steering, reading.verdict)
        self._taken += 1
        if self._taken < self._averaging:
            return None, 0
        self._restarts = True
        if not self._pool.frames:
            return reading.estimate, 1
        if time.perf_counter() < self._next_joint_s:
            return None, 0
        cpu_s = time.thread_time()
        joint = self._pool.estimate()
        self._next_joint_s = time.perf_counter() + (time.thread_time() - cpu_s) / _JOINT_SHARE
        return joint, self._pool.frames
