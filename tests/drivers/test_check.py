import json

import pytest

from benches import write_bench as write_simulated
from qsr_drivers import contract
from qsr_lab.app.check import check_bench
from qsr_lab.app.cli import main

SIMULATED = {"driver": "simulated", "shape": [512, 640]}


def test_simulated_bench_with_every_instrument(write_bench, capsys):
    stage = {"z": {"driver": "simulated", "limits_mm": [0, 25], "mm_per_unit": 0.06}}
    path = write_bench(slm=SIMULATED, camera=SIMULATED, power_meter={"driver": "simulated"}, stage=stage)
    assert main(["check", str(path), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["ok"] and report["hologram"]["ok"] and report["shutter"]["present"]
    assert report["camera"]["shape"] == report["slm"]["shape"] == [512, 640]
    assert report["power_meter"]["power_w"] > 0
    assert report["stage"]["z"]["position_mm"] == 12.5


def test_text_report(write_bench, capsys):
    assert main(["check", str(write_bench()), "--contract"]) == 0
    text = capsys.readouterr().out
    assert "512 rows × 512 columns" in text and "7 of 7 checks passed" in text and "FAILED" not in text


def test_what_devices_print_stays_out_of_the_json(write_bench, python_config, capfd):
    main(["check", str(write_bench(camera=python_config(Camera="TalkativeCamera"))), "--json"])
    out, err = capfd.readouterr()
    assert json.loads(out)["camera"]["shape"] == [256, 320]
    assert all(word in err for word in ("warming up", "click", "goodbye", "showing"))


def test_every_device_is_tried_when_one_fails(write_bench, capsys):
    stage = {"x": {"driver": "lab_own:Stage", "limits_mm": [-1, 1]}}
    path = write_bench(slm={"driver": "hdmi"}, power_meter={"driver": "pm100"}, stage=stage)
    assert main(["check", str(path), "--json"]) == 1
    out, err = capsys.readouterr()
    report = json.loads(out)
    assert [report[name]["ok"] for name in ("slm", "camera", "power_meter")] == [False, True, False]
    assert report["stage"]["x"]["ok"] and not report["ok"]
    assert "error: slm: Unknown driver 'hdmi'" in err and "error: power_meter:" in err


def test_hologram_that_does_not_fit_the_real_panel(write_bench):
    report = check_bench(write_bench(slm={"options": {"shape": [200, 200]}}))
    assert report["slm"]["ok"] and not report["ok"]
    assert "pupil" in report["hologram"]["errors"][0]


@pytest.mark.parametrize(("flaw", "kind"), [("shifted", "errors"), ("shifted, says 16", "warnings")])
def test_12_bits_shifted_into_16_are_named_and_the_remedy_works(write_bench, flaw, kind):
    camera = {"options": {"flaw": flaw}}
    (message,) = check_bench(write_bench(camera=camera))["camera"][kind]
    assert "saturation_adu = 65520" in message
    found = check_bench(write_bench(camera=camera | {"bit_depth": 16, "saturation_adu": 65520}))["camera"]
    assert found["errors"] == found["warnings"] == []
    assert found["saturated_pixels"] > 0


def test_camera_that_sends_nothing(write_bench, monkeypatch):
    monkeypatch.setattr(contract, "FRAME_TIMEOUT_S", 0.05)
    found = check_bench(write_bench(camera={"options": {"flaw": "silent"}}))["camera"]
    assert "trigger mode" in found["errors"][0]
    assert found["shape"] == [512, 512]


@pytest.mark.parametrize(
    ("light", "is_ok"),
    [
        ({"photons_per_ms": 1e6}, True),
        ({"photons_per_ms": 1e6, "random_hot_pixels": 3, "hot_e_per_ms": 1e5}, True),
        ({"photons_per_ms": 3e8}, False),
        ({"photons_per_ms": 3e8, "camera_rotation_deg": 30, "camera_shift_px": [9, -12]}, False),
        ({"photons_per_ms": 3e7, "saturation_adu": 4095}, False),
    ],
)
def test_saturated_spots_are_not_ok_but_a_saturated_zero_order_is(tmp_path, capsys, light, is_ok):
    path = write_simulated(tmp_path, simulation=light)
    report = check_bench(path)
    assert report["camera"]["max_adu"] in (4095, 65535)
    assert report["ok"] == is_ok
    assert is_ok or "spots are saturated" in report["hologram"]["errors"][0]


def test_the_bench_that_init_writes_is_in_order_and_leads_on(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init"]) == main(["check", "bench.toml"]) == 0
    assert capsys.readouterr().out.endswith("then `qsr calibrate bench.toml`.\n")


def test_an_uncalibrated_run_that_is_out_of_range_mentions_calibration(tmp_path, capsys):
    path = write_simulated(tmp_path, simulation={"pair": [0.6, 0, 0], "photons_per_ms": 1e6})
    main(["run", str(path), "--frames", "2"])
    assert "not calibrated, which alone can cause out_of_range" in capsys.readouterr().out


def test_two_passes_are_judged_before_there_are_masks(write_bench):
    optics = {"pupil_radius_mm": 0.64, "focal_length_mm": 55}
    keys = {"slm": {"options": {"shape": [448, 960]}}, "hologram": {"design": "sorter", "mask": "sorter.npz"}}
    second_pass = {"distance_mm": 160, "offset_px": [0, 480]}
    found = check_bench(write_bench(optics=optics | {"second_pass": second_pass}, **keys))["hologram"]
    assert found["ok"] and "sorter.npz does not exist yet" in found["warnings"][-1]
    assert found["fresnel_number"] == pytest.approx(0.64**2 / (633e-6 * 160))
