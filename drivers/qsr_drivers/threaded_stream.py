"""Takes frames in a thread, from a library whose calls block and may never return."""

import threading
from collections import deque
from collections.abc import Callable, Iterator

from qsr_drivers.foreign import CHECK_DEVICE, device_call
from qsr_lab.arrays import Array
from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import DeviceError, QsrError

STOP_TIMEOUT_S = 2.0
"""Allowed on top of the exposure."""


class ThreadedStream:
    """`acquire(count)` yields that many frames, or frames without end. A full buffer drops its oldest."""

    def __init__(
        self,
        name: str,
        acquire: Callable[[int | None], Iterator[Frame]],
        exposure_s: Callable[[], float],
        capacity: int,
        patience_s: float,
    ) -> None:
        self._name, self._acquire, self._read_exposure_s = name, acquire, exposure_s
        self._patience_s = patience_s
        self._frames: deque[Frame] = deque(maxlen=capacity)
        self._changed = threading.Condition()
        self._is_running = self._must_stop = False
        self._error: QsrError | None = None
        self._exposure_s = 0.0

    def snap(self) -> Array:
        self.start(count=1)
        try:
            frame = self.read(self._exposure_s + self._patience_s)
        finally:
            self._must_stop = True
        if frame is None:
            raise DeviceError(f"The camera {self._name!r} gave no frame and has stalled. {CHECK_DEVICE}")
        return frame.pixels

    def start(self, count: int | None = None) -> None:
        if not self._wait_until_idle(self._patience_s):
            raise DeviceError(f"The camera {self._name!r} has stalled in an earlier frame. {CHECK_DEVICE}")
        with device_call(f"Reading the exposure of {self._name!r}", CHECK_DEVICE):
            self._exposure_s = self._read_exposure_s()
        self._frames.clear()
        self._is_running, self._must_stop, self._error = True, False, None
        threading.Thread(target=self._run, args=(count,), name="python-camera", daemon=True).start()

    def read(self, timeout_s: float) -> Frame | None:
        with self._changed:
            self._changed.wait_for(lambda: self._frames or not self._is_running, timeout_s)
            if self._frames:
                return self._frames.popleft()
            if self._is_running:
                return None
        raise self._error or DeviceError(f"The camera {self._name!r} stopped streaming. {CHECK_DEVICE}")

    def stop(self) -> None:
        # A stalled device is left behind, so that the error about it can be shown.
        self._must_stop = True
        self._wait_until_idle(STOP_TIMEOUT_S)
        self._frames.clear()

    def _wait_until_idle(self, margin_s: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self._is_running, self._exposure_s + margin_s)

    def _run(self, count: int | None) -> None:
        try:
            with device_call(f"The camera {self._name!r}", CHECK_DEVICE):
                self._pump(count)
        except QsrError as error:
            self._error = error
        finally:
            with self._changed:
                self._is_running = False
                self._changed.notify_all()

    def _pump(self, count: int | None) -> None:
        for taken, frame in enumerate(self._acquire(count), start=1):
            with self._changed:
                self._frames.append(frame)
                self._changed.notify_all()
            if self._must_stop or taken == count:
                break
