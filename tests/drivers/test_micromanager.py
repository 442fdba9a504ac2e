import itertools
import sys
import time

import numpy as np
import pytest

from qsr_drivers.contract import streaming
from qsr_drivers.micromanager import MicroManagerCamera, load_core, python_stream
from qsr_drivers.micromanager.shutter import find_shutter
from qsr_lab.app.rig import open_rig
from qsr_lab.bench.loading import load_bench
from qsr_lab.errors import DeviceError, QsrError, QsrWarning


def lab():
    return sys.modules["lab_mm"]


@pytest.fixture
def demo(write_bench, demo_config):
    """The C++ demo camera with a buffer of 25 frames, and its core."""
    settings = load_bench(write_bench(camera=demo_config | {"buffer_mb": 1})).camera
    with load_core(settings.config) as core:
        camera = MicroManagerCamera(core, settings)
        camera.set_exposure(0.5)
        yield camera, core
        camera.close()


def test_demo_camera_takes_its_settings_from_the_bench_file(devices, demo_config):
    keys = {"binning": 2, "roi": [4, 8, 32, 48], "exposure_ms": 0.25, "properties": {"BitDepth": 10}}
    camera = devices(camera=demo_config | keys).camera()
    assert (camera.shape, camera.bit_depth, camera.exposure_ms) == ((32, 48), 10, 0.25)
    with streaming(camera) as stream:
        frames = list(itertools.islice(stream, 50))
    assert [frame.number for frame in frames] == list(range(50))
    assert frames[-1].pixels.dtype == np.uint16
    assert frames[-1].timestamp_s > frames[0].timestamp_s


def test_binning_shrinks_the_frame_and_exposure_is_clamped(devices, demo_config):
    camera = devices(camera=demo_config | {"binning": 4}).camera()
    assert camera.snap().shape == (32, 40)
    camera.set_exposure(1e6)
    assert camera.exposure_ms == 10000
    camera.set_exposure(0.001)
    assert camera.exposure_ms == 0.01


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"properties": {"PixelTyp": "8bit"}}, "Did you mean 'PixelType'"),
        ({"properties": {"PixelType": "9bit"}}, "Use one of: .*16bit"),
        ({"properties": {"CameraName": "mine"}}, "read-only"),
        ({"properties": {"PixelType": "32bitRGB"}}, "monochrome"),
        ({"binning": 3}, "Use one of: 1, 2, 4, 8"),
        ({"roi": [100, 0, 64, 64]}, "leaves the sensor of 128 × 160"),
        ({"device": "Andor"}, "no Camera named 'Andor'.*'Camera'"),
        ({"shape": [160, 128]}, "Rows come first"),
        ({"config": "absent.cfg"}, "Cannot read .*absent.cfg"),
    ],
)
def test_wrong_setting_is_named(devices, demo_config, keys, message):
    with pytest.raises(QsrError, match=message):
        devices(camera=demo_config | keys).camera()


@pytest.mark.slow
def test_overflow_of_the_cpp_buffer_shows_as_a_gap(demo):
    camera, core = demo
    with streaming(camera) as stream:
        assert next(stream).number < 1000
        while int(_latest_number(core.mmc)) < 1100:
            time.sleep(0.02)
        number = next(stream).number
    assert number > 1100 - 30


def _latest_number(mmc):
    try:
        return mmc.getLastImageAndMD()[1]["ImageNumber"]
    except IndexError:
        return -1


def test_cpp_camera_that_stops_is_an_error_after_its_last_frames(demo):
    camera, core = demo
    with streaming(camera) as stream:
        next(stream)
        core.mmc.stopSequenceAcquisition()
        with pytest.raises(DeviceError, match="stopped streaming"):
            list(itertools.islice(stream, 30))


def test_snap_while_streaming_is_refused(demo):
    camera, _ = demo
    with streaming(camera), pytest.raises(DeviceError, match=r"Call stop\(\) first"):
        camera.snap()


@pytest.mark.parametrize("is_open", [False, True])
def test_exposures_leave_the_shutter_as_it_is(demo, is_open):
    camera, core = demo
    find_shutter(core).set_open(is_open)
    camera.snap()
    with streaming(camera) as stream:
        next(stream)
        assert core.mmc.getShutterOpen() == is_open
    assert core.mmc.getShutterOpen() == is_open


