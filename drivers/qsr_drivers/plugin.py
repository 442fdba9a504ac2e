"""A user's own device, named as `driver = "module:factory"`."""

import importlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from qsr_drivers.foreign import describe, device_call, importable
from qsr_lab.errors import DeviceError, InputError

_REMEDY = "Check the device, and its options in the bench file."
_OPTIONAL = ("signal_settings", "temperature_c", "stop")


def open_plugin(driver: str, options: Mapping[str, Any], protocol: type, folder: Path) -> Any:
    """`factory(**options)`, checked against `protocol`. Its exceptions become `DeviceError`s."""
    with importable(folder), device_call(f"Opening {driver}", _REMEDY):
        device = find_factory(driver, folder)(**options)
        members = [name for name in vars(protocol) if not name.startswith("_")]
        missing = [name for name in members if not hasattr(type(device), name) and not hasattr(device, name)]
        if missing:
            with suppress(Exception):
                device.close()
            raise DeviceError(
                f"{driver} returned a {type(device).__name__}, which lacks {', '.join(missing)}. "
                f"Implement qsr_lab.devices.protocols.{protocol.__name__}."
            )
    return _GuardedDevice(device, driver, members)


def find_factory(driver: str, folder: Path, key: str = "driver") -> Callable[..., Any]:
    module_name, _, name = driver.partition(":")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(
            f"Cannot import {module_name!r} for {key} {driver!r}: {describe(error)}. "
            f"Name a module without its .py, and install it or put it in {folder}."
        ) from error
    factory = getattr(module, name, None)
    if not callable(factory):
        raise InputError(f'{module_name} has no function or class {name!r}. Write {key} = "module:factory".')
    return factory


class _GuardedDevice:
    """Keeps the promise that every failure of a device is a `DeviceError`."""

    def __init__(self, device: Any, driver: str, members: list[str]) -> None:
        self._device, self._driver, self._members = device, driver, members

    def __getattr__(self, name: str) -> Any:
        if name == "shutter":
            shutter = getattr(self._device, name, None)
            return (
                _GuardedDevice(shutter, self._driver, ["set_open"]) if hasattr(shutter, "set_open") else None
            )
        if name not in self._members and not (name in _OPTIONAL and hasattr(self._device, name)):
            return getattr(self._device, name)
        what = f"{name} of {self._driver}"
        with device_call(what, _REMEDY):
            value = getattr(self._device, name)
            if name == "shape":
                rows, columns = value
                return int(rows), int(columns)
        return device_call(what, _REMEDY)(value) if callable(value) else value
