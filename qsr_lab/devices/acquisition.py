"""Streams frames from a camera in a thread of its own, so that no consumer can stall it."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context

from qsr_lab.arrays import Array
from qsr_lab.devices.protocols import Camera, Frame, Rig
from qsr_lab.errors import DeviceError

STALL_S = 5.0
POLL_S = 0.05
_LAST_READ_S = 1.0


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
    """Starts the camera, and gives `take` each frame from a thread of its own, until it returns False."""

    def __init__(self, camera: Camera, take: Callable[[Frame], bool]) -> None:
        self._camera, self._take = camera, take
        self._exposure_s = camera.exposure_ms / 1e3
        self._patience_s = STALL_S + 3 * self._exposure_s
        self._waiting_since: float | None = None
        self._is_halted = self._is_abandoned = False
        self._failure: Exception | None = None
        self._thread = threading.Thread(
            target=copy_context().run, args=(self._pump,), name="qsr-camera", daemon=True
        )
        camera.start()
        self._thread.start()

    def failure(self) -> Exception | None:
        """What has ended the stream. A read that never returns is noticed here, as its thread cannot tell."""
        since = self._waiting_since
        if self._failure is None and since and time.perf_counter() - since > self._patience_s + 1:
            self._failure, self._is_abandoned = self._silence(), True
        return self._failure

    def halt(self, *, is_final: bool = False) -> None:
        """Stop the camera; `take` is not called after that. The end of a run waits less for a late read."""
        if self._is_halted:
            return
        self._is_halted = True
        deadline = time.perf_counter() + (_LAST_READ_S + self._exposure_s if is_final else self._patience_s)
        while self._thread.is_alive() and not self._is_abandoned:
            self._thread.join(POLL_S)
            self._is_abandoned = self._waiting_since is not None and time.perf_counter() > deadline
        if self._thread.is_alive():
            self._failure = self._failure or self._silence()
            # A driver that hangs in one call may well hang in the next.
            stopping = threading.Thread(target=self._try_to_stop, name="qsr-camera-stop", daemon=True)
            stopping.start()
            stopping.join(0.5)
        elif self._failure is None:
            self._camera.stop()
        else:
            self._try_to_stop()

    def _try_to_stop(self) -> None:
        with suppress(DeviceError):  # The failure that killed the camera says more than this one.
            self._camera.stop()

    def _pump(self) -> None:
        try:
            while (frame := self._next_frame()) is not None and not self._is_abandoned:
                if not self._take(frame):
                    break
        except Exception as error:
            self._failure = self._failure or error

    def _next_frame(self) -> Frame | None:
        self._waiting_since = since = time.perf_counter()
        try:
            while not (self._is_halted or self._is_abandoned):
                if (frame := self._camera.read(POLL_S)) is not None:
                    return frame
                if time.perf_counter() - since > self._patience_s:
                    raise self._silence()
            return None
        except DeviceError:
            raise
        except Exception as error:
            raise DeviceError(f"The camera failed: {error!r}. Reconnect it and run `qsr check`.") from error
        finally:
            self._waiting_since = None

    def _silence(self) -> DeviceError:
        silent_s = time.perf_counter() - (self._waiting_since or 0)
        return DeviceError(
            f"The camera has sent no frame for {silent_s:.1f} s. "
            "Check its cable, power and trigger mode, then run `qsr check`."
        )
