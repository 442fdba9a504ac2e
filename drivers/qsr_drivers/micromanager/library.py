"""Imports pymmcore-plus, and undoes what that does to the logging of the whole program."""

import logging
import os

from qsr_drivers.foreign import device_call

# Beside a running Qt application, its default signals need qtpy.
os.environ.setdefault("PYMM_SIGNALS_BACKEND", "psygnal")

_root_level = logging.getLogger().level
with device_call(
    "Loading pymmcore-plus", "Reinstall it, or if it cannot write its log, set PYMM_LOG_FILE to another path."
):
    from pymmcore import CMMCore, Metadata
    from pymmcore import __version__ as PYMMCORE_VERSION
    from pymmcore_plus import CMMCorePlus, DeviceInitializationState, DeviceType, find_micromanager
    from pymmcore_plus.experimental.unicore import SimpleCameraDevice, UniMMCore
logging.getLogger().setLevel(_root_level)

if "PYMM_LOG_LEVEL" not in os.environ:
    _logger = logging.getLogger("pymmcore-plus")
    _logger.handlers = [handler for handler in _logger.handlers if isinstance(handler, logging.FileHandler)]
    _logger.addHandler(logging.NullHandler())

DEVICE_INTERFACE = int(PYMMCORE_VERSION.split(".")[3])

__all__ = [
    "DEVICE_INTERFACE",
    "PYMMCORE_VERSION",
    "CMMCore",
    "CMMCorePlus",
    "DeviceInitializationState",
    "DeviceType",
    "Metadata",
    "SimpleCameraDevice",
    "UniMMCore",
    "find_micromanager",
]
