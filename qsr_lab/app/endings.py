"""Turns every end of the process that can be caught into an exception, so that the devices are closed."""

import _thread
import atexit
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType

from qsr_lab.app.windows_events import watch_windows
from qsr_lab.errors import DeviceError, QsrWarning

_FATAL = ("SIGHUP", "SIGTERM", "SIGQUIT", "SIGBREAK", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU")
# Windows kills the process 5 s after its console is closed or its session ends.
_ORDERLY_S, _LAST_S = 1.0, 3.5
_REPEAT_S = 5.0
_CLOSING_S = 2.0

_received: list[tuple[int, float]] = []
"""Signals and their times."""
_last_resorts: list[Callable[[], None]] = []
_watching = threading.Lock()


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
        with _windows_watched():
            yield
        return

    def end(number: int, frame: FrameType | None) -> None:
        # A closing terminal sends its signal twice, and the second must not interrupt the closing.
        if _received and time.perf_counter() < _received[-1][1] + _REPEAT_S:
            return
        _received.append((number, time.perf_counter()))
        on_ctrl_c = signal.getsignal(signal.SIGINT)
        if not callable(on_ctrl_c) or on_ctrl_c is signal.default_int_handler:
            raise Ended(number)
        # An event loop would swallow the exception, and has its own way to stop.
        on_ctrl_c(signal.SIGINT, frame)

    for number in numbers:
        signal.signal(number, end)
    try:
        with _windows_watched():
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


def close_device(close: Callable[[], None], may_hang: bool = False) -> None:
    """Only warns of a failure, which must not hide the error that ended the run.

    Some SDKs work only in the thread that opened them, so a time limit is for when one `may_hang`.
    """
    if may_hang:
        closing = threading.Thread(target=close_device, args=(close,), name="closing", daemon=True)
        closing.start()
        closing.join(_CLOSING_S)
        if closing.is_alive():
            _warn("one does not answer. Check that the beam is shut, and switch the camera off and on.")
        return
    try:
        try:
            close()
        except (KeyboardInterrupt, Ended):
            # A second Ctrl-C must not be what leaves the shutter open.
            close()
            raise
    except DeviceError as error:
        _warn(str(error))


def _warn(failure: str) -> None:
    warnings.warn(f"While closing the devices: {failure}", QsrWarning, stacklevel=3)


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


def _before_windows_kills(finished: threading.Event) -> None:
    """Called in another thread. The process ends as soon as this returns."""
    _thread.interrupt_main(signal.SIGTERM)
    if not finished.wait(_ORDERLY_S):
        # The devices' thread may be inside a long exposure.
        _take_last_resorts()
        finished.wait(_LAST_S)


@contextmanager
def _windows_watched() -> Iterator[None]:
    """Only the outermost of these blocks watches."""
    if not _watching.acquire(blocking=False):
        yield
        return
    finished = threading.Event()
    with ExitStack() as cleanup:
        cleanup.callback(_watching.release)
        cleanup.enter_context(watch_windows(lambda: _before_windows_kills(finished)))
        cleanup.callback(finished.set)
        yield
