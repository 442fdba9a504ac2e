"""Creates slmsuite's devices, and keeps its log out of the results."""

import importlib
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from qsr_drivers.foreign import describe, device_call, importable
from qsr_drivers.plugin import find_factory
from qsr_lab.bench.device_settings import CameraSettings, SlmSettings
from qsr_lab.errors import DeviceError, InputError, QsrWarning

_BASES = {
    "slm": ("slmsuite.hardware.slms.slm", "SLM"),
    "camera": ("slmsuite.hardware.cameras.camera", "Camera"),
}
_REMEDY = "Check that the maker's SDK is installed, the device is on and free, and its options are right."
_LOGGER = logging.getLogger("slmsuite")


def create_device(section: str, settings: SlmSettings | CameraSettings, folder: Path) -> Any:
    name, (module, kind) = settings.class_name or "", _BASES[section]
    base = getattr(_import(module), kind)
    with importable(folder), logged_warnings() as logged, device_call(f"Opening {name}", _REMEDY):
        device = find_factory(name, folder, key="class")(**settings.options)
        if not isinstance(device, base):
            with suppress(Exception):
                device.close()
            raise InputError(
                f"{name} returned a {type(device).__name__}, which is not an slmsuite {kind}. "
                f"In [{section}], name a subclass of {module}.{kind} or a function that returns one."
            )
    # It also doubts unusual sizes and wavelengths, none of which are taken from it.
    for message in (message for message in logged if "typo" not in message):
        warnings.warn(f"slmsuite: {message}", QsrWarning, stacklevel=2)
    return device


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
