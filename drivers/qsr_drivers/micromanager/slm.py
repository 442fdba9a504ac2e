"""An SLM of a Micro-Manager configuration."""

import numpy as np

from qsr_drivers.foreign import CHECK_DEVICE, device_call
from qsr_drivers.levels import check_levels
from qsr_drivers.micromanager.core import Core
from qsr_drivers.micromanager.shutter import MicroManagerShutter, find_shutter
from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.device_settings import SlmSettings
from qsr_lab.errors import DeviceError


class MicroManagerSlm:
    def __init__(self, core: Core, settings: SlmSettings) -> None:
        self._core, self._bits = core, settings.bits
        mmc = core.mmc
        with device_call("Setting up the SLM", CHECK_DEVICE):
            self._label = label = core.find("SLM", settings.device)
            core.set_properties(label, settings.properties)
            self.shape: Shape = (int(mmc.getSLMHeight(label)), int(mmc.getSLMWidth(label)))
            device = core.python_devices.get(label)
            # pymmcore passes only 8-bit grey to C++ adapters, which spread it over their colours.
            self._colours = tuple(device.shape()[2:]) if device else ()
            dtype = np.dtype(device.dtype() if device else np.uint8)
        if self._bits > 8 * dtype.itemsize:
            raise DeviceError(f"The SLM {label!r} takes 8-bit images only. Set bits = 8 in [slm].")
        if self._bits == 8 and dtype == np.uint16:
            raise DeviceError(f"The SLM {label!r} has more than 8 bits. State how many with bits in [slm].")

    @property
    def shutter(self) -> MicroManagerShutter | None:
        return find_shutter(self._core)

    def show(self, levels: Array) -> None:
        check_levels(levels, self.shape, self._bits)
        # Always a copy: a Python device may keep the array.
        image = np.repeat(levels[..., None], self._colours[0], axis=2) if self._colours else levels.copy()
        mmc = self._core.mmc
        with device_call(f"Showing an image on the SLM {self._label!r}", CHECK_DEVICE):
            mmc.setSLMImage(self._label, image)
            mmc.displaySLMImage(self._label)
            mmc.waitForDevice(self._label)

    def close(self) -> None:
        """The core owns the device, and unloads it."""
