"""An optical bench as Micro-Manager Python devices, sharing no code with the product or its simulator.

The environment variable INDEPENDENT_BENCH names a JSON file that overrides fields of `Truth`.
The focal field is a padded FFT of the pupil, read by cubic splines at 2 × 2 points in each pixel.
Where it can, it takes other shapes for a flaw than the product's model: crosstalk acts within the SLM's
pixels, the pupil's edge is soft, and the glare has wings. `InProcess` gives the same without waiting.
"""

import json
import os
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from pymmcore_plus.experimental.unicore import ShutterDevice, SimpleCameraDevice, SLMDevice
from scipy import fft, ndimage, sparse, special


@dataclass
class Truth:
    """Shapes and shifts are (row, column). A source is (x, y, z), and the sources share the flux."""

    seed: int = 0
    sources: tuple = ((0, 0, 0),)
    photons_per_ms: float = 1e6
    source_noise: float = 0
    source_swing: float = 0
    wander: float = 0  # the pointing goes round an ellipse once a minute
    jitter: float = 0
    wavelength_nm: float = 633
    bandwidth_nm: float = 0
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
    phase_range_wedge: float = 0  # from the panel's centre to its corner
    flicker: float = 0  # RMS share of the phase, from a sinusoid caught at a random moment
    backplane_rad: float = 0
    crosstalk_px: float | tuple = 0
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
    gain_spread: float = 0
    read_noise_spread: float = 0
    nonlinearity: float = 0
    glare: float = 0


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
        rows, columns = np.mgrid[self.window] - (np.array(t.slm_shape)[:, None, None] - 1) / 2
        bow = zernike(2, 0, columns / t.pupil_radius_px, rows / t.pupil_radius_px)
        self.backplane = np.exp(1j * t.backplane_rad * bow).astype(np.complex64)
        wedge = 1 + t.phase_range_wedge * (rows / t.slm_shape[0] - columns / t.slm_shape[1])
        self.wedge = np.kron(wedge, np.ones((2, 2))).astype(np.float32)
        # Dividing the pupil by the spline's transform makes the FFT give spline coefficients.
        offsets = np.arange(-half, half + 1) / self.size
        self.beam = (beam / np.outer(np.sinc(offsets), np.sinc(offsets)) ** 4).astype(np.complex64)
        self.x, self.y = x[0], y[:, :1]
        self.recentre = np.exp(2j * np.pi * half * np.arange(self.size) / self.size).astype(np.complex64)
        spread = t.bandwidth_nm / np.sqrt(12)
        lines = {t.wavelength_nm - spread, t.wavelength_nm + spread}
        self.sampler = sparse.vstack([self._sampler(line) for line in sorted(lines)], format="csr")

    def _sampler(self, wavelength_nm):
        t = self.truth
        gauss = np.array([-1, 1]) / np.sqrt(12)
        rows, columns = (
            np.arange(n) - (n - 1) / 2 - shift + gauss[:, None]
            for n, shift in zip(t.camera_shape, t.camera_shift_px, strict=True)
        )
        place = (-1 if t.mirrored else 1) * columns[None, :, None, :] + 1j * rows[:, None, :, None]
        step = t.camera_pitch_um * t.slm_pitch_um / (wavelength_nm * t.focal_length_mm)
        cycles = place.ravel() * np.exp(1j * np.radians(t.rotation_deg)) * step  # per SLM pixel
        (i, wi), (j, wj) = (spline_weights(c * self.size, self.size) for c in (cycles.imag, cycles.real))
        wi *= (step * np.sinc(cycles.real) * np.sinc(cycles.imag))[:, None]
        weights, index = wi[:, :, None] * wj[:, None], i[:, :, None] * self.size + j[:, None]
        starts = np.arange(0, weights.size + 1, 16, dtype=np.int32)
        return sparse.csr_array((weights.ravel(), index.ravel(), starts), shape=(cycles.size, self.size**2))

    def phase(self, grey):
        """At 2 × 2 points in each of the panel's pixels."""
        t = self.truth
        phase = np.pi * t.phase_range_pi * (np.arange(256, dtype=np.float32) / 255) ** t.phase_exponent
        fine = phase[grey[self.window]].repeat(2, axis=0).repeat(2, axis=1)
        return ndimage.gaussian_filter(fine, 2 * np.array(t.crosstalk_px)) * self.wedge

    def image(self, phase, sources, pointing=(0, 0), depth=1):
        t, phase = self.truth, np.float32(depth) * phase
        real, imaginary = (
            part[::2, ::2] + part[1::2, ::2] + part[::2, 1::2] + part[1::2, 1::2]
            for part in (np.cos(phase), np.sin(phase))
        )
        # The cover glass reflects before the light reaches the backplane.
        panel = np.float32(np.sqrt(1 - t.unmodulated_power) / 4) * (real + 1j * imaginary) * self.backplane
        panel += np.sqrt(t.unmodulated_power) * np.exp(1j * t.unmodulated_phase_rad)
        total = 0
        for a, b, c in np.add(sources, (*pointing, 0)):
            field = self.beam * panel
            for u, tilt in ((self.x, a), (self.y, b)):
                field *= np.exp(-1j * np.pi * (2 * tilt * u + c * u**2)).astype(np.complex64)
            far = fft.fft(field, self.size, axis=0) * self.recentre[:, None]
            far = fft.fft(far, self.size, axis=1) * self.recentre
            total += (self.sampler @ far.view(np.float32).reshape(-1, 2)) ** 2
        image = (total[:, 0] + total[:, 1]).reshape(-1, *t.camera_shape).mean(axis=0) / len(sources)
        return (1 - t.glare) * image + t.glare * self.veil(image) if t.glare else image

    def veil(self, image):
        """Light scattered with a profile that falls as the cube of the distance."""
        rows, columns = fft.fftfreq(image.shape[0])[:, None], fft.rfftfreq(image.shape[1])
        damping = np.exp(-2 * np.pi * 15 * np.hypot(rows, columns)).astype(np.float32)
        return fft.irfft2(fft.rfft2(image) * damping, image.shape).clip(0)


