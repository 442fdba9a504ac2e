"""A simulated camera: noise, gain, offset, hot pixels and saturation on whatever light it is given."""

import math
import time
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import nominal_sensor
from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import DeviceError, InputError
from qsr_simulators.clock import SimulatedClock
from qsr_simulators.noise import noisy_electrons
from qsr_simulators.panel import Window
from qsr_simulators.truth import Truth

Light = Callable[[float, float], Array | float]
"""Photoelectrons per millisecond in each lit pixel, between two times in seconds."""
_EVERYTHING = (slice(None), slice(None))
_POOLED_ROWS = 32


class SimulatedCamera:
    def __init__(
        self, bench: Bench, shape: Shape, light: Light, clock: SimulatedClock, random: np.random.Generator
    ) -> None:
        self.shape, self.exposure_ms = shape, bench.camera.exposure_ms
        self.bit_depth = min(bench.camera.bit_depth or 16, 16)
        self.brightest_fill = 0.0
        """The most light that any pixel has had in one frame, over what saturates it."""
        self._light, self._clock = light, clock
        self._stated = nominal_sensor(bench, shape, self.bit_depth)
        self._stated_clock_induced_e = bench.camera.clock_induced_e or 0.0
        self._random = random
        self._next_number: int | None = None
        self._started_s = self._due = 0.0

    def follow(self, truth: Truth, lit: Window) -> None:
        """Behave as `truth` says. The maps of the pixels depend on its seed alone."""
        self._lit, self._unlit_noise = lit, (0.0, np.empty(0))
        self._is_mostly_dark = 2 * math.prod(side.stop - side.start for side in lit) < math.prod(self.shape)
        stated, shape = self._stated, self.shape
        self._paced, self._nonlinearity, self._gamma = truth.paced, truth.nonlinearity, truth.gamma
        self._gain = truth.gain_adu_per_e or stated.gain_adu_per_e
        self._offset = float(stated.offset_adu if truth.offset_adu is None else truth.offset_adu)
        self._saturation = min(truth.saturation_adu or stated.saturation_adu, 2**self.bit_depth - 1)
        self._span = max(self._saturation - self._offset, 1.0)
        self._register_variance = (truth.excess_noise_factor or stated.excess_noise_factor) ** 2 - 1
        self._clock_induced_e = (
            self._stated_clock_induced_e if truth.clock_induced_e is None else truth.clock_induced_e
        )

        def spread(purpose: str, size: float) -> Array:
            if not size:
                return np.ones(shape, dtype=np.float32)
            return np.exp(size * truth.random(purpose).standard_normal(shape, dtype=np.float32))

        read_noise = float(stated.read_noise_e if truth.read_noise_e is None else truth.read_noise_e)
        self._read_noise = read_noise * spread("read noise", truth.read_noise_spread)
        self._pixel_gains = spread("pixel gains", truth.pixel_gain_spread)
        self._dark_rate = np.full(shape, truth.background_e_per_ms, dtype=np.float32)
        hot = np.random.default_rng(truth.seed).integers(self._dark_rate.size, size=truth.random_hot_pixels)
        self._dark_rate.flat[hot] += truth.hot_e_per_ms
        for pixel in truth.hot_pixels:
            if np.any(np.greater_equal(pixel, shape)):
                raise InputError(
                    f"simulation.hot_pixels has {list(pixel)}, outside the {shape} frame. Move it."
                )
            self._dark_rate[pixel] += truth.hot_e_per_ms
        self._hot = np.nonzero(self._dark_rate > np.float32(truth.background_e_per_ms))
        self._dark_rate += truth.dark_e_per_ms * spread("dark current", truth.dark_spread)
        self._background_e_per_ms = truth.background_e_per_ms + truth.dark_e_per_ms

    def mean_frame(self, light: Array) -> Array:
        """In ADU, without noise or rounding, for this many photoelectrons per millisecond."""
        return self._adu(self._mean_electrons(light, _EVERYTHING))

    def set_exposure(self, exposure_ms: float) -> None:
        self.exposure_ms = float(np.clip(exposure_ms, 1e-3, 6e5))

    def snap(self) -> Array:
        if self._next_number is not None:
            raise DeviceError("The camera cannot snap while it streams. Stop the stream first.")
        return self._expose()

    def start(self) -> None:
        self._next_number, self._started_s = 0, self._clock.monotonic()
        self._due = time.perf_counter() + self.exposure_ms / 1e3

    def read(self, timeout_s: float) -> Frame | None:
        if self._next_number is None:
            raise DeviceError("The camera is not streaming. Start it first.")
        wait_s = self._due - time.perf_counter() if self._paced else 0
        time.sleep(np.clip(wait_s, 0, timeout_s))
        if wait_s > timeout_s:
            return None
        self._due = max(self._due, time.perf_counter() - 0.1) + self.exposure_ms / 1e3
        self._next_number += 1
        return Frame(self._expose(), self._next_number - 1, self._clock.monotonic() - self._started_s)

    def stop(self) -> None:
        self._next_number = None

    close = stop

    def _expose(self) -> Array:
        start_s = self._clock.monotonic()
        end_s = start_s + self.exposure_ms / 1e3
        light = self._light(start_s, end_s)
        if self._is_mostly_dark:
            frame = self._unlit_frame()
            frame[self._lit] = self._read(light, self._lit)
        else:
            whole = np.zeros(self.shape, dtype=np.float32)
            whole[self._lit] = light
            frame = self._read(whole, _EVERYTHING)
        self._clock.sleep_until(end_s)
        return frame

    def _unlit_frame(self) -> Array:
        """Far from the light, rows are cut from a pool of dark noise, which is many times as fast."""
        rows, columns = self.shape
        if self._unlit_noise[0] != self.exposure_ms:
            noise = self._read_noise[:_POOLED_ROWS]
            mean = np.full_like(noise, self._background_e_per_ms * self.exposure_ms + self._clock_induced_e)
            self._unlit_noise = (self.exposure_ms, self._noisy(mean, noise).ravel())
        stretches = sliding_window_view(self._unlit_noise[1], columns)
        frame = stretches[self._random.integers(len(stretches), size=rows)]
        frame[self._hot] = self._read(0.0, self._hot)
        return frame

    def _read(self, light: Array | float, where: Window | tuple[Array, ...]) -> Array:
        fill = float(np.max(light)) * self.exposure_ms * self._gain / self._span
        self.brightest_fill = max(self.brightest_fill, fill)
        return self._noisy(self._mean_electrons(light, where), self._read_noise[where])

    def _noisy(self, mean: Array, read_noise: Array) -> Array:
        if variance := self._register_variance:
            # The gain register multiplies each electron by a gamma variate of mean 1.
            electrons = noisy_electrons(mean, np.zeros_like(mean), self._random)
            is_charged = electrons > 0
            electrons[is_charged] = self._random.gamma(electrons[is_charged] / variance, variance)
            electrons += read_noise * self._random.standard_normal(mean.shape, dtype=np.float32)
        else:
            electrons = noisy_electrons(mean, read_noise, self._random)
        return np.rint(self._adu(electrons)).astype(np.uint16)

    def _mean_electrons(self, light: Array | float, where: Window | tuple[Array, ...]) -> Array:
        mean = light + self._dark_rate[where]
        mean *= self._pixel_gains[where]
        mean *= self.exposure_ms
        mean += self._clock_induced_e
        return np.minimum(mean, 1e15, out=mean)

    def _adu(self, electrons: Array) -> Array:
        fill = electrons * (self._gain / self._span)
        if self._nonlinearity:
            fill *= 1 - self._nonlinearity * np.minimum(fill, 1)
        if self._gamma != 1:
            fill = np.copysign(np.abs(fill) ** self._gamma, fill)
        fill *= self._span
        fill += self._offset
        return np.clip(fill, 0, self._saturation, out=fill)
