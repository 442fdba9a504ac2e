"""Simulated benches with two reflections, for tests and benchmarks."""

import numpy as np

from benches import random_flaws
from everyday import everyday_flaws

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
