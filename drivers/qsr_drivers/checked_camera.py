"""What the bench file promises of every camera, whoever wrote its driver."""

from collections.abc import Callable
from typing import Any

from qsr_drivers.exposure import set_nearest_exposure
from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.device_settings import CameraSettings
from qsr_lab.devices.protocols import Camera, Frame
from qsr_lab.errors import DeviceError


class CheckedCamera:
    """Keeps the exposure within its maximum, and cuts `roi` out of each frame from `corner` on.

    `check_slm` raises if the SLM has stopped showing its image. No frame is handed over after that.
    """

    is_reading = False
    """Still true after the stream has ended if the driver hangs, perhaps on a lock that closing needs."""

    def __init__(
        self,
        camera: Camera,
        settings: CameraSettings,
        corner: tuple[int, int] | None,
        check_slm: Callable[[], None],
    ) -> None:
        self._camera, self._max_exposure_ms, self._check_slm = camera, settings.max_exposure_ms, check_slm
        self._whole_shape, self._crop = camera.shape, None
        self.shape: Shape = camera.shape
        if corner and settings.roi and settings.roi[2:] != camera.shape:
            (row, column), self.shape = corner, settings.roi[2:]
            self._crop = slice(row, row + self.shape[0]), slice(column, column + self.shape[1])

    def __getattr__(self, name: str) -> Any:
        """The driver's optional members."""
        return getattr(self._camera, name)

    @property
    def crops(self) -> bool:
        return self._crop is not None

    @property
    def bit_depth(self) -> int:
        return self._camera.bit_depth

    @property
    def exposure_ms(self) -> float:
        return self._camera.exposure_ms

    def set_exposure(self, exposure_ms: float) -> None:
        set_nearest_exposure(self._camera, exposure_ms, self._max_exposure_ms)

    def snap(self) -> Array:
        pixels = self._camera.snap()
        self._check_slm()
        return self._cropped(pixels)

    def start(self) -> None:
        self._camera.start()

    def read(self, timeout_s: float) -> Frame | None:
        self.is_reading = True
        try:
            frame = self._camera.read(timeout_s)
        finally:
            self.is_reading = False
        self._check_slm()
        if self._crop and isinstance(frame, Frame):
            return Frame(self._cropped(frame.pixels), frame.number, frame.timestamp_s)
        return frame

    def stop(self) -> None:
        self._camera.stop()

    def close(self) -> None:
        self._camera.close()

    def _cropped(self, pixels: Array) -> Array:
        if self._crop is None:
            return pixels
        if (shape := getattr(pixels, "shape", None)) != self._whole_shape:
            raise DeviceError(
                f"The camera sent a frame of shape {shape} instead of {self._whole_shape}. "
                "Set its ROI and binning in the bench file only."
            )
        # A view would keep the whole frame in every buffer.
        return pixels[self._crop].copy()
