"""The few things that every procedure does with the devices."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import median_filter

from qsr_calibration.latency import LatencyGuard
from qsr_lab.arrays import Array, Progress
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState
from qsr_lab.devices.acquisition import show_settled
from qsr_lab.devices.protocols import Rig

Window = tuple[slice, slice]
Selection = Window | tuple[Array, Array]
EVERYTHING = (slice(None), slice(None))

SHORTEST_EXPOSURE_MS = 1e-3
_MOST_OVEREXPOSURE = 300.0
"""Of the zero order, while fainter light is exposed for longer than a run would."""
_NEIGHBOURS = np.array([[-1, 0], [1, 0], [0, -1], [0, 1], [1, 1]])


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
    peak_e_per_ms: float = 0.0
    """The most light that any pixel has been seen to get, or could get if the beam were sharp."""
    guard: LatencyGuard = field(default_factory=LatencyGuard)

    @property
    def settle_ms(self) -> float:
        return max(self.state.settle_ms, self.guard.wait_ms)

    @property
    def longest_exposure_ms(self) -> float:
        stated = self.bench.camera
        return min(
            max(stated.exposure_ms, min(100 * stated.exposure_ms, 500.0), 100.0),
            stated.max_exposure_ms or math.inf,
        )

    @property
    def full_scale_e(self) -> float:
        sensor = self.state.sensor
        offset = np.median(part(sensor.offset_adu, (slice(None, None, 16),) * 2))
        return float(sensor.saturation_adu - offset) / sensor.gain_adu_per_e

    @property
    def region(self) -> Window:
        """The part of the sensor that light can reach, as the camera step found it."""
        rows, columns = self.rig.camera.shape
        return self.state.region or (slice(0, rows), slice(0, columns))

    def show(self, levels: Array) -> None:
        self.patterns += 1
        self.guard.has_new_pattern = True
        show_settled(self.rig, levels, self.settle_ms, self.state.stale_frames)

    def show_phase(self, phase: Array) -> None:
        self.show(self.state.system.encode(np.broadcast_to(phase, self.rig.slm.shape), EVERYTHING))

    def set_exposure(self, exposure_ms: float) -> float:
        """Returns what the camera made of it."""
        camera, before_ms = self.rig.camera, self.rig.camera.exposure_ms
        camera.set_exposure(min(max(float(exposure_ms), SHORTEST_EXPOSURE_MS), self.longest_exposure_ms))
        if camera.exposure_ms != before_ms:
            self.flush()
        return camera.exposure_ms

    def flush(self) -> None:
        """Some cameras go on giving frames from before a change."""
        for _ in range(max(self.state.stale_frames, 1)):
            self.rig.camera.snap()

    def set_shortest_exposure(self) -> float:
        """A camera may ignore an exposure that is too short, rather than come as near as it can."""
        before_ms, wanted_ms = self.rig.camera.exposure_ms, SHORTEST_EXPOSURE_MS
        while self.set_exposure(wanted_ms) == before_ms and (wanted_ms := 2 * wanted_ms) < before_ms:
            continue
        return self.rig.camera.exposure_ms

    def shorten_exposure(self) -> float:
        """Until no pattern can take a pixel far past saturation. Returns the exposure."""
        if not self.peak_e_per_ms:
            return self.set_shortest_exposure()
        filling_ms, exposure_ms = self.full_scale_e / self.peak_e_per_ms, self.rig.camera.exposure_ms
        return self.set_exposure(0.8 * filling_ms) if exposure_ms > 2 * filling_ms else exposure_ms

    def stack(self, frames: int, where: Selection = EVERYTHING) -> Array:
        """Single frames in ADU."""
        return np.array([self._fresh_frame()[where].astype(np.float32) for _ in range(frames)])

    def frames(self, count: int, pixels: Array) -> Array:
        """(count, n): single frames in photoelectrons at pixels (n, 2). Saturated ones are infinite."""
        return self._electrons(count, (pixels[:, 0], pixels[:, 1]))

    def images(self, count: int, window: Window = EVERYTHING) -> Array:
        """Single frames in photoelectrons. Saturated pixels are infinite; bad ones copy their neighbours."""
        images = self._electrons(count, window)
        bad = self.state.sensor.bad_pixels - [span.start or 0 for span in window]
        bad = bad[((bad >= 0) & (bad < images.shape[1:])).all(axis=1)]
        around = np.clip(bad[:, None] + _NEIGHBOURS, 0, np.array(images.shape[1:]) - 1)
        images[:, bad[:, 0], bad[:, 1]] = np.sort(images[:, around[..., 0], around[..., 1]], axis=2)[..., 2]
        return images

    def electrons(self, frames: int = 1, window: Window = EVERYTHING) -> Array:
        """The mean of some `images`."""
        return self.images(frames, window).mean(axis=0)

    def expose(self, where: Selection | Array = EVERYTHING, fill: float = 0.7) -> float:
        """Bring the brightest of these pixels to a share of full scale, from below. Returns the share."""
        window, exposure_ms = self.region if where is EVERYTHING else EVERYTHING, self.shorten_exposure()
        for _ in range(16):
            image = self.electrons(1, window)
            if np.isfinite(peak := float(image[self.region if window is EVERYTHING else EVERYTHING].max())):
                # Noise alone must not pass for a bright beam at a short exposure.
                is_light = peak > 0.02 * self.full_scale_e
                self.peak_e_per_ms = max(self.peak_e_per_ms, is_light * peak / exposure_ms)
            reached = float(image[where].max()) / self.full_scale_e
            if 0.85 * fill < reached < 1.1 * fill:
                break
            longest_ms = self._longest_harmless_ms() if self.peak_e_per_ms else 20 * exposure_ms
            change = 0.25 if np.isinf(reached) else fill / max(reached, fill / 30)
            wanted_ms, before_ms = min(exposure_ms * change, longest_ms), exposure_ms
            if (exposure_ms := self.set_exposure(wanted_ms)) == before_ms:
                break
        return reached

    def _fresh_frame(self) -> Array:
        bins = (self.region, max(round(self.state.system.geometry.camera_px_per_unit / 2), 1))
        return self.guard.frame(self._snap_after, self.settle_ms, self.rig.camera.exposure_ms, bins)

    def _snap_after(self, wait_ms: float) -> Array:
        if wait_ms:
            self.rig.clock.sleep(wait_ms / 1e3)
            for _ in range(self.state.stale_frames):
                self.rig.camera.snap()
        return self.rig.camera.snap()

    def _longest_harmless_ms(self) -> float:
        return max(self.bench.camera.exposure_ms, _MOST_OVEREXPOSURE * self.full_scale_e / self.peak_e_per_ms)

    def _electrons(self, count: int, where: Selection) -> Array:
        sensor, signal = self.state.sensor, self.stack(count, where)
        is_saturated = signal >= sensor.saturation_adu
        signal -= part(sensor.offset_adu, where)
        signal = linearised(signal, sensor.nonlinearity)
        signal -= part(sensor.glow_adu_per_ms, where) * self.rig.camera.exposure_ms
        signal /= sensor.gain_adu_per_e
        signal[is_saturated] = np.inf
        return signal


def part(values: Array | float, where: Selection) -> Array | float:
    """Of a map that may be one number for all pixels."""
    return values[where] if isinstance(values, np.ndarray) and values.ndim else float(values)


def linearised(signal_adu: Array, nonlinearity: tuple[float, float]) -> Array:
    a, b = nonlinearity
    return signal_adu * (1 + signal_adu * (a + b * signal_adu)) if a or b else signal_adu


def window_around(center: Array, half_px: float, shape: tuple[int, ...]) -> Window:
    rows, columns = (
        slice(max(round(middle - half_px), 0), max(min(round(middle + half_px) + 1, size), 0))
        for middle, size in zip(center, shape, strict=True)
    )
    return rows, columns


def corner(window: Window) -> Array:
    """Its first (row, column)."""
    return np.array([span.start or 0 for span in window])


def moved(window: Window, by: Array) -> Window:
    rows, columns = (
        slice(side.start + step, side.stop + step) for side, step in zip(window, by.tolist(), strict=True)
    )
    return rows, columns


def despeckled(image: Array) -> Array:
    """Without single bright pixels, which no optical pattern has."""
    return median_filter(image, size=3)


def eroded(image: Array) -> Array:
    """The dimmest of each 2 × 2 square: a quick way to ignore lone pixels. One row and column shorter."""
    pairs = np.minimum(image[1:], image[:-1])
    return np.minimum(pairs[:, 1:], pairs[:, :-1])
