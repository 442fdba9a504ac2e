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
    from pymmcore_plus import CMMCorePlus, DeviceInitializationState, DeviceType
    from pymmcore_plus.experimental.unicore import UniMMCore
logging.getLogger().setLevel(_root_level)

if "PYMM_LOG_LEVEL" not in os.environ:
    _logger = logging.getLogger("pymmcore-plus")
    _logger.handlers = [handler for handler in _logger.handlers if isinstance(handler, logging.FileHandler)]
    _logger.addHandler(logging.NullHandler())

__all__ = ["CMMCore", "CMMCorePlus", "DeviceInitializationState", "DeviceType", "Metadata", "UniMMCore"]
