"""A camera that replays ready-made frames at the wall clock's pace, whatever its reader is doing."""

import time

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.devices.protocols import Frame

CAMERA_BUFFER = 200
"""Frames that wait longer are lost."""


class PacedCamera:
    """Each frame is `image` with a row of `values` at `pixels`, which keeps thousands of frames small."""

    bit_depth, exposure_ms = 16, 10.0

    def __init__(self, image: Array, pixels: Array, values: Array, rate: float) -> None:
        self.shape, self.rate, self.started_s = image.shape, rate, 0.0
        self._image, self._values = image, values
        self._places = np.ravel_multi_index(tuple(pixels.T), image.shape)

    def set_exposure(self, exposure_ms: float) -> None:
        self.exposure_ms = exposure_ms

    def start(self) -> None:
        self.started_s, self._next = time.perf_counter(), 0

    def read(self, timeout_s: float) -> Frame:
        elapsed_s = time.perf_counter() - self.started_s
        number = max(self._next, int(elapsed_s * self.rate) - CAMERA_BUFFER)
        if number / self.rate > elapsed_s:
            time.sleep(number / self.rate - elapsed_s)
        self._next, image = number + 1, self._image.copy()
        image.ravel()[self._places] = self._values[number % len(self._values)]
        return Frame(image, number, number / self.rate)

    def stop(self) -> None:
        pass

    close = stop
