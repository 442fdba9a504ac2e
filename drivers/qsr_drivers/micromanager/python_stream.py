"""Frames of a Python camera device.

The device's `start_sequence` is driven here and not by UniMMCore. Its buffer copies a frame out while an
overflow may be overwriting it, and its thread keeps a dying camera's exception to itself.
"""

import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from qsr_drivers.foreign import device_call
from qsr_drivers.micromanager.core import CHECK_DEVICE
from qsr_lab.arrays import Array
from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import DeviceError, QsrError

# Allowed on top of the exposure.
SNAP_TIMEOUT_S = 20.0
STOP_TIMEOUT_S = 2.0


class PythonStream:
    def __init__(self, device: Any, label: str, capacity: int) -> None:
        self._device, self._label = device, label
        self._frames: deque[Frame] = deque(maxlen=capacity)
        self._changed = threading.Condition()
        self._is_running = self._must_stop = False
        self._error: QsrError | None = None
        self._exposure_s = 0.0

    def snap(self) -> Array:
        self.start(count=1)
        try:
            frame = self.read(self._exposure_s + SNAP_TIMEOUT_S)
        finally:
            self._must_stop = True
        if frame is None:
            raise DeviceError(f"The camera {self._label!r} gave no frame and has stalled. {CHECK_DEVICE}")
        return frame.pixels

    def start(self, count: int | None = None) -> None:
        if not self._wait_until_idle(SNAP_TIMEOUT_S):
            raise DeviceError(f"The camera {self._label!r} has stalled in an earlier frame. {CHECK_DEVICE}")
        with device_call(f"Reading the exposure of {self._label!r}", CHECK_DEVICE):
            self._exposure_s = float(self._device.get_exposure()) / 1e3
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
        raise self._error or DeviceError(f"The camera {self._label!r} stopped streaming. {CHECK_DEVICE}")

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
            with device_call(f"The camera {self._label!r}", CHECK_DEVICE):
                self._acquire(count)
        except QsrError as error:
            self._error = error
        finally:
            with self._changed:
                self._is_running = False
                self._changed.notify_all()

    def _acquire(self, count: int | None) -> None:
        # A device may ask for several buffers ahead, and fills them in that order.
        filling: deque[Array] = deque()

        def get_buffer(shape: Sequence[int], dtype: Any) -> Array:
            filling.append(np.empty(shape, dtype))
            return filling[-1]

        started = time.perf_counter()
        for number, _ in enumerate(self._device.start_sequence(count, get_buffer)):
            if not filling:
                raise DeviceError(f"The camera {self._label!r} yielded no image. It must call get_buffer.")
            with self._changed:
                self._frames.append(Frame(filling.popleft(), number, time.perf_counter() - started))
                self._changed.notify_all()
            if self._must_stop or number + 1 == count:
                break