class Bench:
    def __init__(self, truth, clock=time):
        self.truth, self.optics, self.rng = truth, Optics(truth), np.random.default_rng(truth.seed)
        self.clock, self.sources, shape = clock, truth.sources, truth.camera_shape
        self.dark_e_per_ms = np.zeros(shape)
        hot = self.rng.choice(self.dark_e_per_ms.size, truth.hot_pixels, replace=False)
        self.dark_e_per_ms.flat[hot] = self.rng.uniform(20, 500, truth.hot_pixels)
        self.gains = 1 + truth.gain_spread * self.rng.normal(size=shape)
        self.read_noise_e = truth.read_noise_e * self.rng.lognormal(0, truth.read_noise_spread, shape)
        self.phase = self.optics.phase(np.zeros(truth.slm_shape, np.uint8))
        self.pending, self.open, self.last = [], True, (None, None)

    def show(self, grey):
        self.pending.append((self.clock.monotonic() + self.truth.lag_ms / 1000, grey))

    def light(self):
        t, now = self.truth, self.clock.monotonic()
        while self.pending and self.pending[0][0] <= now:
            self.phase, self.last = self.optics.phase(self.pending.pop(0)[1]), (None, None)
        angle = 2 * np.pi * now / 60
        pointing = t.wander * np.array([np.sin(angle), np.sin(angle + 1)]) + t.jitter * self.rng.normal(
            size=2
        )
        depth = 1 + t.flicker * np.sqrt(2) * np.sin(self.rng.uniform(0, 2 * np.pi))
        scene = (np.ravel(self.sources).tolist(), pointing.tolist(), depth)
        if scene != self.last[0]:
            self.last = (scene, self.optics.image(self.phase, self.sources, pointing, depth))
        power = 1 + t.source_noise * self.rng.normal() + t.source_swing * np.sin(3.1 * angle)
        return t.photons_per_ms * power * self.last[1]

    def counts(self, exposure_ms):
        light = self.gains * self.light() if self.open else 0
        electrons = self.rng.poisson((light + self.dark_e_per_ms) * exposure_ms)
        return np.rint(self.reading(electrons + self.rng.normal(0, self.read_noise_e)))

    def reading(self, electrons):
        t, top = self.truth, 2**self.truth.bits - 1
        signal = electrons / t.electrons_per_count
        signal *= 1 - t.nonlinearity * np.minimum(signal / top, 2)
        return np.clip(signal + t.offset_counts, 0, top)


class InProcess:
    """A camera and its clock, on which exposures take no real time. It is also the shutter."""

    def __init__(self, truth):
        self.now, self.exposure_ms, self.shape, self.bit_depth = 0.0, 10.0, truth.camera_shape, truth.bits
        self.bench = Bench(truth, self)
        self.slm = SimpleNamespace(shape=truth.slm_shape, show=lambda grey: self.bench.show(np.array(grey)))

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds

    def set_open(self, is_open):
        self.bench.open = is_open

    def set_exposure(self, exposure_ms):
        self.exposure_ms = exposure_ms

    def snap(self):
        counts = self.bench.counts(self.exposure_ms)
        self.sleep(self.exposure_ms / 1000 + 0.005)
        return counts.astype(np.uint16)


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
