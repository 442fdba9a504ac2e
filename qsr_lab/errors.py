"""Errors whose message is meant for the user: it names the cause and the remedy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("warning_listener", default=None)


class QsrError(Exception):
    """Base of every error that the command line shows without a traceback."""


class InputError(QsrError, ValueError):
    """A file, setting or argument cannot be used."""


class DeviceError(QsrError):
    """A device is missing, refuses a request or has stopped."""


class CalibrationError(QsrError):
    """A calibration step failed, or the stored calibration does not match the bench."""


class QsrWarning(UserWarning):
    """Work goes on, but the user should know."""

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        if listener := _listener.get():
            listener(str(self))


@contextmanager
def copied_warnings(listener: Callable[[str], None]) -> Iterator[None]:
    """Also gives `listener` the text of this thread's warnings, even those that Python's filters hide."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
