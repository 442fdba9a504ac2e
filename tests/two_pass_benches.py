"""Simulated benches with two reflections, for tests and benchmarks."""

import cmath

import numpy as np
from scipy import fft, ndimage

from benches import merged, random_flaws
from everyday import everyday_flaws
from qsr_lab.optics.zernike import zernike

TWO_PASS = {
    "optics": {
        "wavelength_nm": 633,
        "focal_length_mm": 55,
        "pupil_radius_mm": 0.64,
        "second_pass": {"distance_mm": 160, "offset_px": [0, 480]},
    },
    "slm": {"driver": "simulated", "shape": [448, 960], "pitch_um": 8},
    "camera": {"driver": "simulated", "shape": [192, 208], "pitch_um": 6.5, "exposure_ms": 1},
    "hologram": {"design": "sorter", "mask": "sorter.npz"},
    "simulation": {"paced": False, "photons_per_ms": 3e5, "read_noise_e": 1.4},
}
# The same Fresnel number with fewer pixels and less room, so that tests are quick.
SMALL_TWO_PASS = merged(
    TWO_PASS,
    optics={
        "focal_length_mm": 26,
        "pupil_radius_mm": 0.416,
        "second_pass": {"distance_mm": 68, "offset_px": [0, 208]},
    },
    slm={"shape": [208, 416]},
    camera={"shape": [128, 136]},
)


def two_pass_flaws(seed, everyday=False):
    """A [simulation] section, in which 5% of the field ignores the SLM at each reflection."""
    random = np.random.default_rng([seed, 2])

    def modes(rms, count):
        weights = random.normal(size=count)
        return {f"Z{j}": w for j, w in enumerate(rms * weights / np.linalg.norm(weights), 4)}

    def offset_px():
        angle = random.uniform(0, 2 * np.pi)
        return random.uniform(7, 10) * np.array([np.cos(angle), np.sin(angle)])

    return (everyday_flaws(seed) if everyday else random_flaws(seed)) | {
        "photons_per_ms": 3e5,
        "read_noise_e": 1.4,
        "gain_adu_per_e": random.uniform(2, 4),
        "saturation_adu": 65535,
        "aberration_rad": modes(0.5, 12),
        "second_figure_rad": modes(0.5, 12),
        "pupil_offset_px": offset_px(),
        "second_offset_px": offset_px(),
        "distance_scale": 1 + 0.03 * float(random.choice([-1, 1])),
        "unmodulated_power": 0.05**2,
        "unmodulated_phase_rad": random.uniform(-np.pi, np.pi),
    }


class UnlikeTwoPass:
    """Optics for the simulator that break the model's assumptions, in place of its `TwoPass`.

    The iris is whole pixels, the beam is mottled, the panel is wavy, only a disc of the second reflection
    passes light, crosstalk blurs grey levels instead of phase, the unmodulated light misses the panel's
    figure, and pixels are points.
    """

    tilt_only_shifts, width = False, 4.0

    def __init__(self, bench, truth, panel):
        self._truth, random, second = truth, truth.random("unlike"), bench.optics.second_pass
        radius_px, half = bench.pupil_radius_px, min(panel.shape) // 2
        self._windows, axes = [], []
        for side, offset in ((-1, truth.pupil_offset_px), (1, truth.second_offset_px)):
            middle = (np.array(panel.shape) + side * np.array(second.offset_px)) // 2
            self._windows.append(tuple(slice(int(m) - half, int(m) + half) for m in middle))
            axes.append([(np.arange(-half, half) + 0.5 - shift) / radius_px for shift in offset])
        (y, self._x), (self.y, self.x) = axes
        self._y = y[:, None]

        def wavy(rms, size):
            waves = ndimage.gaussian_filter(
                random.normal(size=(2 * half,) * 2), size * radius_px, mode="wrap"
            )
            return rms * waves / waves.std()

        def modes(named, x, y):
            return sum(rms * zernike(int(name[1:]), x, y) for name, rms in named.items())

        beam = (np.hypot(self._x, self._y) <= 1) * (1 + wavy(0.03, 0.15))
        phase = modes(truth.aberration_rad, self._x, self._y)
        self._beam = beam / np.linalg.norm(beam) * np.exp(1j * phase)
        figure = modes(truth.second_figure_rad, self.x / 2, self.y[:, None] / 2)
        self._figures = [wavy(0.3, 1.0) + wavy(0.03, 0.12), figure + wavy(0.2, 0.5) + wavy(0.03, 0.12)]
        self._passes = np.hypot(*np.mgrid[-half:half, -half:half] + 0.5) <= min(half, 2.1 * radius_px)
        self._size = fft.next_fast_len(4 * half)
        cycles = fft.fftfreq(self._size)
        walk_px = (
            truth.distance_scale * second.distance_mm * bench.optics.wavelength_nm / bench.slm.pitch_um**2
        )
        # Steeper light would wrap round, and it misses the second reflection anyway.
        self._transfer = np.exp(-1j * np.pi * walk_px * cycles**2) * (np.abs(walk_px * cycles) < 2 * half)
        self._shift = np.subtract(truth.second_offset_px, truth.pupil_offset_px)[:, None] * cycles

    def field(self, levels, depth, r, scale=1.0):
        x, y = self._x, self._y
        source = np.exp(-2j * np.pi * r[0] * x - 1j * np.pi * r[2] * x**2)
        field = self._beam * source * np.exp(-2j * np.pi * r[1] * y - 1j * np.pi * r[2] * y**2)
        field = (field * self._reflection(levels, depth, 0)).astype(np.complex64)
        for shift in self._shift[::-1]:
            transfer = (self._transfer * np.exp(-2j * np.pi * shift)).astype(np.complex64)
            field = fft.ifft(fft.fft(field, self._size) * transfer)[:, : len(x)].T
        return np.ascontiguousarray(field * self._passes * self._reflection(levels, depth, 1), np.complex64)

    def _reflection(self, levels, depth, plane):
        truth = self._truth
        grey = ndimage.gaussian_filter(levels[self._windows[plane]] / np.float32(255), truth.crosstalk_px)
        phase = (
            depth * np.pi * truth.phase_range_pi * grey**truth.phase_exponent + self._figures[plane]
        ).astype("f4")
        return 0.95 * (np.cos(phase) + 1j * np.sin(phase)) + 0.05 * cmath.exp(
            1j * truth.unmodulated_phase_rad
        )
