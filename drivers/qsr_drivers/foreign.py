"""Calls into code that is not ours: users' devices and the libraries that serve them."""

import importlib
import sys
import threading
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from qsr_lab.devices.camera_settings import is_same_value
from qsr_lab.errors import DeviceError, QsrError, QsrWarning

CHECK_DEVICE = "Check its power and cable, and that no other program has it open."


class _ThreadState(threading.local):
    device_calls = 0


_this_thread = _ThreadState()
# print() only borrows sys.stdout, so freeing a shield could crash a thread that is printing through it.
_retired_shields: deque[object] = deque(maxlen=8)


@contextmanager
def device_call(what: str, remedy: str) -> Iterator[None]:
    """Turns any exception into a `DeviceError`. Under `shielded_stdout`, prints go to standard error."""
    _this_thread.device_calls += 1
    try:
        yield
    except QsrError:
        raise
    except Exception as error:
        raise DeviceError(f"{what} failed: {describe(error)}. {remedy}") from error
    finally:
        _this_thread.device_calls -= 1


def describe(error: BaseException) -> str:
    text = " ".join(str(error).split()).rstrip(".")
    return text if text and type(error) is RuntimeError else f"{type(error).__name__}: {text}".rstrip(": ")


def warn_unless_taken(device: str, name: str, wanted: Any, found: Any) -> None:
    """`found` is a property as read back, after it was set to `wanted`."""
    # Micro-Manager's core holds a boolean as 0 or 1.
    first, second = (int(value) if isinstance(value, bool) else value for value in (wanted, found))
    if not is_same_value(first, getattr(second, "value", second), tolerance=0.01):
        warnings.warn(
            f"{name} of {device} is {found}, not the {wanted} that the bench file asks for. "
            f"Going on with {found}.",
            QsrWarning,
            stacklevel=2,
        )


class _ShieldedStdout:
    def __init__(self, stdout: TextIO) -> None:
        self._stdout = stdout

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr if _this_thread.device_calls else self._stdout, name)


@contextmanager
def shielded_stdout() -> Iterator[None]:
    """Keeps what devices print out of the results, which other threads may be printing meanwhile."""
    stdout = sys.stdout
    shield = sys.stdout = _ShieldedStdout(stdout)
    try:
        yield
    finally:
        _retired_shields.append(shield)
        if sys.stdout is shield:
            sys.stdout = stdout


@contextmanager
def importable(folder: Path) -> Iterator[None]:
    """Lets the modules in `folder` be imported."""
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
