"""Creates slmsuite's devices, and keeps its log out of the results."""

import importlib
import logging
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from qsr_drivers.foreign import describe, device_call, importable
from qsr_drivers.plugin import find_factory
from qsr_lab.errors import DeviceError, InputError, QsrWarning

_BASES = {
    "slm": ("slmsuite.hardware.slms.slm", "SLM"),
    "camera": ("slmsuite.hardware.cameras.camera", "Camera"),
}
_REMEDY = "Check that the maker's SDK is installed, the device is on and free, and its options are right."
_LOGGER = logging.getLogger("slmsuite")


def device_factory(class_name: str | None, folder: Path) -> Callable[..., Any]:
    _import("slmsuite")
    with importable(folder), device_call(f"Opening {class_name}", _REMEDY):
        return find_factory(class_name or "", folder, key="class")


def create_device(section: str, class_name: str | None, options: Mapping[str, Any], folder: Path) -> Any:
    """An instance of slmsuite's base class for `section`, which is "slm" or "camera"."""
    module, kind = _BASES[section]
    base, factory = getattr(_import(module), kind), device_factory(class_name, folder)
    with importable(folder), logged_warnings() as logged, device_call(f"Opening {class_name}", _REMEDY):
        try:
            device = factory(**options)
        except BaseException as error:
            _close_half_opened(error, base)
            raise
        if not isinstance(device, base):
            with suppress(Exception):
                close_device(device)
            raise InputError(
                f"{class_name} returned a {type(device).__name__}, which is not an slmsuite {kind}. "
                f"In [{section}], name a subclass of {module}.{kind} or a function that returns one."
            )
    # A user's function may hand out the same object again.
    if vars(device).get("close") is _stay_closed:
        del device.close
    # It also doubts unusual sizes and wavelengths, none of which are taken from it.
    for message in (message for message in logged if "typo" not in message):
        warnings.warn(f"slmsuite: {message}", QsrWarning, stacklevel=2)
    return device


def close_device(device: Any) -> None:
    """Once only. slmsuite closes it again when it is collected, by a number that a later run may hold."""
    close, device.close = device.close, _stay_closed
    close()


def _stay_closed() -> None:
    pass


def _close_half_opened(error: BaseException, base: type) -> None:
    """A device whose constructor failed lives on in the traceback, which a notebook keeps."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if isinstance(device := frame.f_locals.get("self"), base):
            with suppress(Exception):
                close_device(device)


@contextmanager
def quiet_log() -> Iterator[None]:
    """slmsuite logs to standard output. `slmsuite.get_log()` still has every line."""
    _import("slmsuite")
    consoles = [handler for handler in _LOGGER.handlers if type(handler) is logging.StreamHandler]
    for handler in consoles:
        _LOGGER.removeHandler(handler)
    try:
        yield
    finally:
        for handler in consoles:
            _LOGGER.addHandler(handler)


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def logged_warnings() -> Iterator[list[str]]:
    handler = _Warnings()
    _LOGGER.addHandler(handler)
    try:
        yield handler.messages
    finally:
        _LOGGER.removeHandler(handler)


def _import(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DeviceError(
            f"The slmsuite driver cannot load slmsuite ({describe(error)}). "
            'Install that extra: pip install ".[slmsuite]" in the qsr-lab folder.'
        ) from error
