"""The shutter of a Micro-Manager configuration."""

import warnings

from qsr_drivers.foreign import CHECK_DEVICE, device_call
from qsr_drivers.micromanager.core import Core
from qsr_drivers.micromanager.library import DeviceType
from qsr_lab.errors import QsrWarning


class MicroManagerShutter:
    def __init__(self, core: Core, label: str) -> None:
        self._mmc, self._label = core.mmc, label

    def set_open(self, is_open: bool) -> None:
        with device_call(f"Moving the shutter {self._label!r}", CHECK_DEVICE):
            self._mmc.setShutterOpen(self._label, bool(is_open))
            self._mmc.waitForDevice(self._label)
            has_moved = bool(self._mmc.getShutterOpen(self._label)) == bool(is_open)
        if not has_moved:
            warnings.warn(
                f"The shutter {self._label!r} reports that it has not {'opened' if is_open else 'closed'}. "
                "Check its controller, and look at the beam.",
                QsrWarning,
                stacklevel=1,
            )


def find_shutter(core: Core) -> MicroManagerShutter | None:
    """The Core's default shutter, else the only one."""
    labels = core.mmc.getLoadedDevicesOfType(DeviceType.Shutter)
    label = core.mmc.getShutterDevice() or (labels[0] if len(labels) == 1 else None)
    if not label and labels:
        warnings.warn(
            f"{core.config} has several shutters ({', '.join(labels)}) and no default, so none is used. "
            f"Add a line like Property,Core,Shutter,{labels[0]} to it.",
            QsrWarning,
            stacklevel=1,
        )
    return MicroManagerShutter(core, label) if label else None
