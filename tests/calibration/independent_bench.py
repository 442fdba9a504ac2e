"""An optical bench as Micro-Manager Python devices, sharing no code with the product or its simulator.

The environment variable INDEPENDENT_BENCH names a JSON file that overrides fields of `Truth`.
The focal field is a padded FFT of the pupil, read by cubic splines at 2 × 2 points in each pixel.
"""

import json
import os
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from pymmcore_plus.experimental.unicore import ShutterDevice, SimpleCameraDevice, SLMDevice
from scipy import fft, ndimage, sparse, special


@dataclass
class Truth:
    """Shapes and shifts are (row, column). A source is (x, y, z), and the sources share the flux."""

    seed: int = 0
    sources: tuple = ((0, 0, 0),)
    photons_per_ms: float = 1e6
    flicker: float = 0
    wavelength_nm: float = 633
    focal_length_mm: float = 40
    pupil_radius_px: float = 100
    pupil_shift_px: tuple = (0, 0)
    edge_blur_px: float = 0
    beam_waist: float = np.inf  # 1/e² radius of the intensity, in pupil radii
    aberration_rad: tuple = ()  # (n, m, RMS), with m < 0 for the sine
    slm_shape: tuple = (256, 320)
    slm_pitch_um: float = 8
    phase_range_pi: float = 2
    phase_exponent: float = 1
    crosstalk_px: float = 0
    unmodulated_power: float = 0
    unmodulated_phase_rad: float = 0
    lag_ms: float = 0
    camera_shape: tuple = (256, 256)
    camera_pitch_um: float = 6.5
    camera_shift_px: tuple = (0, 0)
    rotation_deg: float = 0
    mirrored: bool = False
    read_noise_e: float = 1.4
    electrons_per_count: float = 0.5
    offset_counts: float = 100
    bits: int = 16
    hot_pixels: int = 0


def zernike(n, m, x, y):
    radius, angle, k = np.hypot(x, y), np.arctan2(y, x), (n - abs(m)) // 2
    radial = radius ** abs(m) * special.eval_jacobi(k, 0, abs(m), 2 * radius**2 - 1)
    return np.sqrt((n + 1) * (2 if m else 1)) * radial * (np.sin(-m * angle) if m < 0 else np.cos(m * angle))


def spline_weights(position, size):
    """The four knots of a periodic cubic B-spline around each position, and their weights."""
    knots = np.floor(position)[:, None] + np.arange(-1, 3)
    distance = np.abs(position[:, None] - knots)
    weights = ((2 - distance) ** 3 - 4 * np.clip(1 - distance, 0, None) ** 3) / 6
    return knots.astype(np.int32) % size, weights.astype(np.float32)


