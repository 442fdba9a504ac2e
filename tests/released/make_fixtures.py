"""Writes a release's stored files, its numbers and its interface. Run it with that release installed:

PYTHONPATH=tests python tests/released/make_fixtures.py FOLDER
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np

import qsr_lab
from qsr_simulators import SimulatedBench
from released.surface import surface

# Coarse camera pixels keep the files small.
BENCH = """\
version = 1
[optics]
wavelength_nm = 633
focal_length_mm = 62.5
pupil_radius_mm = 0.8
numerical_aperture = 0.1
[slm]
driver = "simulated"
shape = [216, 224]
pitch_um = 8
[camera]
driver = "simulated"
shape = [128, 136]
pitch_um = 15
exposure_ms = 10
[simulation]
paced = false
photons_per_ms = {photons}
pair = [0.08, -0.05, 0.15]
camera_rotation_deg = 7
camera_shift_px = [1.3, -2.2]
phase_range_pi = 2.2
aberration_rad = {{ Z5 = 0.2, Z8 = -0.1 }}
"""
CASES = {
    "central": (3e6, ""),
    "all": (3e6, '[readout]\npixels = "all"\ntrack_centroid = true\n'),
    "signed": (8e6, '[hologram]\ndesign = "signed"\n'),
    "mask": (3e4, '[hologram]\ndesign = "mask"\nmask = "mask.npy"\n'),
}
FRAMES = 3


def write_case(folder, name, photons, sections):
    bench = folder / f"{name}.toml"
    bench.write_text(BENCH.format(photons=photons) + sections)
    if name == "mask":
        qsr_lab.design_mask(folder / "central.toml", (0.08, -0.05, 0.15), folder / "mask.npy")
    if name != "central":
        shutil.copy(folder / "central.calibration.npz", folder / f"{name}.calibration.npz")
    qsr_lab.calibrate(bench, resume=True)
    live = list(qsr_lab.run(bench, FRAMES, record=folder / f"{name}.h5", whole_frames=name == "central"))
    simulated = SimulatedBench(qsr_lab.load_bench(bench))
    simulated.slm.show(qsr_lab.hologram(bench))
    np.save(folder / f"{name}.frames.npy", [simulated.camera.snap() for _ in range(FRAMES)])
    stack = qsr_lab.analyze(folder / f"{name}.frames.npy", bench)
    return {
        "recorded": [estimate.as_dict() for estimate in live],
        "summary": qsr_lab.analyze(folder / f"{name}.h5").summary.as_dict(),
        "stack": {key: values.tolist() for key, values in stack.estimates.items()},
    }


if __name__ == "__main__":
    target = Path(sys.argv[1])
    numbers = {name: write_case(target, name, *case) for name, case in CASES.items()}
    (target / "numbers.json").write_text(json.dumps(numbers) + "\n")
    (target / "surface.json").write_text(json.dumps(surface(target / "central.toml"), indent=1) + "\n")
    for extra in (*target.glob("*.pdf"), *target.glob("*.previous.npz")):
        extra.unlink()
