"""A camera of a Micro-Manager configuration."""

import math
import re

from qsr_drivers.foreign import device_call
from qsr_drivers.micromanager.adapter_stream import AdapterStream
from qsr_drivers.micromanager.core import CHECK_DEVICE, Core
from qsr_drivers.micromanager.python_stream import PythonStream
from qsr_drivers.micromanager.shutter import MicroManagerShutter, find_shutter
from qsr_drivers.micromanager.signal_settings import signal_settings
from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.device_settings import CameraSettings
from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import DeviceError

_FEWEST_BUFFERED_FRAMES = 8


class MicroManagerCamera:
    def __init__(self, core: Core, settings: CameraSettings) -> None:
        self._core, self._is_streaming = core, False
        mmc = core.mmc
        with device_call("Setting up the camera", CHECK_DEVICE):
            self._label = label = core.find("Camera", settings.device)
            mmc.setCameraDevice(label)
            core.set_properties(label, settings.properties)
            _set_binning(core, label, settings)
            if settings.roi:
                _set_roi(core, label, settings.roi)
            if mmc.getNumberOfComponents() != 1 or mmc.getNumberOfCameraChannels() != 1:
                raise DeviceError(
                    f"The camera {label!r} gives colour or several channels. Choose a monochrome mode in "
                    '[camera], like properties = { PixelType = "16bit" }.'
                )
            self.shape: Shape = (int(mmc.getImageHeight()), int(mmc.getImageWidth()))
            self.bit_depth = settings.bit_depth or _bit_depth(core, label)
            frame_mb = math.prod(self.shape) * mmc.getBytesPerPixel() / 2**20
            buffer_mb = max(settings.buffer_mb, math.ceil(_FEWEST_BUFFERED_FRAMES * frame_mb))
            self._stream = (
                PythonStream(core.python_devices[label], label, int(buffer_mb / frame_mb))
                if label in core.python_devices
                else AdapterStream(mmc, label, buffer_mb)
            )

    @property
    def shutter(self) -> MicroManagerShutter | None:
        return find_shutter(self._core)

    @property
    def exposure_ms(self) -> float:
        with device_call(f"Reading the exposure of {self._label!r}", CHECK_DEVICE):
            return float(self._core.mmc.getExposure())

    def signal_settings(self) -> dict[str, str]:
        with device_call(f"Reading the settings of {self._label!r}", CHECK_DEVICE):
            return signal_settings(self._core, self._label)

    def set_exposure(self, exposure_ms: float) -> None:
        self._require_idle("change its exposure")
        with device_call(f"Setting {exposure_ms:g} ms on {self._label!r}", "Use an exposure that it allows."):
            low, high = self._core.limits(self._label, "Exposure") or (0, math.inf)
            # An adapter may round a short exposure to 0, which nothing can be scaled by.
            for factor in (1, 3, 10, 30, 100, 300, 1000):
                self._core.mmc.setExposure(float(min(max(exposure_ms * factor, low), high)))
                self._core.mmc.waitForDevice(self._label)
                if exposure_ms * factor >= 1 or self.exposure_ms > 0:
                    break

    def snap(self) -> Array:
        self._require_idle("snap")
        return self._checked(self._stream.snap())

    def start(self) -> None:
        self.stop()
        self._stream.start()
        self._is_streaming = True

    def read(self, timeout_s: float) -> Frame | None:
        if not self._is_streaming:
            raise DeviceError(f"The camera {self._label!r} is not streaming. Call start() before read().")
        frame = self._stream.read(timeout_s)
        if frame:
            self._checked(frame.pixels)
        return frame

    def stop(self) -> None:
        if self._is_streaming:
            self._is_streaming = False
            self._stream.stop()

    def close(self) -> None:
        self.stop()

    def _require_idle(self, action: str) -> None:
        if self._is_streaming:
            raise DeviceError(
                f"The camera {self._label!r} cannot {action} while streaming. Call stop() first."
            )

    def _checked(self, pixels: Array) -> Array:
        if pixels.shape != self.shape:
            raise DeviceError(
                f"The camera {self._label!r} sent a frame of shape {pixels.shape} instead of {self.shape}. "
                "Set its ROI and binning in the bench file only."
            )
        return pixels


def _bit_depth(core: Core, label: str) -> int:
    # For a Python camera the core reports the size of the dtype.
    if label in core.python_devices and core.mmc.hasProperty(label, "BitDepth"):
        return _leading_number(core.mmc.getProperty(label, "BitDepth")) or core.mmc.getImageBitDepth()
    return int(core.mmc.getImageBitDepth())


def _set_binning(core: Core, label: str, settings: CameraSettings) -> None:
    mmc, wanted = core.mmc, settings.binning
    has_binning = mmc.hasProperty(label, "Binning")
    current = _leading_number(mmc.getProperty(label, "Binning")) if has_binning else None
    if (current or 1) == wanted:
        return
    if not has_binning or mmc.isPropertyReadOnly(label, "Binning") or "Binning" in settings.properties:
        raise DeviceError(f"The binning of {label!r} is fixed. Write binning = {current or 1} in [camera].")
    # Adapters spell it "2" or "2x2".
    spelled = f"{wanted}x{wanted}"
    value = spelled if spelled in mmc.getAllowedPropertyValues(label, "Binning") else wanted
    core.set_properties(label, {"Binning": value})


def _set_roi(core: Core, label: str, roi: tuple[int, int, int, int]) -> None:
    mmc, (row, column, rows, columns) = core.mmc, roi
    remedy = "Write roi = [first row, first column, rows, columns] in [camera], or remove it."
    with device_call(f"Setting the ROI of {label!r}", remedy):
        mmc.clearROI()
        height, width = mmc.getImageHeight(), mmc.getImageWidth()
        if row + rows > height or column + columns > width:
            raise DeviceError(f"roi = {list(roi)} leaves the sensor of {height} × {width} pixels. {remedy}")
        mmc.setROI(label, column, row, columns, rows)
        x, y, width, height = mmc.getROI(label)
    if (y, x, height, width) != tuple(roi):
        raise DeviceError(
            f"The camera {label!r} rounds roi = {list(roi)}. Write roi = {[y, x, height, width]} in [camera]."
        )


def _leading_number(value: object) -> int | None:
    digits = re.search(r"\d+", str(value))
    return int(digits[0]) if digits else None
