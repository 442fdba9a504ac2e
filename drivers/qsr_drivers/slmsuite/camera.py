"""An slmsuite camera, without slmsuite's averaging and HDR, which would change the noise."""

import itertools
import math
import time
from collections.abc import Iterator
from numbers import Real
from pathlib import Path

import numpy as np

from qsr_drivers.foreign import CHECK_DEVICE, device_call
from qsr_drivers.region import Region, read_around
from qsr_drivers.slmsuite.library import create_device
from qsr_drivers.streamed_camera import StreamedCamera, buffered_frames
from qsr_drivers.threaded_stream import ThreadedStream
from qsr_drivers.time_gaps import ARRIVAL_GAPS, TimeGaps
from qsr_lab.bench.device_settings import CameraSettings
from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import DeviceError

SNAP_TIMEOUT_S = 20.0
"""Allowed on top of the exposures."""
_EXPOSURES_IN_A_SNAP = 3


class SlmsuiteCamera(StreamedCamera):
    loss_detection = ARRIVAL_GAPS
    """slmsuite passes on neither a camera's counter nor its timestamps."""

    def __init__(self, settings: CameraSettings, folder: Path) -> None:
        self._device = create_device("camera", settings, folder)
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
        """slmsuite has no common way to ask for a gain, but some of its cameras keep one."""
        gain = getattr(self._device, "gain", None)
        return {"binning": str(self._binning)} | ({"gain": str(gain)} if isinstance(gain, Real) else {})

    def close(self) -> None:
        self.stop()
        if not self._is_closed:
            self._is_closed = True
            with device_call("Closing the camera", CHECK_DEVICE):
                self._device.close()

    def _set_up(self, settings: CameraSettings) -> None:
        device = self._device
        self._label = str(device.name)
        device.averaging = device.hdr = None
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
        self.bit_depth = settings.bit_depth or int(device.bitdepth)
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
        started, gaps, lost = time.perf_counter(), TimeGaps(is_camera_clock=False), 0
        # A camera that runs freely holds frames from before this moment.
        self._device.flush()
        for arrived in itertools.count():
            pixels = np.ascontiguousarray(self._device.get_image())
            arrival_s = time.perf_counter() - started
            lost += gaps.lost_before(arrival_s)
            yield Frame(pixels, arrived + lost, arrival_s)
