"""Lets a live frame keep the interpreter, which Python would share equally between its threads.

A frame gives the interpreter away in each call of NumPy or the kernel, and waits as often to get it back.
Threads whose work can wait therefore stop at their next function call until the frame is done.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_S = 0.003
"""A frame that takes longer may be waiting for the other thread."""


class _RightOfWay:
    """There is one, as there is one interpreter. Enter it for the length of a frame's work."""

    def __init__(self) -> None:
        self._until_s, self._is_free = 0.0, threading.Event()

    def __enter__(self) -> None:
        self._is_free.clear()
        self._until_s = time.perf_counter() + _LONGEST_S

    def __exit__(self, *_: object) -> None:
        self._until_s = 0.0
        self._is_free.set()

    def give(self, frame: object, event: str, argument: object) -> None:
        if self._until_s and not self._is_free.wait(max(self._until_s - time.perf_counter(), 0)):
            self._until_s = 0.0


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
