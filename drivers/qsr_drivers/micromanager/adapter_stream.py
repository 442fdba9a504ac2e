"""Frames of a C++ camera adapter, through the core's circular buffer."""

import time
from typing import Any

from qsr_drivers.foreign import CHECK_DEVICE, device_call
from qsr_drivers.micromanager.library import Metadata
from qsr_drivers.micromanager.numbering import Numbering
from qsr_lab.arrays import Array
from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import DeviceError

_POLL_S = 0.0005


class AdapterStream:
    def __init__(self, mmc: Any, label: str, buffer_mb: int) -> None:
        self._mmc, self._label = mmc, label
        self._metadata = Metadata()
        # Micro-Manager's demo camera draws each frame when it is ready to.
        self._runs_freely = mmc.getDeviceLibrary(label) != "DemoCamera"
        self.numbering: Numbering | None = None
        mmc.setCircularBufferMemoryFootprint(buffer_mb)

    def snap(self) -> Array:
        with device_call(f"Taking a frame with {self._label!r}", CHECK_DEVICE):
            self._mmc.snapImage()
            return self._mmc.getImage(fix=False)

    def start(self) -> None:
        with device_call(f"Starting the camera {self._label!r}", CHECK_DEVICE):
            # Clearing restarts ImageNumber, the only trace of an overflow, so it is done only here.
            self._mmc.clearCircularBuffer()
            self.numbering = None
            self._mmc.startContinuousSequenceAcquisition(0)

    def read(self, timeout_s: float) -> Frame | None:
        deadline = time.perf_counter() + timeout_s
        with device_call(f"Reading the camera {self._label!r}", CHECK_DEVICE):
            while (frame := self._pop()) is None:
                if not self._mmc.isSequenceRunning():
                    # Its last frame may have come since the buffer was found empty.
                    if frame := self._pop():
                        break
                    raise DeviceError(f"The camera {self._label!r} stopped streaming. {CHECK_DEVICE}")
                if time.perf_counter() >= deadline:
                    break
                time.sleep(_POLL_S)
        return frame

    def stop(self) -> None:
        with device_call(f"Stopping the camera {self._label!r}", CHECK_DEVICE):
            self._mmc.stopSequenceAcquisition(self._label)

    def _pop(self) -> Frame | None:
        # Asking for the count first would not help: an overflow can empty the buffer at any moment.
        try:
            pixels = self._mmc.popNextImageMD(0, 0, self._metadata)
        except IndexError:
            return None
        if self.numbering is None:
            self.numbering = Numbering(self._metadata.GetKeys(), runs_freely=self._runs_freely, clocks={})
        arrived, arrival_s = int(self._tag("ImageNumber")), float(self._tag("ElapsedTime-ms")) / 1e3
        return Frame(pixels, *self.numbering.place(arrived, arrival_s, self._tag))

    def _tag(self, name: str) -> str:
        return str(self._metadata.GetSingleTag(name).GetValue())