def test_python_devices_need_no_defaults_and_share_one_core(write_bench, python_config):
    keys = python_config(Cam="Camera", Panel="Slm", Gate="Shutter")
    levels = np.arange(48 * 64).reshape(48, 64).astype(np.uint8)
    with open_rig(load_bench(write_bench(camera=keys, slm=keys))) as rig:
        assert rig.camera._core is rig.slm._core
        rig.slm.show(levels)
        rig.camera.set_exposure(0.004)
        assert rig.camera.exposure_ms == 0.004
        assert [rig.camera.snap()[0, 0] for _ in range(200)] == list(range(200))
        assert lab().shutter_moves == [True]
    assert lab().shutter_moves == [True, False]
    np.testing.assert_array_equal(lab().shown, [levels])


def test_python_camera_roi_bit_depth_and_exposure_limits(devices, python_config):
    camera = devices(camera=python_config(Camera="PatternCamera") | {"roi": [3, 7, 16, 20]}).camera()
    np.testing.assert_array_equal(camera.snap(), np.arange(3, 19)[:, None] * 10 + np.arange(7, 27))
    assert camera.bit_depth == 12
    assert camera.shutter is None
    camera.set_exposure(0.001)
    assert camera.exposure_ms == 0.05


def test_overflow_of_a_python_camera_drops_the_oldest_and_tears_none(devices, python_config):
    camera = devices(camera=python_config(Camera="Camera") | {"buffer_mb": 1, "exposure_ms": 0.01}).camera()
    with streaming(camera) as stream:
        assert lab().many_taken.wait(60)
        frames = list(itertools.islice(stream, 100))
    assert frames[0].number > 80
    assert all((frame.pixels == frame.number).all() for frame in frames)


@pytest.mark.filterwarnings("error")
def test_dying_python_camera_gives_its_frames_and_then_its_cause(devices, python_config):
    with streaming(devices(camera=python_config(Camera="DyingCamera")).camera()) as stream:
        assert [next(stream).number for _ in range(3)] == [0, 1, 2]
        with pytest.raises(DeviceError, match="USB cable pulled"):
            next(stream)


def test_stalled_python_camera_hangs_neither_snap_nor_close(write_bench, python_config, monkeypatch):
    monkeypatch.setattr(python_stream, "SNAP_TIMEOUT_S", 0.05)
    bench = load_bench(write_bench(camera=python_config(Camera="StallingCamera")))
    with pytest.raises(DeviceError, match="stalled"), open_rig(bench) as rig:
        rig.camera.snap()
    lab().release.set()


@pytest.mark.parametrize(
    ("classes", "keys", "message"),
    [
        ({"Camera": "AbsentCamera"}, {}, "no camera on the bus"),
        ({"Camera": "Misspelt"}, {}, "line 1.*Misspelt"),
        ({"A": "Camera", "B": "Camera"}, {}, "names no default Camera.*'A', 'B'"),
        ({"Panel": "Slm"}, {}, "has no Camera device"),
        ({"Camera": "Camera"}, {"binning": 2}, "Write binning = 1"),
        ({}, {}, "lists no devices"),
    ],
)
def test_wrong_python_configuration_is_named_quietly(devices, python_config, capfd, classes, keys, message):
    with pytest.raises(QsrError, match=message):
        devices(camera=python_config(**classes) | keys).camera()
    assert capfd.readouterr() == ("", "")


def test_several_shutters_without_a_default_warn(write_bench, python_config):
    bench = load_bench(write_bench(camera=python_config(Camera="Camera", A="Shutter", B="Shutter")))
    with pytest.warns(QsrWarning, match="several shutters"), open_rig(bench) as rig:
        assert rig.shutter is None


def test_colour_slm_gets_grey_in_every_colour(devices, python_config):
    levels = np.random.default_rng(0).integers(0, 256, (48, 64), np.uint8)
    devices(slm=python_config(Panel="ColourSlm")).slm().show(levels)
    np.testing.assert_array_equal(lab().shown, [np.dstack([levels] * 3)])


@pytest.mark.parametrize(("device", "bits", "message"), [("Slm", 10, "8-bit"), ("DeepSlm", 8, "more than 8")])
def test_slm_depth_that_differs_from_the_device_is_refused(devices, python_config, device, bits, message):
    with pytest.raises(DeviceError, match=message):
        devices(slm=python_config(Panel=device) | {"bits": bits}).slm()
