"""A user's own device, named as `driver = "module:factory"`."""

import importlib
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from qsr_lab.errors import DeviceError, InputError, QsrError


@contextmanager
def importable(folder: Path) -> Iterator[None]:
    """Lets the modules in `folder` be imported."""
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def open_plugin(driver: str, options: Mapping[str, Any], protocol: type, folder: Path) -> Any:
    """`factory(**options)`, checked against `protocol`. Its exceptions become `DeviceError`s."""
    with importable(folder):
        device = _guarded(_find_factory(driver, folder), f"Opening {driver}")(**options)
    members = [name for name in vars(protocol) if not name.startswith("_")]
    missing = [name for name in members if not hasattr(type(device), name) and not hasattr(device, name)]
    if missing:
        with suppress(Exception):
            device.close()
        raise DeviceError(
            f"{driver} returned a {type(device).__name__}, which lacks {', '.join(missing)}. "
            f"Implement qsr_lab.devices.protocols.{protocol.__name__}."
        )
    return _GuardedDevice(device, driver)


def _find_factory(driver: str, folder: Path) -> Callable[..., Any]:
    module_name, _, name = driver.partition(":")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(
            f"Cannot import {module_name!r} for driver {driver!r}: {type(error).__name__}: {error}. "
            f"Name a module without its .py, and install it or put it in {folder}."
        ) from error
    factory = getattr(module, name, None)
    if not callable(factory):
        raise InputError(f'{module_name} has no function or class {name!r}. Write driver = "module:factory".')
    return factory


def _guarded(function: Callable[..., Any], what: str) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except QsrError:
            raise
        except Exception as error:
            raise DeviceError(
                f"{what} failed: {type(error).__name__}: {error}. "
                "Check the device, and its options in the bench file."
            ) from error

    return call


class _GuardedDevice:
    """Keeps the promise that every failure of a device is a `DeviceError`."""

    def __init__(self, device: Any, driver: str) -> None:
        self._device, self._driver = device, driver

    def __getattr__(self, name: str) -> Any:
        if name == "shutter":
            shutter = getattr(self._device, name, None)
            return None if shutter is None else _GuardedDevice(shutter, self._driver)
        if name not in dir(self._device):
            return getattr(self._device, name)
        what = f"{name} of {self._driver}"
        value = _guarded(getattr, what)(self._device, name)
        return _guarded(value, what) if callable(value) else value
