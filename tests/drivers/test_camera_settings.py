"""What a camera reports about the settings that a calibration depends on."""

import pytest

from qsr_lab.devices.camera_settings import camera_settings, changed_settings


@pytest.mark.parametrize(
    ("line", "changed"),
    [
        ("Gain,4", ["Gain was 0 and is 4"]),
        ("BitDepth,14", ["bit_depth was 12 and is 14", "BitDepth was 12 and is 14"]),
        ("ScanMode,2", ["ScanMode was 1 and is 2"]),
        ("Exposure,77", []),
        ("CCDTemperature,-3", []),
    ],
)
def test_a_cfg_that_changes_signal_or_noise_shows(devices, demo_config, tmp_path, line, changed):
    before = camera_settings(devices(camera=demo_config).camera())
    with (tmp_path / "demo.cfg").open("a") as config:
        config.write(f"Property,Camera,{line}\n")
    assert changed_settings(before, camera_settings(devices(camera=demo_config).camera())) == changed


def test_a_camera_need_not_report_any(devices):
    assert camera_settings(devices().camera()) == {"bit_depth": "12"}


def test_spelling_and_settings_that_one_side_lacks_are_no_change():
    assert changed_settings({"Gain": "4", "Port": "EM"}, {"Gain": "4.0000", "Speed": "1"}) == []
