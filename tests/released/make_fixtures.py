"""Writes a release's stored files, its numbers and its interface. Run it with that release installed:

PYTHONPATH=tests python tests/released/make_fixtures.py FOLDER

The cases are those of the newest release. Add one for each new kind of stored readout.
"""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np

import qsr_lab
from qsr_simulators import SimulatedBench
from released.surface import surface

# Coarse camera pixels keep the files small.
ONE_PASS = """\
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
flicker = 0.02
crosstalk_px = [0.3, 0.4]
nonlinearity = 0.01
edge_intensity = 0.7
"""
TWO_PASSES = """\
version = 1
[optics]
wavelength_nm = 633
focal_length_mm = 26
pupil_radius_mm = 0.416
second_pass = {{ distance_mm = 68, offset_px = [0, 208] }}
[slm]
driver = "simulated"
shape = [208, 416]
pitch_um = 8
[camera]
driver = "simulated"
shape = [128, 136]
pitch_um = 8.5
exposure_ms = 1
[simulation]
paced = false
photons_per_ms = {photons}
pair = [0.05, 0.03, 0.1]
camera_rotation_deg = 7
camera_shift_px = [1.3, -2.2]
phase_range_pi = 2.2
aberration_rad = {{ Z5 = 0.2, Z8 = -0.1 }}
second_figure_rad = {{ Z6 = 0.15 }}
distance_scale = 1.02
crosstalk_px = [0.3, 0.4]
"""
FOLLOWING = """\
[hologram]
focus_channel = true
[readout]
pixels = "all"
track_centroid = true
track_focus = true
"""
OIL = """\
[sources]
emitter = "isotropic"
size = "fit"
calibration_size = 0.02
[readout]
pixels = "all"
track_centroid = true
"""
CASES = {
    "oil": ONE_PASS.format(photons=3e6).replace("aperture = 0.1", "aperture = 1.4\nrefractive_index = 1.518")
    + OIL,
    "following": ONE_PASS.format(photons=3e6) + FOLLOWING,
    "direct": ONE_PASS.format(photons=3e4) + '[hologram]\ndesign = "direct"\n',
    "sorter": TWO_PASSES.format(photons=3e5) + '[hologram]\ndesign = "sorter"\nmask = "sorter.npz"\n',
}
FRAMES = 3


def write_case(name, text):
    bench = Path(f"{name}.toml")
    bench.write_text(text)
    if name == "direct":
        shutil.copy("following.calibration.npz", "direct.calibration.npz")
    tuning = {"design": (0.05, 0.03, 0.1), "photons": 3e5} if name == "sorter" else {}
    qsr_lab.calibrate(bench, resume=True, **tuning)
    live = list(qsr_lab.run(bench, FRAMES, record=f"{name}.h5", whole_frames=name == "direct"))
    simulated = SimulatedBench(qsr_lab.load_bench(bench))
    simulated.slm.show(qsr_lab.hologram(bench))
    np.save(f"{name}.frames.npy", [simulated.camera.snap() for _ in range(FRAMES)])
    stack = qsr_lab.analyze(f"{name}.frames.npy", bench)
    return {
        "recorded": [estimate.as_dict() for estimate in live],
        "summary": qsr_lab.analyze(f"{name}.h5").summary.as_dict(),
        "stack": {key: values.tolist() for key, values in stack.estimates.items()},
    }


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    numbers = {name: write_case(name, text) for name, text in CASES.items()}
    Path("numbers.json").write_text(json.dumps(numbers) + "\n")
    scan = qsr_lab.precision_scan("direct.toml", 10, axes="x", to=0.1, points=2, record="scan.h5")
    Path("scan.json").write_text(json.dumps([point._asdict() for point in scan.points]) + "\n")
    for extra in (*Path().glob("*.pdf"), *Path().glob("*.previous.npz")):
        extra.unlink()
    Path("surface.json").write_text(json.dumps(surface(Path.cwd())) + "\n")
