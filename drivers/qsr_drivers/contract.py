"""What the program relies on in every camera and SLM, as checks that run on simulated or real devices.

Each check raises `DeviceError` if the device breaks it. They run in order: the last closes the device.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral

import numpy as np

from qsr_lab.arrays import Array, Shape
from qsr_lab.devices.protocols import SLM, Camera, Frame
from qsr_lab.errors import DeviceError, QsrError
from qsr_lab.optics.encoding import level_dtype

FRAME_TIMEOUT_S = 5.0


@contextmanager
def streaming(camera: Camera) -> Iterator[Iterator[Frame]]:
    """The camera's frames. A stall raises `DeviceError`."""
    timeout_s = FRAME_TIMEOUT_S + 2e-3 * camera.exposure_ms

    def next_frame() -> Frame:
        deadline = time.perf_counter() + timeout_s
        while (frame := camera.read(0.2)) is None:
            _require(
                time.perf_counter() < deadline,
                f"The camera sent no frame in {timeout_s:.0f} s. Check its cable and its trigger mode.",
            )
        _require(isinstance(frame, Frame), "read() must return a qsr_lab.devices.protocols.Frame, or None.")
        _require_image(camera, frame.pixels)
        return frame

    camera.start()
    try:
        yield (next_frame() for _ in itertools.count())
    finally:
        camera.stop()


def describes_its_sensor(camera: Camera) -> None:
    _require_shape(camera.shape)
    depth = camera.bit_depth
    _require(isinstance(depth, Integral) and 8 <= depth <= 32, f"bit_depth is {depth!r}. Return 8 to 32.")


def streams_numbered_frames(camera: Camera) -> None:
    with streaming(camera) as stream:
        frames = list(itertools.islice(stream, 5))
    numbers, times = [frame.number for frame in frames], [frame.timestamp_s for frame in frames]
    _require(
        numbers[0] == 0 and np.all(np.diff(numbers) > 0),
        f"Frames were numbered {numbers}. Count exposures from 0 at start().",
    )
    _require(
        0 <= times[0] < times[-1] < math.inf and np.all(np.diff(times) >= 0),
        f"Frames were timed at {times}. Give the seconds since start().",
    )


def restarts_without_old_frames(camera: Camera) -> None:
    with streaming(camera) as stream:
        next(stream)
        # Leave some frames unread.
        time.sleep(min(3e-3 * camera.exposure_ms + 0.02, 1))
    with streaming(camera) as stream:
        number = next(stream).number
    _require(number == 0, f"A new stream began at frame {number}. start() must discard older frames.")


def leaves_its_frames_alone(camera: Camera) -> None:
    with streaming(camera) as stream:
        images = [next(stream).pixels for _ in range(4)]
    images += [camera.snap(), camera.snap()]
    _require(
        not any(np.may_share_memory(a, b) for a, b in itertools.combinations(images, 2)),
        "The camera reuses the memory of frames that it has handed over. Return a copy.",
    )


def snaps_after_a_stream(camera: Camera) -> None:
    camera.start()
    camera.stop()
    camera.stop()
    _require_image(camera, camera.snap())


def follows_the_exposure(camera: Camera) -> None:
    original = camera.exposure_ms
    _require(0 < original < math.inf, f"exposure_ms is {original!r}. Return the exposure in force.")
    reached = []
    for wanted in (original / 2, original * 2, original):
        camera.set_exposure(wanted)
        reached.append(camera.exposure_ms)
    _require(
        reached[0] < reached[1] and math.isclose(reached[2], original, rel_tol=0.01),
        f"Half, twice and once {original:g} ms gave exposures of {reached}. Turn automatic exposure off.",
    )


def closes_twice(device: Camera | SLM, bits: int = 8) -> None:
    device.close()
    device.close()


def describes_its_panel(slm: SLM, bits: int) -> None:
    _require_shape(slm.shape)


def shows_every_level(slm: SLM, bits: int) -> None:
    levels = _ramp(slm, bits)
    slm.show(levels)
    _require(np.array_equal(levels, _ramp(slm, bits)), "show() changed the levels it was given. Copy them.")


def takes_any_memory_layout(slm: SLM, bits: int) -> None:
    levels = np.asfortranarray(_ramp(slm, bits))[::-1]
    levels.flags.writeable = False
    slm.show(levels)


def refuses_wrong_images(slm: SLM, bits: int) -> None:
    levels = _ramp(slm, bits)
    for wrong in (levels[1:], levels.astype(float)):
        try:
            slm.show(wrong)
        except QsrError:
            continue
        raise DeviceError(f"show() took {wrong.dtype} levels of shape {wrong.shape}. It must raise an error.")
    slm.show(np.zeros_like(levels))


CAMERA_CONTRACT: tuple[Callable[[Camera], None], ...] = (
    describes_its_sensor,
    streams_numbered_frames,
    restarts_without_old_frames,
    leaves_its_frames_alone,
    snaps_after_a_stream,
    follows_the_exposure,
    closes_twice,
)
SLM_CONTRACT: tuple[Callable[[SLM, int], None], ...] = (
    describes_its_panel,
    shows_every_level,
    takes_any_memory_layout,
    refuses_wrong_images,
    closes_twice,
)


def _ramp(slm: SLM, bits: int) -> Array:
    levels = np.arange(math.prod(slm.shape)).reshape(slm.shape) % 2**bits
    return levels.astype(level_dtype(2**bits))


def _require_shape(shape: Shape) -> None:
    is_pair = isinstance(shape, tuple) and len(shape) == 2
    _require(is_pair and min(shape) > 0, f"shape is {shape!r}. Return (rows, columns).")


def _require_image(camera: Camera, pixels: object) -> None:
    _require(
        isinstance(pixels, np.ndarray) and pixels.shape == camera.shape and pixels.dtype.kind in "uif",
        f"The camera has shape {camera.shape}, but gave a {type(pixels).__name__} of shape "
        f"{getattr(pixels, 'shape', 'unknown')}. Return a NumPy array of (rows, columns).",
    )


def _require(holds: object, message: str) -> None:
    if not holds:
        raise DeviceError(message)
