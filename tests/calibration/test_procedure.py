import csv
import dataclasses
import io
import json
import shutil

import numpy as np
import pytest
from PIL import Image

import qsr_lab
from benches import write_bench
from qsr_calibration.procedure import calibrate_rig
from qsr_lab.app.cli import main
from qsr_lab.devices.protocols import Rig
from qsr_simulators import SimulatedBench

pytestmark = pytest.mark.slow

TRUTH = {"camera_rotation_deg": 20, "camera_shift_px": [4.3, -2.2], "aberration_rad": {"Z5": 0.3}}


@pytest.fixture(scope="module")
def calibrated_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    assert main(["calibrate", str(write_bench(folder, simulation=TRUTH)), "--yes"]) == 0
    return folder


@pytest.fixture
def folder(calibrated_once, tmp_path):
    return shutil.copytree(calibrated_once, tmp_path / "moved")


def rig_of(bench, **changes):
    simulated = SimulatedBench(bench)
    simulated.use_one_source()
    return simulated, dataclasses.replace(
        Rig(simulated.slm, simulated.camera, simulated.shutter, clock=simulated.clock), **changes
    )


def test_run_finds_the_calibration_and_shows_the_systematic_error(folder, capsys):
    assert (folder / "bench.calibration.pdf").read_bytes().count(b"/Type /Page ") == 1
    assert main(["run", str(folder / "bench.toml"), "--frames", "5"]) == 0
    shown = capsys.readouterr().out
    assert "(5 ok)" in shown and "systematic" in shown


@pytest.mark.parametrize(
    ("changes", "steps"),
    [
        ({"optics": {"wavelength_nm": 640}}, "slm geometry wavefront response"),
        ({"optics": {"focal_length_mm": 60}}, "geometry wavefront response"),
        ({"camera": {"gain_adu_per_e": 0.25}}, "camera"),
        ({"hologram": {"design": "signed"}}, "response"),
    ],
)
def test_run_names_the_steps_that_a_change_outdates(folder, capsys, changes, steps):
    assert main(["run", str(write_bench(folder, simulation=TRUTH, **changes)), "--frames", "1"]) == 1
    assert f"--step {steps}`" in capsys.readouterr().err


def test_exposure_and_readout_may_change_freely(folder):
    changes = {"camera": {"exposure_ms": 4}, "readout": {"pixels": "all", "track_centroid": True}}
    (estimate,) = qsr_lab.run(write_bench(folder, simulation=TRUTH, **changes), frames=1)
    assert estimate[2:5] == pytest.approx((0.08, 0.05, 0.15), abs=0.002)


@pytest.mark.parametrize(
    "change", [{"camera_shift_px": [4.3, -1.7]}, {"aberration_rad": {"Z5": 0.3, "Z8": 0.15}}]
)
def test_frames_are_flagged_once_the_bench_has_moved(folder, change):
    estimates = qsr_lab.run(write_bench(folder, simulation=TRUTH | change), frames=5)
    assert {estimate.status for estimate in estimates} == {"poor_fit"}


def test_a_step_reruns_alone_and_the_previous_file_is_kept(folder):
    path = folder / "bench.calibration.npz"
    before = path.read_bytes()
    steps = qsr_lab.calibrate(write_bench(folder, simulation=TRUTH | {"offset_adu": 130}), ["camera"])
    assert (folder / "bench.calibration.previous.npz").read_bytes() == before
    assert steps["camera"].values["offset_adu"] == pytest.approx(130, abs=0.1)
    assert next(qsr_lab.run(folder / "bench.toml")).status == "ok"


