"""Lets a live frame keep the interpreter, which Python would share equally between its threads.

A frame gives the interpreter away in each call of NumPy or the kernel, and waits as often to get it back.
Threads whose work can wait therefore stop at their next function call until the frame is done.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_S = 0.02
_MOST_SHARE, _BURST_S = 0.8, 0.01
"""Frames have the right of way for this share of the time, and for that much longer in a burst. A run that
leaves no gaps would otherwise starve the other threads."""


class _RightOfWay:
    """There is one, as there is one interpreter. Enter it for the length of a frame's work."""

    def __init__(self) -> None:
        self._is_free = threading.Event()
        self._until_s = self._changed_s = self._excess_s = 0.0

    def __enter__(self) -> None:
        self._account(-_MOST_SHARE)
        if self._excess_s < _BURST_S:
            self._is_free.clear()
            self._until_s = self._changed_s + _LONGEST_S

    def __exit__(self, *_: object) -> None:
        self._account(1 - _MOST_SHARE)
        self.waive()

    def waive(self) -> None:
        """For the rest of this frame, as when it waits for another thread."""
        self._until_s = 0.0
        self._is_free.set()

    def give(self, frame: object, event: str, argument: object) -> None:
        if self._until_s and not self._is_free.wait(max(self._until_s - time.perf_counter(), 0)):
            self._until_s = 0.0

    def _account(self, rate: float) -> None:
        before_s, self._changed_s = self._changed_s, time.perf_counter()
        self._excess_s = min(max(self._excess_s + rate * (self._changed_s - before_s), 0.0), 1.1 * _BURST_S)


RIGHT_OF_WAY = _RightOfWay()


@contextmanager
def giving_way() -> Iterator[None]:
    """For the calling thread, unless it is being profiled: Python has one such hook."""
    if sys.getprofile() is not None:
        yield
        return
    sys.setprofile(RIGHT_OF_WAY.give)
    try:
        yield
    finally:
        sys.setprofile(None)
