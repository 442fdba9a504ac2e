"""Turns every end of the process that can be caught into an exception, so that the devices are closed."""

import _thread
import atexit
import ctypes
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

_FATAL = ("SIGHUP", "SIGTERM", "SIGQUIT", "SIGBREAK", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU")
_CONSOLE_CLOSES = (2, 5, 6)
"""Windows' events for a closed console, logging off and shutting down."""
# Windows kills the process 5 s after such an event.
_ORDERLY_S, _LAST_S = 1.0, 3.5
_REPEAT_S = 5.0

_received: list[tuple[int, float]] = []
"""Signals and their times."""
_last_resorts: list[Callable[[], None]] = []


class Ended(SystemExit):
    """The process was told to end. Its exit status is that of a shell for this signal."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number
        super().__init__(self.status)


@contextmanager
def orderly_ending() -> Iterator[None]:
    """Leaves alone a signal that is ignored, as under nohup, or that the program handles itself."""
    numbers = [getattr(signal, name) for name in _FATAL if hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    if not numbers or threading.current_thread() is not threading.main_thread():
        yield
        return

    def end(number: int, frame: FrameType | None) -> None:
        # A closing terminal sends its signal twice, and the second must not interrupt the closing.
        if _received and time.monotonic() < _received[-1][1] + _REPEAT_S:
            return
        _received.append((number, time.monotonic()))
        on_ctrl_c = signal.getsignal(signal.SIGINT)
        if not callable(on_ctrl_c) or on_ctrl_c is signal.default_int_handler:
            raise Ended(number)
        # An event loop would swallow the exception, and has its own way to stop.
        on_ctrl_c(signal.SIGINT, frame)

    for number in numbers:
        signal.signal(number, end)
    try:
        with _console_watched():
            yield
        if ending := pending_ending():
            raise ending
    finally:
        _received.clear()
        # A generator that holds this may be closed by another thread.
        with suppress(ValueError):
            for number in numbers:
                if signal.getsignal(number) is end:
                    signal.signal(number, signal.SIG_DFL)


def pending_ending() -> Ended | None:
    """The end that the process has been told to make, if any."""
    return Ended(_received[0][0]) if _received else None


@contextmanager
def last_resort(action: Callable[[], None]) -> Iterator[None]:
    """Calls `action`, from any thread, if the process is about to end without having left this block."""
    _last_resorts.append(action)
    try:
        yield
    finally:
        _last_resorts.remove(action)


@atexit.register
def _take_last_resorts() -> None:
    for action in _last_resorts[::-1]:
        with suppress(Exception):
            action()


def _on_console_event(event: int, finished: threading.Event) -> bool:
    """Windows calls this in a new thread, and ends the process as soon as it returns."""
    if event not in _CONSOLE_CLOSES:
        return False
    _thread.interrupt_main(signal.SIGTERM)
    if not finished.wait(_ORDERLY_S):
        # The main thread may be inside a long exposure.
        _take_last_resorts()
        finished.wait(_LAST_S)
    return True


@contextmanager
def _console_watched() -> Iterator[None]:
    finished = threading.Event()
    stop_watching = _watch_console(lambda event: _on_console_event(event, finished))
    try:
        yield
    finally:
        finished.set()
        stop_watching()


def _watch_console(handler: Callable[[int], bool]) -> Callable[[], object]:
    if sys.platform == "win32":
        callback = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint32)(handler)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(callback, True)
        return lambda: ctypes.windll.kernel32.SetConsoleCtrlHandler(callback, False)
    return lambda: None
