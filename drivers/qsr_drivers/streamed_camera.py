"""What cameras from different libraries share: they either stream or take single frames, of one shape."""

import math
from typing import Protocol

from qsr_lab.arrays import Array, Shape
from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import DeviceError

_FEWEST_BUFFERED_FRAMES = 8


class Stream(Protocol):
    def snap(self) -> Array: ...

    def start(self) -> None: ...

    def read(self, timeout_s: float) -> Frame | None: ...

    def stop(self) -> None: ...


def buffered_frames(buffer_mb: int, frame_bytes: int) -> int:
    return max(math.floor(buffer_mb * 2**20 / frame_bytes), _FEWEST_BUFFERED_FRAMES)


class StreamedCamera:
    shape: Shape
    roi_corner = (0, 0)
    """Where the bench file's roi begins in these frames."""
    _label: str
    _stream: Stream
    _is_streaming = False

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