def test_a_second_design_is_added_and_both_run(folder, capsys):
    assert main(["calibrate", str(folder / "bench.toml"), "--designs", "direct"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["response"]
    for design in ("direct", "zernike"):
        (estimate,) = qsr_lab.run(
            write_bench(folder, simulation=TRUTH, hologram={"design": design}), frames=1
        )
        assert estimate.status == "ok"
        assert estimate[2:5] == pytest.approx((0.08, 0.05, 0.15), abs=0.004)


def test_a_step_needs_those_before_it(tmp_path):
    with pytest.raises(qsr_lab.CalibrationError, match="needs camera and slm first"):
        qsr_lab.calibrate(write_bench(tmp_path), ["geometry"])


@pytest.mark.parametrize(
    ("truth", "words"),
    [({"photons_per_ms": 0}, "No light"), ({"phase_range_pi": 0}, "No response to the SLM")],
)
def test_a_dead_bench_is_said_in_plain_words(tmp_path, capsys, truth, words):
    assert main(["calibrate", str(write_bench(tmp_path, simulation=truth)), "--yes"]) == 1
    assert words in capsys.readouterr().err


def test_without_a_shutter_the_user_is_asked_to_block_the_beam(tmp_path):
    bench = qsr_lab.load_bench(write_bench(tmp_path, simulation={"background_e_per_ms": 3}))
    simulated, rig = rig_of(bench, shutter=None)
    requests = []

    def user(request):
        requests.append(request.split()[0])
        simulated.shutter.set_open(request.startswith("Unblock"))

    camera = calibrate_rig(bench, rig, ["camera"], ask=user)["camera"]
    assert requests == ["Block", "Unblock"] and camera.verdict == "pass"
    assert camera.values["stray_e_per_ms"] == pytest.approx(3, rel=0.03)


def test_datasheet_values_and_a_stated_curve_are_used(tmp_path):
    camera = {"gain_adu_per_e": 0.3, "read_noise_e": 5, "offset_adu": 50, "excess_noise_factor": 1.41}
    path = write_bench(tmp_path, camera=camera, slm={"level_2pi": 200}, simulation={"phase_range_pi": 2.0})
    steps = qsr_lab.calibrate(path, ["camera", "slm"])
    assert [steps["camera"].values[key] for key in list(camera)[:3]] == [0.3, 5, 50]
    assert steps["slm"].arrays["phases"][200] == pytest.approx(2 * np.pi)
    assert "for this wavelength" in steps["slm"].warnings[0]


def test_the_gain_of_an_emccd_allows_for_its_excess_noise(tmp_path):
    steps = qsr_lab.calibrate(write_bench(tmp_path, camera={"excess_noise_factor": 1.41}), ["camera"])
    assert steps["camera"].values["gain_adu_per_e"] == pytest.approx(0.25, rel=0.03)


def test_a_flatness_bitmap_is_applied_once(tmp_path):
    """The bitmap cancels the panel's astigmatism, so calibration must find none and add none."""
    y, x = (np.indices((240, 256)) - np.array([119.5, 127.5])[:, None, None]) / 100
    bitmap = np.rint(-2.0 * np.sqrt(6) * 2 * x * y * 200 / (2 * np.pi)) % 200
    Image.fromarray(bitmap.astype(np.uint8)).save(tmp_path / "flat.bmp")
    slm = {"flatness": "flat.bmp", "flatness_level_2pi": 200}
    path = write_bench(tmp_path, slm=slm, simulation={"aberration_rad": {"Z5": 2.0}})
    steps = qsr_lab.calibrate(path, ["camera", "slm", "geometry", "wavefront"])
    assert np.linalg.norm(list(steps["wavefront"].values["aberration_rad"].values())) < 0.02
    image = SimulatedBench(qsr_lab.load_bench(path)).expected_image(qsr_lab.hologram(path))
    (tmp_path / "flawless").mkdir()
    flawless = write_bench(tmp_path / "flawless")
    reference = SimulatedBench(qsr_lab.load_bench(flawless)).expected_image(qsr_lab.hologram(flawless))
    assert image.max() == pytest.approx(reference.max(), rel=0.02)


def test_a_scan_by_the_slm(folder, capsys):
    assert main(["scan", str(folder / "bench.toml"), "--points", "3", "--frames", "2"]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [row["axis"] for row in rows] == list("xxxyyyzzz")
    for row in rows:
        assert float(row[f"l{row['axis']}"]) == pytest.approx(
            float(row["set_l"]), abs=0.002 if float(row["set_l"]) else 0.01
        )
    assert max(len(value) for row in rows for name, value in row.items() if name != "status") <= 12
    assert Image.open(folder / "bench.scan.png").width > 600


def test_a_scan_by_a_stage_through_its_real_driver(folder, capsys):
    stage = {"x": {"driver": "simulated", "limits_mm": [-1, 1], "mm_per_unit": 0.05}}
    path = write_bench(folder, simulation=TRUTH, stage=stage)
    assert main(["scan", str(path), "--stage", "--points", "3", "--frames", "2", "--json"]) == 0
    rows = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [row["lx"] for row in rows[1:]] == pytest.approx([0.1, 0.2], abs=0.002)
    stage["x"]["mm_per_unit"] = 50
    with pytest.raises(qsr_lab.InputError, match="beyond its limits"):
        qsr_lab.scan(write_bench(folder, simulation=TRUTH, stage=stage), stage=True)
