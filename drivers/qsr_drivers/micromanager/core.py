"""Loads a Micro-Manager configuration, and finds and sets up the devices in it."""

import difflib
import logging
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qsr_drivers.foreign import (
    CHECK_DEVICE,
    describe,
    device_call,
    importable,
    shielded_stdout,
    warn_unless_taken,
)
from qsr_drivers.micromanager.installation import Installation, choose_installation, find_installations
from qsr_drivers.micromanager.library import (
    DEVICE_INTERFACE,
    PYMMCORE_VERSION,
    CMMCore,
    CMMCorePlus,
    DeviceInitializationState,
    DeviceType,
    UniMMCore,
)
from qsr_drivers.micromanager.paths import core_path, readable_by_core, required_core_path
from qsr_lab.errors import DeviceError, InputError, QsrWarning
from qsr_lab.files.text import read_text

_DEFAULT_DEVICE = {"Stage": "Focus"}
"""The Core's name for a role, where that is not the type's."""


@dataclass(frozen=True)
class Core:
    mmc: Any
    config: Path
    python_devices: Mapping[str, Any]
    """By label."""
    installation: Installation | None = None
    xy_targets_um: dict[str, list[float]] = field(default_factory=dict)
    """Where each XY stage was last sent, which its two axes share."""

    def versions(self) -> dict[str, Any]:
        """For `qsr check`."""
        found = self.installation
        return {
            "installation": str(found.folder) if found else None,
            "adapter_interface": found.device_interface if found else None,
            "pymmcore": PYMMCORE_VERSION,
            "pymmcore_interface": DEVICE_INTERFACE,
        }

    def find(self, role: str, stated: str | None, section: str | None = None) -> str:
        """The label of a device of this type: the one stated, else the Core's default, else the only one."""
        labels = self.mmc.getLoadedDevicesOfType(DeviceType[role])
        default = getattr(self.mmc, f"get{_DEFAULT_DEVICE.get(role, role)}Device")()
        label = stated or default or (labels[0] if len(labels) == 1 else None)
        if label in labels:
            return str(label)
        section = section or role.lower()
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
            self.set_property(label, name, value)
        # Only now, since a later property can undo an earlier one.
        for name, value in properties.items():
            warn_unless_taken(label, name, value, self.mmc.getProperty(label, name))

    def set_property(self, label: str, name: str, value: Any) -> None:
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
    text = read_text(config, limit_mb=10)
    has_python = "pyDevice" in text
    remedy = (
        "Check that its devices are on and free, that its Python modules can be imported, "
        "and that Micro-Manager's adapters are installed (`mmcore install`)."
    )
    with device_call("Starting Micro-Manager", remedy):
        installation = choose_installation(find_installations(), text)
        folder = required_core_path(installation.folder) if installation else None
        mmc: Any = _PythonCore(folder) if has_python else _AdapterCore(folder)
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
            yield Core(mmc, config, mmc.python_devices if has_python else {}, installation)
        finally:
            try:
                with device_call(f"Unloading {config}", CHECK_DEVICE):
                    mmc.unloadAllDevices()
            except DeviceError as error:
                warnings.warn(str(error), QsrWarning, stacklevel=1)


class _AsciiLog(CMMCorePlus):
    def setPrimaryLogFile(self, filename: str, truncate: bool = False) -> None:
        """The log lies in the user's profile. Better no log than no core, if the core cannot spell that."""
        if folder := core_path(Path(filename).parent):
            super().setPrimaryLogFile(str(Path(folder) / Path(filename).name), truncate)


class _AdapterCore(_AsciiLog):
    def loadSystemConfiguration(self, fileName: str | Path = "") -> None:
        # CMMCorePlus would turn a short name back into the long one.
        with readable_by_core(Path(fileName)) as spelled:
            CMMCore.loadSystemConfiguration(self, spelled)


class _PythonCore(_AsciiLog, UniMMCore):
    def __init__(self, folder: str | None) -> None:
        self.python_devices: dict[str, Any] = {}
        super().__init__(folder)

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
