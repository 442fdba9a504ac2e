import sys

import numpy as np
import pytest

import qsr_lab
from benches import SMALL, columns, random_flaws
from benches import write_bench as write_simulated
from qsr_lab.app.cli import main
from qsr_lab.errors import DeviceError, QsrError


def lab():
    return sys.modules["lab_suite"]


def ramp(top, dtype):
    return (np.arange(48 * 64).reshape(48, 64) % top).astype(dtype)


@pytest.mark.parametrize(("bits", "dtype"), [(8, np.uint8), (10, np.uint16)])
def test_levels_reach_the_panel_without_slmsuites_corrections(devices, suite, bits, dtype):
    slm = devices(slm=suite("Slm", bitdepth=bits) | {"bits": bits}).slm()
    slm.show(ramp(2**bits, dtype))
    assert slm.shape == (48, 64)
    np.testing.assert_array_equal(lab().opened[0].shown, [ramp(2**bits, dtype)], strict=False)


def test_depth_comes_from_the_device(devices, suite, write_bench):
    keys = suite("Slm", bitdepth=10)
    devices(slm=keys).slm().show(ramp(256, np.uint8))
    np.testing.assert_array_equal(lab().opened[0].shown[0], 4 * ramp(256, np.uint16), strict=True)
    found = qsr_lab.check_bench(write_bench(slm=keys))["slm"]
    assert found["bits"] == 10 and "Write bits = 10" in found["warnings"][0]


def test_an_image_that_is_only_logged_as_failed_is_an_error(devices, suite):
    with pytest.raises(DeviceError, match="did not take its image: Santec error"):
        devices(slm=suite("Slm", unplugged=True)).slm().show(ramp(256, np.uint8))


@pytest.mark.parametrize(
    ("name", "options", "keys", "message"),
    [
        ("Slm", {}, {"bits": 10}, "has 8 bits, not 10"),
        ("Slm", {"bitdepth": 10}, {"level_2pi": 1000}, "Write bits = 10"),
        ("Slm", {"bitdepth": 4}, {}, "too few"),
        ("Slm", {"board": 2}, {}, "Opening lab_suite:Slm failed: .*'board'"),
        ("Camera", {}, {}, "not an slmsuite SLM"),
        ("Slim", {}, {}, "no function or class 'Slim'. Write class ="),
        ("Slm", {}, {"class": "Meadowlark"}, 'Write class = "module:Class"'),
    ],
)
def test_wrong_slm_is_named(devices, suite, name, options, keys, message):
    with pytest.raises(QsrError, match=message):
        devices(slm=suite(name, **options) | keys).slm()


def test_missing_extra_is_named(devices, suite, monkeypatch):
    monkeypatch.setitem(sys.modules, "slmsuite", None)
    with pytest.raises(DeviceError, match=r"pip install \"\.\[slmsuite\]\""):
        devices(slm=suite("Slm")).slm()


def test_its_log_stays_out_of_the_output_and_devices_close_once(write_bench, suite, capsys):
    import slmsuite

    slmsuite.configure_logging("INFO")
    try:
        bench = write_bench(
            slm=suite("Slm", resolution=[512, 400]), camera=suite("Camera", resolution=[512, 512])
        )
        main(["check", str(bench), "--json"])
        out, err = capsys.readouterr()
        assert out.startswith('{"ok"') and out.count("\n") == 1 and "Initialized" not in err
        assert lab().opened[0].closes == 1
        slmsuite.logger.info("as before")
        assert "as before" in capsys.readouterr().out
    finally:
        slmsuite.configure_logging(None)


@pytest.mark.parametrize("name", ["Camera", "WindowedCamera"])
def test_roi_depth_and_exposure(devices, suite, name):
    keys = suite(name, averaging=4) | {"roi": [3, 37, 20, 30], "exposure_ms": 2.5}
    camera = devices(camera=keys).camera()
    np.testing.assert_array_equal(camera.snap(), 10 * np.arange(3, 23)[:, None] + np.arange(37, 67))
    assert (camera.bit_depth, camera.exposure_ms, lab().opened[0].exposure) == (12, 2.5, 0.0025)
    assert lab().opened[0].shape == ((20, 30) if name == "Camera" else (32, 64))
    camera.set_exposure(0.001)
    assert camera.exposure_ms == pytest.approx(0.1)


def test_a_snap_is_exposed_after_it_was_asked_for(devices, suite):
    camera = devices(camera=suite("Camera")).camera()
    lab().opened[0].light = 500
    assert camera.snap()[0, 0] == 500


def test_binning_in_software_is_refused(devices, suite):
    with pytest.raises(DeviceError, match="hides saturated pixels"):
        devices(camera=suite("Camera") | {"binning": 2}).camera()


@pytest.mark.slow
def test_a_bench_on_slmsuite_calibrates_and_measures(write_bench, suite, tmp_path):
    (tmp_path / "truth").mkdir()
    truth = str(write_simulated(tmp_path / "truth", simulation=random_flaws(1, mild=True)))
    bench = write_bench(
        optics=SMALL["optics"],
        slm=suite("SimulatedSlm", truth=truth) | {"settle_ms": 0},
        camera=suite("SimulatedCamera", truth=truth) | {"exposure_ms": 10},
    )
    with qsr_lab.open_rig(bench):
        simulated = lab().simulation(truth)
    with simulated.one_source():
        qsr_lab.calibrate(bench)
    simulated.set_pair((0.1, 0.06, 0.2))
    found = qsr_lab.check_bench(bench)["hologram"]
    assert (found["ok"], found["calibration"]) == (True, "current")
    simulated.change(photons_per_ms=2e6 / found["spot_fill"])
    assert "spots are saturated" in qsr_lab.check_bench(bench)["hologram"]["errors"][0]
    simulated.change(photons_per_ms=1e6)
    estimates = list(qsr_lab.run(bench, frames=30))
    assert sum(estimate.status == "ok" for estimate in estimates) >= 28
    assert np.nanmean(columns(estimates), axis=0) == pytest.approx([0.1, 0.06, 0.2], abs=0.005)
