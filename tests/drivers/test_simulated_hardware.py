"""The simulated bench behind the real Micro-Manager and VISA drivers."""

import dataclasses
import json
from contextlib import closing

import numpy as np
import pytest

from qsr_drivers.visa import Controllers
from qsr_lab.app.cli import main
from qsr_lab.app.rig import open_rig
from qsr_lab.bench.loading import load_bench
from qsr_simulators import SimulatedBench
from qsr_simulators.instruments import serve_stage
from qsr_simulators.micromanager import write_config

SIMULATED = {"driver": "simulated", "shape": [512, 512]}
SERVED = {"driver": "micromanager", "config": "served.cfg"}
PAIR = (0.11, 0.06, 0.2)
LIGHT = {"photons_per_ms": 1e7}
STAGE = {"driver": "simulated", "limits_mm": [-0.01, 0.01]}
NOMINAL = {"gain_adu_per_e": 1, "offset_adu": 100, "read_noise_e": 1.4, "exposure_ms": 10}


def assert_reads(pair, output, frames):
    rows = [json.loads(line) for line in output.splitlines()]
    assert [(row["frame"], row["status"]) for row in rows] == [(n, "ok") for n in range(frames)]
    for name, truth in zip(("lx", "ly", "lz"), pair, strict=True):
        standard_error = np.mean([row[f"sigma_{name}"] for row in rows]) / np.sqrt(frames)
        assert standard_error < 0.002
        assert np.mean([row[name] for row in rows]) == pytest.approx(truth, abs=4 * standard_error)


@pytest.mark.slow
def test_whole_readout_through_micromanager(write_bench, tmp_path, capsys):
    truth = write_bench(
        "a truth, with a comma.toml",
        slm=SIMULATED,
        camera=SIMULATED | NOMINAL,
        simulation=LIGHT | {"lag_ms": 30},
    )
    bench = write_bench(
        slm=SERVED | {"settle_ms": 40}, camera=SERVED | NOMINAL, readout={"assume_nominal": True}
    )
    for pair in (PAIR, (0.05, 0.15, 0.25)):
        write_config(tmp_path / "served.cfg", truth, pair)
        assert main(["run", str(bench), "--frames", "20", "--json"]) == 0
        assert_reads(pair, capsys.readouterr().out, 20)


def test_simulated_camera_watches_a_real_slm(write_bench, capsys):
    bench = write_bench(
        slm={"options": {"shape": [400, 600]}, "settle_ms": 0},
        camera=SIMULATED | NOMINAL,
        readout={"assume_nominal": True},
        simulation=LIGHT | {"pair": PAIR},
    )
    assert main(["run", str(bench), "--frames", "10", "--json"]) == 0
    assert_reads(PAIR, capsys.readouterr().out, 10)


def test_closed_shutter_stays_closed_in_a_snap(write_bench, tmp_path):
    write_config(tmp_path / "served.cfg", write_bench("truth.toml", slm=SIMULATED, camera=SIMULATED))
    with open_rig(load_bench(write_bench(slm=SERVED, camera=SERVED))) as rig:
        assert rig.camera.snap().max() > 10_000
        rig.shutter.set_open(False)
        assert rig.camera.snap().max() < 120


def test_power_meter_reads_the_simulated_light(write_bench):
    keys = {"power_meter": {"driver": "simulated"}, "simulation": {"photons_per_ms": 1e9}}
    with open_rig(load_bench(write_bench(slm=SIMULATED, camera=SIMULATED, **keys))) as rig:
        assert rig.power_meter.read_watts() == pytest.approx(1e12 * 6.62607e-34 * 2.997925e8 / 633e-9)
        rig.shutter.set_open(False)
        assert rig.power_meter.read_watts() == 0


@pytest.mark.parametrize("protocol", ["gcs", "esp301"])
def test_stage_moves_the_simulated_source(write_bench, protocol):
    keys = {"optics": {"numerical_aperture": 0.1}, "stage": {"y": STAGE}, "simulation": {"pair": [0, 0, 0]}}
    bench = load_bench(write_bench(slm=SIMULATED, camera=SIMULATED, **keys))
    simulated, flat = SimulatedBench(bench), np.zeros((512, 512), np.uint8)

    def peak():
        return np.array(np.unravel_index(simulated.expected_image(flat).argmax(), (512, 512)))

    before = peak()
    with serve_stage(simulated, bench, "y", protocol) as server, closing(Controllers()) as controllers:
        settings = dataclasses.replace(bench.stage.y, driver=protocol, address=server.address)
        # One unit is λ/NA, and shifts the image by λf/R.
        controllers.open_stage(settings, "stage.y").move_to(633e-6 / 0.1)
    assert np.abs(peak() - before) == pytest.approx([bench.camera_px_per_unit, 0], abs=1)
