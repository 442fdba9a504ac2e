import subprocess
import sys

import pytest

from qsr_lab.app.rig import open_rig
from qsr_lab.bench.loading import load_bench
from qsr_lab.errors import DeviceError, QsrError, QsrWarning

OWN_STAGE = {"x": {"driver": "lab_own:Stage", "limits_mm": [-1, 1]}}


def events():
    return sys.modules["lab_own"].events


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_everything_is_closed_whatever_ends_the_run(write_bench, failure):
    stdout = sys.stdout
    with pytest.raises(failure), open_rig(load_bench(write_bench(stage=OWN_STAGE)), stages=True):
        assert events() == ["shutter opened"]
        raise failure
    assert events()[1:] == ["shutter closed", "stage closed", "camera closed", "slm closed"]
    assert sys.stdout is stdout


def test_device_that_will_not_close_hides_no_error_and_keeps_no_other_open(write_bench):
    bench = load_bench(write_bench(camera={"options": {"flaw": "will not close"}}))
    with pytest.warns(QsrWarning, match="handle lost"), pytest.raises(KeyError), open_rig(bench):
        raise KeyError
    assert events()[-1] == "slm closed"


@pytest.mark.parametrize(
    ("camera", "message"),
    [
        ({"driver": "micro-manager"}, "Did you mean 'micromanager'"),
        ({"driver": "lab_lost:Camera"}, "Cannot import 'lab_lost'"),
        ({"driver": "lab_own:Webcam"}, "no function or class 'Webcam'"),
        ({"driver": "lab_own:Stage"}, "lacks shape, bit_depth"),
        ({"options": {"serial": 7}}, "Opening lab_own:Camera failed: .*'serial'"),
        ({"shape": [100, 200]}, "device has 512 × 512"),
    ],
)
def test_camera_that_cannot_open_is_explained_and_the_slm_is_closed(write_bench, camera, message):
    with pytest.raises(QsrError, match=message), open_rig(load_bench(write_bench(camera=camera))):
        pass
    assert events()[-1] == "slm closed"


def test_exception_in_a_plugin_becomes_a_device_error(devices):
    with pytest.raises(DeviceError, match=r"snap of lab_own:Camera failed: .*vendor library bug"):
        devices(camera={"options": {"flaw": "broken"}}).camera().snap()


def test_stages_open_on_request_and_keep_their_limits(write_bench):
    bench = load_bench(write_bench(stage=OWN_STAGE))
    with open_rig(bench) as rig:
        assert not rig.stages
    with open_rig(bench, stages=True) as rig:
        rig.stages["x"].move_to(0.5)
        with pytest.raises(DeviceError, match="outside the limits"):
            rig.stages["x"].move_to(1.5)
        assert rig.stages["x"].position_mm() == 0.5


def test_power_meter_that_fails_only_warns(write_bench):
    bench = load_bench(write_bench(power_meter={"driver": "pm100", "address": "nonsense"}))
    with pytest.warns(QsrWarning, match="without the power meter"), open_rig(bench) as rig:
        assert rig.power_meter is None


def test_simulated_rig_imports_no_hardware_library(write_bench):
    simulated = {"driver": "simulated", "shape": [512, 512]}
    script = (
        "import sys; from qsr_lab.app.rig import open_rig; from qsr_lab.bench.loading import load_bench\n"
        "with open_rig(load_bench(sys.argv[1])): print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, write_bench(slm=simulated, camera=simulated)]
    modules = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert "qsr_simulators" in modules
    assert not modules & {"pymmcore_plus", "pyvisa", "PySide6"}


@pytest.mark.slow
def test_micromanager_opens_quietly_beside_a_qt_application(write_bench, demo_config, monkeypatch):
    pytest.importorskip("PySide6.QtWidgets", exc_type=ImportError)
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    monkeypatch.delenv("PYMM_SIGNALS_BACKEND", raising=False)
    script = (
        "import logging, sys; from concurrent.futures import ThreadPoolExecutor\n"
        "from qsr_lab.app.rig import open_rig; from qsr_lab.bench.loading import load_bench\n"
        "from PySide6.QtWidgets import QApplication; application = QApplication([])\n"
        "with open_rig(load_bench(sys.argv[1])) as rig:\n"
        "    print(ThreadPoolExecutor().submit(rig.camera.snap).result().shape, logging.getLogger().level)"
    )
    command = [sys.executable, "-c", script, write_bench(camera=demo_config)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.stdout, result.stderr, result.returncode) == ("(128, 160) 30\n", "", 0)
