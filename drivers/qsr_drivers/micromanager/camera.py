"""A camera of a Micro-Manager configuration."""

import math
import re

from qsr_drivers.foreign import CHECK_DEVICE, device_call
from qsr_drivers.micromanager.adapter_stream import AdapterStream
from qsr_drivers.micromanager.cooler import keep_cooling, temperatures_c
from qsr_drivers.micromanager.core import Core
from qsr_drivers.micromanager.python_stream import PythonStream
from qsr_drivers.micromanager.shutter import MicroManagerShutter, find_shutter
from qsr_drivers.micromanager.signal_settings import signal_settings
from qsr_drivers.region import Region, read_around
from qsr_drivers.streamed_camera import StreamedCamera, buffered_frames
from qsr_lab.bench.device_settings import CameraSettings
from qsr_lab.errors import DeviceError


class MicroManagerCamera(StreamedCamera):
    _stream: AdapterStream | PythonStream

    def __init__(self, core: Core, settings: CameraSettings) -> None:
        self._core, mmc = core, core.mmc
        with device_call("Setting up the camera", CHECK_DEVICE):
            self._label = label = core.find("Camera", settings.device)
            mmc.setCameraDevice(label)
            keep_cooling(core, label)
            core.set_properties(label, settings.properties)
            _set_binning(core, label, settings)
            if settings.roi:
                self.roi_corner = read_around(settings.roi, self._set_region)
            if mmc.getNumberOfComponents() != 1 or mmc.getNumberOfCameraChannels() != 1:
                raise DeviceError(
                    f"The camera {label!r} gives colour or several channels. Choose a monochrome mode in "
                    '[camera], like properties = { PixelType = "16bit" }.'
                )
            self.shape = (int(mmc.getImageHeight()), int(mmc.getImageWidth()))
            self.bit_depth = settings.bit_depth or _bit_depth(core, label)
            frame_bytes = math.prod(self.shape) * mmc.getBytesPerPixel()
            capacity = buffered_frames(settings.buffer_mb, frame_bytes)
            self._stream = (
                PythonStream(core.python_devices[label], label, capacity)
                if label in core.python_devices
                else AdapterStream(mmc, label, math.ceil(capacity * frame_bytes / 2**20))
            )

    @property
    def shutter(self) -> MicroManagerShutter | None:
        return find_shutter(self._core)

    @property
    def loss_detection(self) -> str | None:
        """Known once frames have come."""
        return self._stream.numbering.method if self._stream.numbering else None

    @property
    def exposure_ms(self) -> float:
        with device_call(f"Reading the exposure of {self._label!r}", CHECK_DEVICE):
            return float(self._core.mmc.getExposure())

    def signal_settings(self) -> dict[str, str]:
        with device_call(f"Reading the settings of {self._label!r}", CHECK_DEVICE):
            return signal_settings(self._core, self._label)

    def temperature_c(self) -> tuple[float, float] | None:
        with device_call(f"Reading the temperature of {self._label!r}", CHECK_DEVICE):
            return temperatures_c(self._core, self._label)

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

    def _set_region(self, region: Region | None) -> Region:
        mmc, corner = self._core.mmc, (0, 0)
        if region is None:
            mmc.clearROI()
        else:
            row, column, rows, columns = region
            mmc.setROI(self._label, column, row, columns, rows)
            x, y, width, height = mmc.getROI(self._label)
            # An adapter may report the region back and still send the whole sensor.
            if (height, width) != (mmc.getImageHeight(), mmc.getImageWidth()):
                raise DeviceError(f"The camera {self._label!r} does not apply its ROI.")
            corner = (y, x)
        return (*corner, int(mmc.getImageHeight()), int(mmc.getImageWidth()))


def _bit_depth(core: Core, label: str) -> int:
    # For a Python camera the core reports the size of the dtype.
    if label in core.python_devices and core.mmc.hasProperty(label, "BitDepth"):
        return _leading_number(core.mmc.getProperty(label, "BitDepth")) or core.mmc.getImageBitDepth()
    return int(core.mmc.getImageBitDepth())


def _set_binning(core: Core, label: str, settings: CameraSettings) -> None:
    mmc, wanted = core.mmc, settings.binning
    has_binning = mmc.hasProperty(label, "Binning")

    def current() -> int:
        return (_leading_number(mmc.getProperty(label, "Binning")) if has_binning else None) or 1

    is_free = has_binning and not mmc.isPropertyReadOnly(label, "Binning")
    if current() != wanted and is_free and "Binning" not in settings.properties:
        # Adapters spell it "2" or "2x2".
        spelled = f"{wanted}x{wanted}"
        value = spelled if spelled in mmc.getAllowedPropertyValues(label, "Binning") else wanted
        core.set_property(label, "Binning", value)
    if current() != wanted:
        raise DeviceError(f"The binning of {label!r} is fixed. Write binning = {current()} in [camera].")


def _leading_number(value: object) -> int | None:
    digits = re.search(r"\d+", str(value))
    return int(digits[0]) if digits else None
