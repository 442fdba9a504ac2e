import numpy as np
import pytest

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
