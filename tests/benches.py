"""Simulated benches for tests and benchmarks."""

import json

import numpy as np

import qsr_lab
from qsr_lab.instrument.run import prepare_run
from qsr_simulators import SimulatedBench

FULL = {
    "optics": {"wavelength_nm": 633, "focal_length_mm": 125, "pupil_radius_mm": 1.28},
    "slm": {"driver": "simulated", "shape": [400, 440], "pitch_um": 8},
    "camera": {"driver": "simulated", "shape": [512, 512], "pitch_um": 6.5, "exposure_ms": 10},
    "simulation": {"paced": False},
}
# Half the pixels each way, so that tests are quick. Its spots are closer, which is harder.
SMALL = {
    "optics": {"wavelength_nm": 633, "focal_length_mm": 62.5, "pupil_radius_mm": 0.8},
    "slm": {"driver": "simulated", "shape": [240, 256], "pitch_um": 8},
    "camera": {"driver": "simulated", "shape": [256, 272], "pitch_um": 6.5, "exposure_ms": 10},
    "simulation": {"paced": False, "photons_per_ms": 3e7},
}

CORNERS = [
    (x, y * sign_y, z * sign_z)
    for x in (0.04, 0.15)
    for y in (0.04, 0.15)
    for z in (0.1, 0.25)
    for sign_y, sign_z in ((1, 1), (-1, 1), (1, -1), (-1, -1))
]
"""Of the range over which calibration is judged, with every mirror image."""


def merged(base, **changes):
    """`base` with keys changed in each named section; None removes a key."""
    sections = {name: base.get(name, {}) | changes.get(name, {}) for name in base | changes}
    return {name: {k: v for k, v in keys.items() if v is not None} for name, keys in sections.items()}


def write_bench(folder, base=SMALL, **changes):
    def toml(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
        if isinstance(value, list | tuple | np.ndarray):
            return "[" + ", ".join(map(toml, value)) + "]"
        return json.dumps(value.item() if isinstance(value, np.generic) else value)

    path = folder / "bench.toml"
    lines = [
        line
        for name, keys in merged(base, **changes).items()
        for line in (f"[{name}]", *(f"{key} = {toml(value)}" for key, value in keys.items()))
    ]
    path.write_text("\n".join(lines) + "\n")
    return path


def random_flaws(seed, mild=False):
    """A [simulation] section. Mild flaws are only a shifted and rotated camera."""
    random = np.random.default_rng(seed)

    def up_to(length):
        angle = random.uniform(0, 2 * np.pi)
        return length * random.uniform(0.7, 1) * np.array([np.cos(angle), np.sin(angle)])

    flaws = {"seed": seed, "camera_shift_px": up_to(15), "camera_rotation_deg": random.uniform(-180, 180)}
    # A 12-bit camera whose gain, offset and noise the bench file does not state.
    flaws |= {"gain_adu_per_e": random.uniform(0.2, 0.6), "offset_adu": 90, "read_noise_e": 2}
    flaws |= {"saturation_adu": 4095, "photons_per_ms": 1e6}
    if mild:
        return flaws
    aberration = random.normal(size=12)
    aberration *= 0.6 / np.linalg.norm(aberration)
    return flaws | {
        "focal_length_scale": random.uniform(0.98, 1.02),
        "camera_mirrored": bool(random.integers(2)),
        "pupil_offset_px": up_to(12),
        "phase_range_pi": random.uniform(1.9, 2.6),
        "phase_exponent": random.uniform(0.8, 1.3),
        "unmodulated_power": 0.03,
        "aberration_rad": {f"Z{j}": rms for j, rms in enumerate(aberration, 4)},
        "random_hot_pixels": 60,
        "lag_ms": random.uniform(10, 60),
    }


class Trials:
    """Monte Carlo on a simulated bench, through its SLM and camera, with the readout that `qsr run` uses."""

    def __init__(self, path):
        self._bench = bench = qsr_lab.load_bench(path)
        self.setup, self.simulated = prepare_run(bench), SimulatedBench(bench)
        self.simulated.slm.show(self.setup.levels)
        self.simulated.clock.sleep(1)

    def frames(self, l, count, centroid=(0, 0, 0)):
        self.simulated.set_pair(tuple(l))
        self.simulated.set_centroid(tuple(centroid))
        return (self.simulated.camera.snap() for _ in range(count))

    def estimates(self, l, count, centroid=(0, 0, 0)):
        return [self.setup.readout.estimate(frame) for frame in self.frames(l, count, centroid)]

    def noiseless(self, l):
        """The estimate from the mean frame, whose error is the bias that averaging cannot remove."""
        self.simulated.set_pair(tuple(l))
        self.simulated.set_centroid((0, 0, 0))
        electrons = self._bench.camera.exposure_ms * self.simulated.expected_image(self.setup.levels)
        truth = self._bench.simulation
        return self.setup.readout.estimate(truth["offset_adu"] + truth["gain_adu_per_e"] * electrons)


def columns(estimates, prefix=""):
    """(frames, 3) of lx, ly and lz, or of their σ with the prefix "sigma_"."""
    return np.array([[getattr(estimate, f"{prefix}l{axis}") for axis in "xyz"] for estimate in estimates])
