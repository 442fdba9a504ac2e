"""Calibration and readout through the command line, on a bench that shares no code with the simulator."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from everyday_trials import independent
from independent_trial import aberration

pytestmark = pytest.mark.slow

RIG = """\
#py pyDevice,Camera,independent_bench,Camera
#py pyDevice,SLM,independent_bench,SLM
#py pyDevice,Shutter,independent_bench,Shutter
Property,Core,Initialize,1
#py Property,Core,Camera,Camera
#py Property,Core,SLM,SLM
#py Property,Core,Shutter,Shutter
"""

NOMINAL = """\
[optics]
wavelength_nm = 633
focal_length_mm = 40
pupil_radius_mm = 0.8

[slm]
driver = "micromanager"
config = "rig.cfg"
pitch_um = 8

[camera]
driver = "micromanager"
config = "rig.cfg"
pitch_um = 6.5
exposure_ms = 10
"""


FLAWS = {
    "focal_length_mm": 40.8,
    "camera_shift_px": (9.3, -11.8),
    "rotation_deg": 17,
    "mirrored": True,
    "pupil_shift_px": (-7.4, 9.5),
    "phase_range_pi": 2.3,
    "phase_exponent": 1.2,
    "unmodulated_power": 0.03,
    "aberration_rad": aberration(0.6),
    "crosstalk_px": 0.5,
    "hot_pixels": 30,
    "lag_ms": 25,
}


def qsr(folder, sources, *arguments):
    """Run one command with these sources switched on, and return its standard output."""
    truth = folder / "truth.json"
    truth.write_text(json.dumps({**FLAWS, "sources": sources}), encoding="utf-8")
    path = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, "-m", "qsr_lab", *arguments],
        cwd=folder,
        env={**os.environ, "INDEPENDENT_BENCH": str(truth), "PYTHONPATH": path, "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_flawed_bench_calibrated_from_nominal_values_reads_pairs_truly(tmp_path):
    (tmp_path / "rig.cfg").write_text(RIG, encoding="utf-8")
    (tmp_path / "bench.toml").write_text(NOMINAL, encoding="utf-8")
    qsr(tmp_path, [(0, 0, 0)], "calibrate", "bench.toml", "--yes")

    for l in np.array([(0.04, 0.15, 0.1), (0.15, 0.04, 0.25)]):
        output = qsr(tmp_path, [list(l), list(-l)], "run", "bench.toml", "--json", "--frames", "400")
        frames = [json.loads(line) for line in output.splitlines()]
        assert len(frames) == 400
        assert np.mean([frame["status"] == "ok" for frame in frames]) >= 0.99

        estimates = np.array([[frame[f"l{axis}"] for axis in "xyz"] for frame in frames], float)
        sigmas = np.array([[frame[f"sigma_l{axis}"] for axis in "xyz"] for frame in frames], float)
        np.testing.assert_array_less(np.abs(np.nanmean(estimates, axis=0) - l), [0.003, 0.003, 0.008])
        np.testing.assert_allclose(np.nanstd(estimates, axis=0), np.nanmean(sigmas, axis=0), rtol=0.2)


def test_an_everyday_bench_with_every_flaw_at_its_limit(tmp_path):
    figures = independent(tmp_path, seed=1, frames=200)
    assert figures["independent: not ok"][0] <= 0.05
    assert np.less(figures["independent: bias"], [0.002, 0.005]).all()
    assert figures["independent: scatter / σ - 1"][0] < 0.2
    assert figures["independent: joint intervals that miss"] == [0]
    assert np.less(figures["independent: one source's upper end"], [0.025, 0.07]).all()
