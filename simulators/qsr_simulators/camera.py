"""A simulated camera: noise, gain, offset, hot pixels and saturation on whatever light it is given."""

import time
from collections.abc import Callable

import numpy as np

from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import nominal_sensor
from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import DeviceError, InputError
from qsr_simulators.clock import SimulatedClock
from qsr_simulators.truth import Truth

Light = Callable[[float, float], Array | float]
"""Photoelectrons per millisecond in each pixel, between two times in seconds."""


class SimulatedCamera:
    def __init__(self, bench: Bench, truth: Truth, shape: Shape, light: Light, clock: SimulatedClock) -> None:
        self.shape, self.exposure_ms = shape, bench.camera.exposure_ms
        self.bit_depth = min(bench.camera.bit_depth or 16, 16)
        self._light, self._clock, self._paced = light, clock, truth.paced
        stated = nominal_sensor(bench, shape, self.bit_depth)
        self._gain = truth.gain_adu_per_e or stated.gain_adu_per_e
        self._offset = float(stated.offset_adu if truth.offset_adu is None else truth.offset_adu)
        self._read_noise = float(stated.read_noise_e if truth.read_noise_e is None else truth.read_noise_e)
        self._saturation = min(truth.saturation_adu or stated.saturation_adu, 2**self.bit_depth - 1)
        self._extra_variance = stated.excess_noise_factor**2 - 1
        self._random = np.random.default_rng(truth.seed)
        self._dark_rate = np.full(shape, truth.background_e_per_ms, dtype=np.float32)
        self._dark_rate.flat[self._random.integers(self._dark_rate.size, size=truth.random_hot_pixels)] += (
            truth.hot_e_per_ms
        )
        for pixel in truth.hot_pixels:
            if np.any(np.greater_equal(pixel, shape)):
                raise InputError(
                    f"simulation.hot_pixels has {list(pixel)}, outside the {shape} frame. Move it."
                )
            self._dark_rate[pixel] += truth.hot_e_per_ms
        self._next_number: int | None = None
        self._started_s = self._due = 0.0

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
        mean = (self._light(start_s, end_s) + self._dark_rate) * self.exposure_ms
        electrons: Array = self._random.poisson(np.minimum(mean, 1e15)).astype(np.float32)
        if self._extra_variance:
            electrons = self._random.gamma(electrons / self._extra_variance, self._extra_variance)
        electrons += self._read_noise * self._random.standard_normal(self.shape, dtype=np.float32)
        self._clock.sleep_until(end_s)
        return np.rint(self._gain * electrons + self._offset).clip(0, self._saturation).astype(np.uint16)
