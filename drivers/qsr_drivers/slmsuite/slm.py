"""An slmsuite SLM. Integer levels pass through slmsuite as they are, without its own corrections."""

import re
from pathlib import Path

import numpy as np

from qsr_drivers.foreign import CHECK_DEVICE, device_call
from qsr_drivers.levels import check_levels
from qsr_drivers.slmsuite.library import create_device, logged_warnings
from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.device_settings import SlmSettings
from qsr_lab.errors import DeviceError


class SlmsuiteSlm:
    """`bits` is the device's. Levels of the bench file's smaller depth are spread over its whole range."""

    def __init__(self, settings: SlmSettings, folder: Path) -> None:
        self._device = device = create_device("slm", settings, folder)
        self._bench_bits, self._is_closed = settings.bits, False
        try:
            with device_call("Setting up the SLM", CHECK_DEVICE):
                self._name, self.bits = str(device.name), int(device.bitdepth)
                self.shape: Shape = (int(device.shape[0]), int(device.shape[1]))
            self._check_depth(settings)
        except BaseException:
            self.close()
            raise

    def show(self, levels: Array) -> None:
        if self._is_closed:
            raise DeviceError(f"The SLM {self._name!r} is closed. Open the bench again.")
        bits = self.bits if self._bench_bits == 8 and levels.dtype == np.uint16 else self._bench_bits
        check_levels(levels, self.shape, bits)
        with logged_warnings() as logged, device_call(f"Showing an image on {self._name!r}", CHECK_DEVICE):
            self._device.set_phase(levels.astype(self._device.dtype) << (self.bits - bits), settle=False)
        # A Santec that fails to take an image only has that logged.
        if failures := [message for message in logged if re.search("error|fail", message, re.IGNORECASE)]:
            raise DeviceError(f"The SLM {self._name!r} did not take its image: {failures[0]}. {CHECK_DEVICE}")

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            with device_call("Closing the SLM", CHECK_DEVICE):
                self._device.close()

    def _check_depth(self, settings: SlmSettings) -> None:
        has = f"The SLM {self._name!r} has {self.bits} bits"
        if not 8 <= self.bits <= 16:
            raise DeviceError(f"{has}, too few or too many for a hologram. Use a panel of 8 to 16 bits.")
        if settings.bits > self.bits:
            raise DeviceError(f"{has}, not {settings.bits}. Write bits = {self.bits} in [slm].")
        if settings.bits < self.bits and (settings.level_2pi or settings.phase_sweep):
            raise DeviceError(
                f"{has}, so the levels of its stated phase curve cannot be read as {settings.bits}-bit ones. "
                f"Write bits = {self.bits} in [slm]."
            )
