"""An slmsuite camera, without slmsuite's averaging and HDR, which would change the noise."""

import itertools
import math
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qsr_drivers.foreign import CHECK_DEVICE, device_call
from qsr_drivers.region import Region, read_around
from qsr_drivers.slmsuite.library import close_device, create_device
from qsr_drivers.slmsuite.properties import makers_bit_depth, set_properties, signal_properties
from qsr_drivers.streamed_camera import StreamedCamera, buffered_frames
from qsr_drivers.threaded_stream import ThreadedStream
from qsr_drivers.time_gaps import ON_REQUEST
from qsr_lab.bench.device_settings import CameraSettings
from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import DeviceError, QsrWarning

SNAP_TIMEOUT_S = 20.0
"""Allowed on top of the exposures."""
_EXPOSURES_IN_A_SNAP = 3


class SlmsuiteCamera(StreamedCamera):
    loss_detection = ON_REQUEST
    """slmsuite starts each exposure when it is asked for one, so a pause between frames loses none."""

    def __init__(self, settings: CameraSettings, folder: Path) -> None:
        self._device = create_device("camera", settings.class_name, settings.options, folder)
        self._binning, self._is_closed = settings.binning, False
        try:
            with device_call("Setting up the camera", CHECK_DEVICE):
                self._set_up(settings)
        except BaseException:
            self.close()
            raise

    @property
    def exposure_ms(self) -> float:
        with device_call(f"Reading the exposure of {self._label!r}", CHECK_DEVICE):
            return float(self._device.exposure_s) * 1e3

    def set_exposure(self, exposure_ms: float) -> None:
        self._require_idle("change its exposure")
        with device_call(f"Setting {exposure_ms:g} ms on {self._label!r}", "Use an exposure that it allows."):
            self._device.set_exposure(exposure_ms / 1e3)
            self._device.get_exposure()

    def signal_settings(self) -> dict[str, str]:
        with device_call(f"Reading the settings of {self._label!r}", CHECK_DEVICE):
            return {"binning": str(self._binning)} | signal_properties(self._device)

    def close(self) -> None:
        self.stop()
        if not self._is_closed:
            self._is_closed = True
            with device_call("Closing the camera", CHECK_DEVICE):
                close_device(self._device)

    def _set_up(self, settings: CameraSettings) -> None:
        device = self._device
        self._label = str(device.name)
        device.averaging = device.hdr = None
        set_properties(device, settings.properties)
        _warn_of_resets(device, settings.properties)
        device.set_binning(settings.binning)
        if tuple(device.get_binning()) != (settings.binning,) * 2:
            raise DeviceError(
                f"The binning of {self._label!r} stays at {tuple(device.binning)}. Correct it in [camera]."
            )
        if device.bitresolution > 2**device.bitdepth:
            raise DeviceError(
                f"slmsuite bins {self._label!r} in software, which hides saturated pixels. "
                "Write binning = 1 in [camera]."
            )
        if settings.roi:
            self.roi_corner = read_around(settings.roi, self._set_region)
        self.shape = (int(device.shape[0]), int(device.shape[1]))
        self.bit_depth = settings.bit_depth or _bit_depth(device)
        capacity = buffered_frames(
            settings.buffer_mb, math.prod(self.shape) * np.dtype(device.dtype).itemsize
        )
        self._stream = ThreadedStream(
            self._label,
            self._acquire,
            lambda: _EXPOSURES_IN_A_SNAP * device.exposure_s,
            capacity,
            SNAP_TIMEOUT_S,
        )

    def _set_region(self, region: Region | None) -> Region:
        """slmsuite's window is (x, width, y, height), in unbinned pixels."""
        window = region and tuple(self._binning * region[index] for index in (1, 3, 0, 2))
        x, _, y, _ = self._device.set_woi(window)
        rows, columns = self._device.shape
        return int(y) // self._binning, int(x) // self._binning, int(rows), int(columns)

    def _acquire(self, count: int | None) -> Iterator[Frame]:
        started = time.perf_counter()
        # A camera that runs freely holds frames from before this moment.
        self._device.flush()
        for number in itertools.count():
            pixels = np.ascontiguousarray(self._device.get_image())
            yield Frame(pixels, number, time.perf_counter() - started)


def _bit_depth(device: Any) -> int:
    """slmsuite says 8 of every camera behind pylablib or Instrumental, unless it is told otherwise."""
    room = 8 * np.dtype(device.dtype).itemsize
    if device.bitdepth != 8 or room == 8:
        return int(device.bitdepth)
    if depth := makers_bit_depth(device):
        return depth
    warnings.warn(
        f"The camera {device.name!r} does not tell its bit depth, so saturation may be missed. "
        "Write bit_depth in [camera], from its data sheet.",
        QsrWarning,
        stacklevel=2,
    )
    return min(room, 16)


def _warn_of_resets(device: Any, properties: Mapping[str, Any]) -> None:
    is_flir = any(kind.__name__ == "FLIR" for kind in type(device).__mro__)
    if is_flir and (unstated := [name for name in ("Gain", "BlackLevel") if name not in properties]):
        warnings.warn(
            f"slmsuite sets a FLIR camera's {' and '.join(unstated)} to 0 as it opens, whatever you had set. "
            "State yours in [camera], like properties = { Gain = 0, BlackLevel = 5 }. "
            "A black level of 0 cuts off the noise of dark pixels.",
            QsrWarning,
            stacklevel=2,
        )
