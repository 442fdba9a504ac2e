"""The contract suite on every camera and SLM driver. `qsr check BENCH --contract` runs it on a user's."""

import pytest

from qsr_drivers.contract import CAMERA_CONTRACT, SLM_CONTRACT
from qsr_lab.app.check import check_bench

SIMULATED = {"driver": "simulated", "shape": [512, 512]}


@pytest.fixture
def simulated():
    return SIMULATED


@pytest.fixture
def plugin():
    return {}


@pytest.fixture
def python_devices(python_config):
    return python_config(Camera="Camera", Panel="Slm")


@pytest.fixture
def python_ten_bits(python_config):
    return python_config(Panel="DeepSlm") | {"bits": 10}


@pytest.fixture
def served_simulation(write_bench, tmp_path):
    from qsr_simulators.micromanager import write_config

    write_config(tmp_path / "served.cfg", write_bench("truth.toml", slm=SIMULATED, camera=SIMULATED))
    return {"driver": "micromanager", "config": "served.cfg"}


@pytest.fixture
def cropped_plugin():
    return {"roi": [3, 5, 32, 48]}


@pytest.fixture
def suite_camera(suite):
    return suite("Camera")


@pytest.fixture
def suite_slm(suite):
    return suite("Slm")


@pytest.fixture
def suite_ten_bits(suite):
    return suite("Slm", bitdepth=10) | {"bits": 10}


@pytest.mark.parametrize(
    "driver",
    [
        "simulated",
        "plugin",
        "cropped_plugin",
        "demo_config",
        "python_devices",
        "served_simulation",
        "suite_camera",
    ],
)
def test_camera_keeps_the_contract(driver, request, devices):
    camera = devices(camera=request.getfixturevalue(driver), slm=SIMULATED).camera()
    for check in CAMERA_CONTRACT:
        check(camera)


@pytest.mark.parametrize(
    "driver",
    [
        *("simulated", "plugin", "python_devices", "python_ten_bits", "served_simulation"),
        *("monitor", "slmpy_stand_in", "real_slmpy", "suite_slm", "suite_ten_bits"),
    ],
)
def test_slm_keeps_the_contract(driver, request, devices):
    keys = request.getfixturevalue(driver)
    slm = devices(slm=keys, camera=SIMULATED).slm()
    for check in SLM_CONTRACT:
        check(slm, keys.get("bits", 8))


@pytest.mark.parametrize(
    ("flaw", "broken"),
    [
        (None, []),
        ("one buffer", ["leaves_its_frames_alone"]),
        ("old frames", ["streams_numbered_frames", "restarts_without_old_frames"]),
        ("automatic exposure", ["follows_the_exposure"]),
    ],
)
def test_contract_finds_the_flaw_of_a_users_camera(write_bench, flaw, broken):
    options = {"shape": [32, 32]} | ({"flaw": flaw} if flaw else {})
    report = check_bench(write_bench(camera={"options": options}), contract=True)
    assert [name for name, passed in report["camera"]["contract"].items() if not passed] == broken
    assert report["camera"]["ok"] == (not broken)
    assert all(report["slm"]["contract"].values())
