"""Streams frames from a camera in a thread of its own, so that no consumer can stall it."""

import threading
import time
from collections import deque

from qsr_lab.arrays import Array
from qsr_lab.devices.protocols import Camera, Frame, Rig
from qsr_lab.errors import DeviceError

BUFFER_BYTES = 128_000_000
STALL_S = 5.0
_POLL_S = 0.05


def show_settled(rig: Rig, levels: Array, settle_ms: float, stale_frames: int = 0) -> None:
    """Return once any new exposure sees only these levels. The camera must not be streaming."""
    rig.slm.show(levels)
    rig.clock.sleep(settle_ms / 1e3)
    for _ in range(stale_frames):
        rig.camera.snap()


def loss_detection(camera: Camera) -> str:
    """How frames that this camera loses are noticed, in words. Ask once it has streamed."""
    return getattr(camera, "loss_detection", None) or "the driver's frame numbers"


class FrameStream:
    """When the buffer is full the oldest frame is dropped, which shows as a gap in the numbers."""

    def __init__(self, camera: Camera, buffer_bytes: int = BUFFER_BYTES, stall_s: float = STALL_S) -> None:
        self._camera = camera
        self._frames: deque[Frame] = deque()
        self._buffer_bytes = buffer_bytes
        self._patience_s = stall_s + 3 * camera.exposure_ms / 1e3
        self._arrived, self._halted = threading.Event(), threading.Event()
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._pump, name="qsr-camera", daemon=True)
        camera.start()
        self._thread.start()

    def next(self) -> Frame | None:
        """The oldest frame, or None after a short wait. Frames from before a failure come first."""
        if not self._frames:
            self._arrived.clear()
            if not self._frames and self._failure is None:
                self._arrived.wait(_POLL_S)
        failure = self._failure
        if self._frames:
            return self._frames.popleft()
        if failure is not None:
            raise failure
        return None

    @property
    def is_spent(self) -> bool:
        return not (self._frames or self._thread.is_alive() or self._failure)

    def halt(self) -> None:
        """Stop the camera. Frames already taken can still be had."""
        if self._halted.is_set():
            return
        self._halted.set()
        self._thread.join(self._patience_s)
        try:
            self._camera.stop()
        except DeviceError:
            # The failure that killed the camera says more than this one.
            if self._failure is None:
                raise

    def _pump(self) -> None:
        last_arrival = time.monotonic()
        try:
            while not self._halted.is_set():
                frame = self._camera.read(_POLL_S)
                if frame is not None:
                    last_arrival = time.monotonic()
                    self._keep(frame)
                elif time.monotonic() - last_arrival > self._patience_s:
                    raise DeviceError(
                        f"The camera has sent no frame for {self._patience_s:.3g} s. "
                        "Check its cable, power and trigger mode, then run `qsr check`."
                    )
        except DeviceError as error:
            self._failure = error
        except Exception as error:
            self._failure = DeviceError(f"The camera failed: {error!r}. Reconnect it and run `qsr check`.")
            self._failure.__cause__ = error
        finally:
            self._arrived.set()

    def _keep(self, frame: Frame) -> None:
        # With two or more waiting, the consumer cannot find the buffer emptied under it.
        if len(self._frames) > 2 and len(self._frames) * frame.pixels.nbytes >= self._buffer_bytes:
            self._frames.popleft()
        self._frames.append(frame)
        if not self._arrived.is_set():
            self._arrived.set()
