"""The few things that every procedure does with the devices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from qsr_lab.arrays import Array, Progress
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState
from qsr_lab.devices.acquisition import show_settled
from qsr_lab.devices.protocols import Rig

Window = tuple[slice, slice]
EVERYTHING = (slice(None), slice(None))

SHORTEST_EXPOSURE_MS = 1e-3


@dataclass
class Probe:
    bench: Bench
    rig: Rig
    state: BenchState
    """What is known so far."""
    progress: Progress
    ask: Callable[[str], None] | None
    """Has the user do something, and returns when it is done. None if nobody is there."""
    patterns: int = 0

    @property
    def longest_exposure_ms(self) -> float:
        stated = self.bench.camera.exposure_ms
        return max(stated, min(100 * stated, 500.0), 100.0)

    def show(self, levels: Array) -> None:
        self.patterns += 1
        show_settled(self.rig, levels, self.state.settle_ms, self.state.stale_frames)

    def show_phase(self, phase: Array) -> None:
        self.show(self.state.system.encode(np.broadcast_to(phase, self.rig.slm.shape), EVERYTHING))

    def set_exposure(self, exposure_ms: float) -> float:
        """Returns what the camera made of it."""
        self.rig.camera.set_exposure(
            float(np.clip(exposure_ms, SHORTEST_EXPOSURE_MS, self.longest_exposure_ms))
        )
        # Some cameras give one more frame at the old exposure.
        self.rig.camera.snap()
        return self.rig.camera.exposure_ms

    def stack(self, frames: int) -> Array:
        return np.array([self.rig.camera.snap() for _ in range(frames)], dtype=np.float32)

    def electrons(self, frames: int = 1) -> Array:
        """The mean of some frames. Saturated pixels are infinite; bad ones copy their neighbours."""
        sensor, stack = self.state.sensor, self.stack(frames)
        dark = sensor.offset_adu + sensor.glow_adu_per_ms * self.rig.camera.exposure_ms
        image = (stack.mean(axis=0) - dark) / sensor.gain_adu_per_e
        image[stack.max(axis=0) >= sensor.saturation_adu] = np.inf
        around = sensor.bad_pixels[:, None] + [[-1, 0], [1, 0], [0, -1], [0, 1], [1, 1]]
        around = np.clip(around, 0, np.array(image.shape) - 1)
        image[tuple(sensor.bad_pixels.T)] = np.sort(image[around[..., 0], around[..., 1]], axis=1)[:, 2]
        return image

    @property
    def full_scale_e(self) -> float:
        return self.state.sensor.full_scale_e

    def expose(self, where: Window | tuple[Array, Array] | Array = EVERYTHING, fill: float = 0.7) -> float:
        """Bring the brightest of these pixels to a share of full scale. Returns the share reached."""
        for _ in range(12):
            reached = float(self.electrons()[where].max()) / self.full_scale_e
            if 0.85 * fill < reached < 1.1 * fill:
                break
            before = self.rig.camera.exposure_ms
            change = 0.125 if np.isinf(reached) else fill / max(reached, fill / 30)
            if self.set_exposure(before * change) == before:
                break
        return reached


def window_around(center: Array, half_px: float, shape: tuple[int, ...]) -> Window:
    rows, columns = (
        slice(max(round(middle - half_px), 0), min(round(middle + half_px) + 1, size))
        for middle, size in zip(center, shape, strict=True)
    )
    return rows, columns


def despeckled(image: Array) -> Array:
    """Without single bright pixels, which no optical pattern has."""
    return median_filter(image, size=3)