class Optics:
    """Grey levels to the fraction of the light that each camera pixel receives."""

    def __init__(self, truth):
        self.truth = t = truth
        self.size = fft.next_fast_len(int(8 * t.pupil_radius_px))
        centre = (np.array(t.slm_shape) - 1) / 2 + t.pupil_shift_px
        half = int(t.pupil_radius_px + 4 * t.edge_blur_px) + 2
        self.window = tuple(slice(round(c) - half, round(c) + half + 1) for c in centre)
        y, x = (np.mgrid[self.window] - centre[:, None, None]) / t.pupil_radius_px
        beam = (x**2 + y**2 <= 1) * np.exp(-(x**2 + y**2) / t.beam_waist**2)
        beam = ndimage.gaussian_filter(beam, t.edge_blur_px)
        beam = beam / np.linalg.norm(beam)
        beam = beam * np.exp(1j * sum(rms * zernike(n, m, x, y) for n, m, rms in t.aberration_rad))
        # Dividing the pupil by the spline's transform makes the FFT give spline coefficients.
        offsets = np.arange(-half, half + 1) / self.size
        beam /= np.outer(np.sinc(offsets), np.sinc(offsets)) ** 4
        self.fields = [
            (beam * np.exp(-1j * np.pi * (2 * (a * x + b * y) + c * (x**2 + y**2)))).astype(np.complex64)
            for a, b, c in t.sources
        ]
        self.recentre = np.exp(2j * np.pi * half * np.arange(self.size) / self.size).astype(np.complex64)
        self.sampler = self._sampler()

    def _sampler(self):
        t = self.truth
        gauss = np.array([-1, 1]) / np.sqrt(12)
        rows, columns = (
            np.arange(n) - (n - 1) / 2 - shift + gauss[:, None]
            for n, shift in zip(t.camera_shape, t.camera_shift_px, strict=True)
        )
        place = (-1 if t.mirrored else 1) * columns[None, :, None, :] + 1j * rows[:, None, :, None]
        step = t.camera_pitch_um * t.slm_pitch_um / (t.wavelength_nm * t.focal_length_mm)
        cycles = place.ravel() * np.exp(1j * np.radians(t.rotation_deg)) * step  # per SLM pixel
        (i, wi), (j, wj) = (spline_weights(c * self.size, self.size) for c in (cycles.imag, cycles.real))
        wi *= (step * np.sinc(cycles.real) * np.sinc(cycles.imag))[:, None]
        weights, index = wi[:, :, None] * wj[:, None], i[:, :, None] * self.size + j[:, None]
        starts = np.arange(0, weights.size + 1, 16, dtype=np.int32)
        return sparse.csr_array((weights.ravel(), index.ravel(), starts), shape=(cycles.size, self.size**2))

    def phase(self, grey):
        t = self.truth
        phase = np.pi * t.phase_range_pi * (np.arange(256, dtype=np.float32) / 255) ** t.phase_exponent
        return ndimage.gaussian_filter(phase[grey[self.window]], t.crosstalk_px)

    def image(self, grey):
        t, phase = self.truth, self.phase(grey)
        panel = np.sqrt(1 - t.unmodulated_power) * (np.cos(phase) + 1j * np.sin(phase))
        panel += np.sqrt(t.unmodulated_power) * np.exp(1j * t.unmodulated_phase_rad)
        total = 0
        for field in self.fields:
            far = fft.fft(field * panel.astype(np.complex64), self.size, axis=0) * self.recentre[:, None]
            far = fft.fft(far, self.size, axis=1) * self.recentre
            total += sum((self.sampler @ part.ravel()) ** 2 for part in (far.real, far.imag))
        return total.reshape(4, *t.camera_shape).mean(axis=0) / len(self.fields)


class Bench:
    def __init__(self, truth):
        self.truth, self.optics, self.rng = truth, Optics(truth), np.random.default_rng(truth.seed)
        self.dark_e_per_ms = np.zeros(truth.camera_shape)
        hot = self.rng.choice(self.dark_e_per_ms.size, truth.hot_pixels, replace=False)
        self.dark_e_per_ms.flat[hot] = self.rng.uniform(20, 500, truth.hot_pixels)
        self.light = self.optics.image(np.zeros(truth.slm_shape, np.uint8))
        self.pending, self.open = [], True

    def show(self, grey):
        self.pending.append((time.monotonic() + self.truth.lag_ms / 1000, grey))

    def settle(self):
        while self.pending and self.pending[0][0] <= time.monotonic():
            self.light = self.optics.image(self.pending.pop(0)[1])

    def electrons(self, exposure_ms):
        flux = self.open * self.truth.photons_per_ms * (1 + self.truth.flicker * self.rng.normal())
        self.settle()
        return self.rng.poisson((flux * self.light + self.dark_e_per_ms) * exposure_ms)

    def counts(self, exposure_ms):
        t = self.truth
        electrons = self.electrons(exposure_ms) + self.rng.normal(0, t.read_noise_e, t.camera_shape)
        return np.clip(np.rint(electrons / t.electrons_per_count + t.offset_counts), 0, 2**t.bits - 1)


@cache
def bench():
    return Bench(Truth(**json.loads(Path(os.environ["INDEPENDENT_BENCH"]).read_text(encoding="utf-8"))))


class Timed:
    exposure_ms = 10.0

    def get_exposure(self):
        return self.exposure_ms

    def set_exposure(self, exposure_ms):
        self.exposure_ms = exposure_ms


class Camera(Timed, SimpleCameraDevice):
    def sensor_shape(self):
        return tuple(bench().truth.camera_shape)

    def dtype(self):
        return np.uint8 if bench().truth.bits == 8 else np.uint16

    def snap(self, buffer):
        end = time.monotonic() + self.exposure_ms / 1000
        buffer[:] = bench().counts(self.exposure_ms)
        time.sleep(max(0, end - time.monotonic()))
        return {}


class SLM(Timed, SLMDevice):
    def shape(self):
        return tuple(bench().truth.slm_shape)

    def dtype(self):
        return np.uint8

    def set_image(self, pixels):
        self.loaded = np.array(pixels).reshape(self.shape())

    def display_image(self):
        bench().show(self.loaded)


class Shutter(ShutterDevice):
    def get_open(self):
        return bench().open

    def set_open(self, open):
        bench().open = bool(open)
