"""Loads a Micro-Manager configuration, and finds and sets up the devices in it."""

import difflib
import logging
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qsr_drivers.foreign import describe, device_call, importable, shielded_stdout
from qsr_drivers.micromanager.library import (
    CMMCore,
    CMMCorePlus,
    DeviceInitializationState,
    DeviceType,
    UniMMCore,
)
from qsr_lab.errors import DeviceError, InputError, QsrWarning
from qsr_lab.files.text import read_text

CHECK_DEVICE = "Check its power and cable, and that no other program has it open."


@dataclass(frozen=True)
class Core:
    mmc: Any
    config: Path
    python_devices: Mapping[str, Any]
    """By label."""

    def find(self, role: str, stated: str | None) -> str:
        """The label of the "Camera" or "SLM": the one stated, else the Core's default, else the only one."""
        labels = self.mmc.getLoadedDevicesOfType(DeviceType[role])
        label = stated or getattr(self.mmc, f"get{role}Device")() or (labels[0] if len(labels) == 1 else None)
        if label in labels:
            return str(label)
        section = role.lower()
        if not labels:
            raise DeviceError(
                f"{self.config} has no {role} device. Add one to it, or use another driver in [{section}]."
            )
        cause = f"has no {role} named {label!r}" if label else f"names no default {role}"
        raise DeviceError(
            f"{self.config} {cause}. Set device in [{section}] to one of: {', '.join(map(repr, labels))}."
        )

    def property_names(self, label: str) -> list[str]:
        return [str(getattr(name, "value", name)) for name in self.mmc.getDevicePropertyNames(label)]

    def set_properties(self, label: str, properties: Mapping[str, Any]) -> None:
        names = self.property_names(label)
        for name, value in properties.items():
            if name not in names:
                close = difflib.get_close_matches(name, names, n=1)
                remedy = f"Did you mean {close[0]!r}?" if close else f"It has: {', '.join(names) or 'none'}."
                raise DeviceError(f"{label} has no property {name!r}. {remedy}")
            # The C++ core ignores this without an error.
            if self.mmc.isPropertyReadOnly(label, name):
                raise DeviceError(f"{name} of {label} is read-only. Remove it from the bench file.")
            with device_call(f"Setting {name} = {value!r} on {label}", self._allowed(label, name)):
                self.mmc.setProperty(label, name, value)
                self.mmc.waitForDevice(label)

    def limits(self, label: str, name: str) -> tuple[float, float] | None:
        if not (self.mmc.hasProperty(label, name) and self.mmc.hasPropertyLimits(label, name)):
            return None
        return self.mmc.getPropertyLowerLimit(label, name), self.mmc.getPropertyUpperLimit(label, name)

    def _allowed(self, label: str, name: str) -> str:
        if values := self.mmc.getAllowedPropertyValues(label, name):
            return f"Use one of: {', '.join(values)}."
        if limits := self.limits(label, name):
            return f"Use {limits[0]:g} to {limits[1]:g}."
        return "Check the value in the bench file."


@contextmanager
def load_core(config: Path) -> Iterator[Core]:
    """The devices of `config`, initialised. Modules of Python devices may lie beside it."""
    # The C++ parser is the reference for files that Micro-Manager wrote, so it reads all that it can.
    has_python = "pyDevice" in read_text(config, limit_mb=10)
    remedy = (
        "Check that its devices are on and free, that its Python modules can be imported, "
        "and that Micro-Manager's adapters are installed (`mmcore install`)."
    )
    with device_call("Starting Micro-Manager", remedy):
        mmc: Any = _PythonCore() if has_python else CMMCorePlus()
        # We need no events, and a C++ thread that delivers one while Python exits aborts the process.
        CMMCore.registerCallback(mmc, None)
    with shielded_stdout():
        try:
            # Python devices initialise in threads of their own, so all printing is diverted.
            with (
                importable(config.parent),
                redirect_stdout(sys.stderr),
                device_call(f"Loading {config}", remedy),
            ):
                _load(mmc, config)
            yield Core(mmc, config, mmc.python_devices if has_python else {})
        finally:
            try:
                with device_call(f"Unloading {config}", CHECK_DEVICE):
                    mmc.unloadAllDevices()
            except DeviceError as error:
                warnings.warn(str(error), QsrWarning, stacklevel=1)


class _PythonCore(UniMMCore):
    def __init__(self) -> None:
        self.python_devices: dict[str, Any] = {}
        super().__init__()

    def loadPyDevice(self, label: str, device: Any) -> None:
        super().loadPyDevice(label, device)
        self.python_devices[label] = device


class _Failures(logging.Handler):
    """UniMMCore only logs the exception of a Python device that fails to initialise."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.causes: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info and record.exc_info[1]:
            self.causes.append(f"{record.getMessage()}: {describe(record.exc_info[1])}")


def _load(mmc: Any, config: Path) -> None:
    logger, failures = logging.getLogger("pymmcore_plus"), _Failures()
    logger.addHandler(failures)
    try:
        mmc.loadSystemConfiguration(config)
        labels = [label for label in mmc.getLoadedDevices() if label != "Core"]
        for label in labels:
            if mmc.getDeviceInitializationState(label) == DeviceInitializationState.Uninitialized:
                mmc.initializeDevice(label)
    finally:
        logger.removeHandler(failures)
        # This comes first even if loading raised: later lines fail because of it.
        if failures.causes:
            raise DeviceError(f"{config}: {'; '.join(failures.causes)}. {CHECK_DEVICE}")
    if not labels:
        raise InputError(f"{config} lists no devices. Save a configuration from Micro-Manager's wizard.")
    # Otherwise every exposure would open the shutter, dark frames included.
    mmc.setAutoShutter(False)
