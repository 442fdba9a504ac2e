import ctypes
import ctypes.util
import itertools
import json
import time
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from qsr_drivers import screens as screens_package
from qsr_drivers.contract import streaming
from qsr_drivers.screens import awake
from qsr_drivers.screens import slm as screen_slm
from qsr_lab.errors import DeviceError, InputError, QsrWarning


def noise(shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


@pytest.mark.parametrize("driver", ["monitor", "real_slmpy"])
def test_screenshot_equals_the_levels_as_soon_as_show_returns(driver, request, devices, desktop):
    keys = request.getfixturevalue(driver)
    slm = devices(slm=keys).slm()
    for seed in range(5):
        levels = noise(slm.shape, seed)
        slm.show(levels)
        np.testing.assert_array_equal(desktop(keys["monitor"]), np.dstack([levels] * 3))
    assert not desktop(1 - keys["monitor"]).any()


@pytest.mark.parametrize(
    ("driver", "keys", "environment", "message"),
    [
        ("monitor", {}, {"QT_SCALE_FACTOR": "1.25"}, "scaled to 125%"),
        ("monitor", {"shape": [1080, 1920]}, {}, "has 200 rows × 322 columns"),
        ("monitor", {"monitor": 2}, {}, "no monitor 2.*1: 200 × 322"),
        ("monitor", {}, {"DISPLAY": ""}, "window ended.*(display|xcb)"),
        ("real_slmpy", {}, {"GDK_SCALE": "2"}, "scaled to 200%"),
        ("real_slmpy", {"monitor": 5}, {}, "cannot open monitor 5"),
        ("real_slmpy", {}, {"DISPLAY": ""}, "cannot open monitor 0.*DISPLAY"),
        ("slmpy_stand_in", {}, {"SLMPY_QUIRK": "scaled"}, "100% scaling"),
        ("slmpy_stand_in", {"monitor": 5}, {}, "cannot open monitor 5"),
    ],
)
@pytest.mark.slow
def test_wrong_screen_is_refused(driver, keys, environment, message, request, devices, monkeypatch):
    keys = request.getfixturevalue(driver) | keys
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(DeviceError, match=message):
        devices(slm=keys).slm()


def test_invisible_qt_platform_warns(devices, monkeypatch):
    pytest.importorskip("PySide6.QtWidgets", exc_type=ImportError)
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    with pytest.warns(QsrWarning, match="shows nothing"):
        devices(slm={"driver": "monitor", "monitor": 0}).slm()


def test_more_than_8_bits_are_refused(devices):
    with pytest.raises(InputError, match="bits = 8"):
        devices(slm={"driver": "monitor", "bits": 10}).slm()


def test_slmpy_gets_exact_pixels_and_warns_without_a_stated_shape(devices, slmpy_stand_in, tmp_path):
    with pytest.warns(QsrWarning, match="scaling cannot be ruled out"):
        slm = devices(slm={"driver": "slmpy"}).slm()
    levels = noise((200, 322))
    slm.show(levels)
    np.testing.assert_array_equal(np.load(tmp_path / "screen.npy"), np.dstack([levels] * 3))


@pytest.mark.slow
def test_slmpy_that_hangs_while_opening_is_given_up_on(devices, slmpy_stand_in, monkeypatch):
    monkeypatch.setenv("SLMPY_QUIRK", "hangs opening")
    monkeypatch.setattr(screen_slm, "OPEN_TIMEOUT_S", 1.0)
    with pytest.raises(DeviceError, match="did not answer"):
        devices(slm=slmpy_stand_in).slm()


@pytest.mark.parametrize(("quirk", "message"), [("hangs showing", "did not answer"), ("crashes", "ended")])
def test_slmpy_that_fails_later_is_an_error(devices, slmpy_stand_in, monkeypatch, quirk, message):
    monkeypatch.setenv("SLMPY_QUIRK", quirk)
    if quirk == "hangs showing":
        monkeypatch.setattr(screen_slm, "SHOW_TIMEOUT_S", 0.2)
    slm = devices(slm=slmpy_stand_in).slm()
    with pytest.raises(DeviceError, match=message):
        slm.show(noise(slm.shape))
    with pytest.raises(DeviceError, match="is closed"):
        slm.show(noise(slm.shape))


@pytest.mark.parametrize("source", ["def find_communities(graph): ...", "import a_missing_graph_library"])
def test_the_unrelated_slmpy_package_is_explained(devices, tmp_path, source):
    (tmp_path / "slmpy.py").write_text(source)
    with pytest.raises(DeviceError, match="unrelated package") as caught:
        devices(slm={"driver": "slmpy"}).slm()
    assert "github.com/wavefrontshaping/slmPy" in str(caught.value)


def test_a_screen_may_be_named(devices, monitor, desktop):
    name = devices(slm=monitor).slm().screen_name
    with pytest.raises(DeviceError, match=f"no monitor 'HOLOEYE'.*1: 200 × 322, '{name}'"):
        devices(slm=monitor | {"monitor": "HOLOEYE"}).slm()


@pytest.fixture
def two_named_screens(tmp_path, monkeypatch):
    """Qt's offscreen platform, whose window jumps to the first screen once a file `unplugged` exists."""
    pytest.importorskip("PySide6.QtWidgets", exc_type=ImportError)
    screens = [
        {"name": "DELL", "width": 400, "height": 240},
        {"name": "PLUTO", "x": 400, "width": 322, "height": 200},
    ]
    (tmp_path / "screens.json").write_text(json.dumps({"screens": screens, "windowFrameMargins": False}))
    (tmp_path / "unplugging_window.py").write_text(UNPLUGGING_WINDOW)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen:configfile=screens.json")
    monkeypatch.setattr(screens_package, "open_monitor", partial(screen_slm.ScreenSlm, "unplugging_window"))
    return {"driver": "monitor", "monitor": "pluto"}


UNPLUGGING_WINDOW = """
from pathlib import Path
from qsr_drivers.screens import monitor_window, qt_panel

class Panel(qt_panel.Panel):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.startTimer(10)

    def timerEvent(self, event):
        if Path("unplugged").exists():
            primary = qt_panel.QGuiApplication.primaryScreen()
            self.setScreen(primary)
            self.setGeometry(primary.geometry())

qt_panel.Panel = Panel
monitor_window.main()
"""


@pytest.mark.filterwarnings("ignore:Qt's offscreen")
@pytest.mark.parametrize("driver", ["two_named_screens", "slmpy_stand_in"])
def test_pulling_the_cable_ends_the_frames_without_another_image(
    driver, request, devices, tmp_path, monkeypatch
):
    monkeypatch.setenv("SLMPY_QUIRK", "on wx")
    opener = devices(slm=request.getfixturevalue(driver), camera={"options": {"shape": [16, 16]}})
    slm, camera = opener.slm(), opener.camera()
    slm.show(noise((200, 322)))
    with streaming(camera) as stream:
        next(stream)
        (tmp_path / "unplugged").touch()
        with pytest.raises(DeviceError, match=r"unplugged.*lost its image"):
            for _ in itertools.islice(stream, 3000):
                time.sleep(0.01)


def test_windows_is_asked_to_keep_the_display_on(monkeypatch):
    states = []
    kernel = SimpleNamespace(SetThreadExecutionState=lambda state: states.append(state.value))
    monkeypatch.setattr(awake, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(awake.ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
    awake.keep_display_awake()
    assert states == [0x80000003]


def test_x11s_screen_saver_is_kept_off(devices, monitor):
    x11 = ctypes.CDLL("libX11.so.6")
    x11.XOpenDisplay.restype = ctypes.c_void_p
    saver = ctypes.CDLL(ctypes.util.find_library("Xss") or pytest.skip("needs libXss"))
    display, info = ctypes.c_void_p(x11.XOpenDisplay(None)), (ctypes.c_int * 16)()

    def is_blanked():
        saver.XScreenSaverQueryInfo(display, ctypes.c_ulong(x11.XDefaultRootWindow(display)), info)
        return info[2] == 1

    try:
        x11.XActivateScreenSaver(display)
        assert is_blanked()
        devices(slm=monitor).slm()
        assert any(not is_blanked() or time.sleep(0.05) for _ in range(400))
    finally:
        x11.XCloseDisplay(display)
