"""The frames that have been taken, and recorded if need be, but not yet estimated."""

import itertools
import threading
import time
from collections import deque
from typing import NamedTuple

from qsr_lab.arrays import Array
from qsr_lab.recording.layout import Stamp
from qsr_lab.recording.recorder import Row

IMAGE_BYTES = 4_000_000
"""Behind this many bytes of whole frames, only the pixels that the readout uses are kept. More would slow the
camera's thread, as fresh memory for a frame costs several times as much as its copy."""
PIXEL_BYTES = 128_000_000
LONGEST_WAIT_S = 5.0
_OVERHEAD_BYTES = 700


class Waiting(NamedTuple):
    stamp: Stamp
    image: Array | None
    pixels: Array
    """As `Readout.gather` gives them."""
    is_blank: bool
    row: Row | None
    arrived_s: float


class Backlog:
    """One thread adds, and one takes."""

    def __init__(self) -> None:
        self._frames: deque[Waiting] = deque()
        self._changed = threading.Condition(threading.Lock())

    def __len__(self) -> int:
        return len(self._frames)

    def add(self, frame: Waiting) -> None:
        with self._changed:
            if frame.image is not None and (len(self._frames) - 1) * frame.image.nbytes > IMAGE_BYTES:
                self._frames[-1] = self._frames[-1]._replace(image=None)
            self._frames.append(frame)
            self._changed.notify()

    def take(self, timeout_s: float) -> Waiting | None:
        """The oldest."""
        with self._changed:
            if not self._frames:
                self._changed.wait(timeout_s)
            return self._frames.popleft() if self._frames else None

    def newest(self, count: int) -> list[Waiting]:
        """In order. The last has its image."""
        with self._changed:
            return list(itertools.islice(reversed(self._frames), count))[::-1]

    def clear_if_hopeless(self, image: Array) -> list[Waiting]:
        """The frames given up on, if they fill their room or are too old. `image` is the next frame."""
        if len(self._frames) * image.nbytes < PIXEL_BYTES:
            return []
        with self._changed:
            if not self._frames:
                return []
            oldest = self._frames[0]
            is_full = len(self._frames) * (oldest.pixels.nbytes + _OVERHEAD_BYTES) >= PIXEL_BYTES
            if not (is_full or time.perf_counter() - oldest.arrived_s > LONGEST_WAIT_S):
                return []
            skipped, self._frames = list(self._frames), deque()
        return skipped
