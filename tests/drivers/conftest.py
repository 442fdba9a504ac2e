import importlib.util
import json
import os
import shutil
import struct
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from qsr_lab.app.opener import DeviceOpener
from qsr_lab.bench.loading import load_bench

FAKES = Path(__file__).with_name("fakes")
DEFAULTS = {
    "optics": {"wavelength_nm": 633, "focal_length_mm": 125, "pupil_radius_mm": 1.28},
    "slm": {"driver": "lab_own:Slm", "pitch_um": 8},
    "camera": {"driver": "lab_own:Camera", "pitch_um": 6.5, "exposure_ms": 1},
}


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)


@pytest.fixture
def write_bench(tmp_path):
    """Writes a bench file from changes to the defaults, in a folder with the user's own modules."""
    for name in ("lab_own.py", "lab_mm.py", "lab_suite.py"):
        shutil.copy(FAKES / name, tmp_path)

    def write(name="bench.toml", **changes):
        tables = {key: DEFAULTS.get(key, {}) | changes.get(key, {}) for key in DEFAULTS | changes}
        (tmp_path / name).write_text("".join(f"{key} = {toml(table)}\n" for key, table in tables.items()))
        return tmp_path / name

    yield write
    for name in ("lab_own", "lab_mm", "lab_suite"):
        sys.modules.pop(name, None)


@pytest.fixture
def devices(write_bench, monkeypatch):
    """Opens single devices of such a bench, until the test ends. Patches outlast their closing."""
    with ExitStack() as cleanup:
        yield lambda **changes: DeviceOpener(load_bench(write_bench(**changes)), cleanup)


@pytest.fixture
def python_config(tmp_path):
    """The keys that select a .cfg of the given devices of lab_mm, as label=class."""

    def write(*lines, **classes):
        loads = [f"pyDevice,{label},lab_mm,{name}" for label, name in classes.items()]
        (tmp_path / "rig.cfg").write_text("".join(f"#py {line}\n" for line in [*loads, *lines]))
        return {"driver": "micromanager", "config": "rig.cfg"}

    return write


@pytest.fixture
def demo_config(tmp_path):
    """The keys that select Micro-Manager's C++ demo camera and shutter."""
    pytest.importorskip("mm_test_adapters")
    (tmp_path / "demo.cfg").write_text(
        "Device,Hub,DemoCamera,DHub\nDevice,Camera,DemoCamera,DCam\nDevice,Shutter,DemoCamera,DShutter\n"
        "Parent,Camera,Hub\nParent,Shutter,Hub\nProperty,Core,Initialize,1\n"
        "Property,Core,Camera,Camera\nProperty,Core,Shutter,Shutter\nProperty,Core,AutoShutter,1\n"
        "Property,Camera,OnCameraCCDXSize,160\nProperty,Camera,OnCameraCCDYSize,128\n"
        "Property,Camera,PixelType,16bit\nProperty,Camera,BitDepth,12\n"
    )
    return {"driver": "micromanager", "config": "demo.cfg"}


@pytest.fixture
def suite():
    """The keys that select a class of lab_suite, with its options."""
    if not importlib.util.find_spec("slmsuite"):
        pytest.skip("needs slmsuite")
    return lambda name, **options: {"driver": "slmsuite", "class": f"lab_suite:{name}", "options": options}


@pytest.fixture
def slmpy_stand_in(tmp_path):
    shutil.copy(FAKES / "slmpy_stand_in.py", tmp_path / "slmpy.py")
    return {"driver": "slmpy", "shape": [200, 322]}


@pytest.fixture
def real_slmpy(desktop):
    spec = importlib.util.find_spec("slmpy")
    if not (spec and importlib.util.find_spec("wx")):
        pytest.skip("needs wxPython and wavefrontshaping/slmPy")
    return {"driver": "slmpy", "monitor": 0, "shape": [240, 400]}


@pytest.fixture
def monitor(desktop):
    pytest.importorskip("PySide6.QtWidgets", exc_type=ImportError)
    # Qt 6.7 and 6.8 do not list Xvfb's second screen, which is not part of one desktop as a real one is.
    pytest.importorskip("PySide6", minversion="6.12")
    return {"driver": "monitor", "monitor": 1, "shape": [200, 322]}


@pytest.fixture
def desktop(tmp_path, monkeypatch):
    """An X server with two screens. Calling it gives a screenshot of one, as (rows, columns, 3)."""
    if not shutil.which("Xvfb"):
        pytest.skip("needs Xvfb")
    screens = ["-screen", "0", "400x240x24", "-screen", "1", "322x200x24"]
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-noreset", "-fbdir", tmp_path, *screens]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            monkeypatch.setenv("DISPLAY", f":{int(server.stdout.readline())}")
            for name in [name for name in os.environ if name.startswith(("QT_", "GDK_", "WAYLAND_"))]:
                monkeypatch.delenv(name)
            monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
            yield lambda screen: _read_framebuffer(tmp_path / f"Xvfb_screen{screen}")
        finally:
            server.terminate()


def _read_framebuffer(path):
    data = path.read_bytes()
    columns, rows = struct.unpack_from(">2I", data, 16)
    (bytes_per_row,) = struct.unpack_from(">I", data, 48)
    return np.frombuffer(data[-rows * bytes_per_row :], np.uint8).reshape(rows, -1, 4)[:, :columns, :3]
