"""Chooses the Micro-Manager installation whose device adapters are loaded."""

import ctypes
import importlib.util
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from qsr_drivers.micromanager.library import DEVICE_INTERFACE, find_micromanager
from qsr_lab.errors import DeviceError

_VARIABLE = "MICROMANAGER_PATH"


@dataclass(frozen=True)
class Installation:
    folder: Path
    device_interface: int | None
    """Of its adapters; None if none of them loads."""

    def __str__(self) -> str:
        if self.device_interface is None:
            return f"{self.folder} (no adapter that loads)"
        return f"{self.folder} (device interface {self.device_interface})"

    def has_adapter(self, name: str) -> bool:
        stems = (file.name.partition(".")[0].lower() for file in self.folder.glob("*mmgr_dal_*"))
        return any(stem.endswith(f"mmgr_dal_{name.lower()}") for stem in stems)


def find_installations() -> list[Installation]:
    """The one that MICROMANAGER_PATH names, or else all, with the test adapters last."""
    if stated := os.environ.get(_VARIABLE):
        if not Path(stated).is_dir():
            raise DeviceError(f"{_VARIABLE} is {stated}, which is not a folder. Correct it, or unset it.")
        folders = [Path(stated).resolve()]
    else:
        found = [folder for folder in map(Path, find_micromanager(return_first=False)) if folder.is_dir()]
        folders = sorted(found, key=_is_test_adapters)
    return [Installation(folder, _adapter_interface(folder)) for folder in folders]


def choose_installation(installations: list[Installation], config_text: str) -> Installation | None:
    """The first that matches pymmcore and has every adapter of the configuration."""
    adapters = sorted(set(re.findall(r"^\s*Device,[^,\n]*,([^,\n]+),", config_text, re.MULTILINE)))
    matching = [found for found in installations if found.device_interface == DEVICE_INTERFACE]
    for installation in matching:
        if all(map(installation.has_adapter, adapters)):
            return installation
    if not adapters:
        return None
    for installation in installations:
        if installation.device_interface and all(map(installation.has_adapter, adapters)):
            raise DeviceError(
                f"The Micro-Manager in {installation.folder} has device interface "
                f"{installation.device_interface}, but the installed pymmcore needs {DEVICE_INTERFACE}. "
                "Run `mmcore install` for adapters that match, or install the pymmcore whose fourth version "
                f"number is {installation.device_interface}. {_VARIABLE} chooses among installations."
            )
    missing = [name for name in adapters if not any(found.has_adapter(name) for found in matching)]
    listed = "; ".join(map(str, installations)) or "no installation"
    raise DeviceError(
        f"No Micro-Manager with device interface {DEVICE_INTERFACE} has the adapters "
        f"{', '.join(missing or adapters)}. Found: {listed}. "
        f"Run `mmcore install`, or set {_VARIABLE} to the folder of your installation."
    )


def _adapter_interface(folder: Path) -> int | None:
    # The demo adapter needs no maker's library, so it is the one most likely to load.
    for file in sorted(folder.glob("*mmgr_dal_*"), key=lambda file: "DemoCamera" not in file.name):
        with suppress(OSError, AttributeError):
            return int(ctypes.CDLL(str(file)).GetDeviceInterfaceVersion())
    return None


def _is_test_adapters(folder: Path) -> bool:
    package = importlib.util.find_spec("mm_test_adapters")
    return bool(package and package.origin and folder.is_relative_to(Path(package.origin).resolve().parent))
