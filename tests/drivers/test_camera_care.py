"""Regions, exposures and cooling, on cameras that do not simply do as they are told."""

import warnings

import numpy as np
import pytest

from qsr_drivers import cooling
from qsr_drivers.contract import streaming
from qsr_drivers.region import read_around
from qsr_lab.app.rig import open_rig
from qsr_lab.errors import DeviceError, InputError, QsrWarning


def test_a_users_camera_gets_its_roi_in_software(devices):
    whole = devices().camera().snap()
    camera = devices(camera={"roi": [3, 5, 32, 48]}).camera()
    np.testing.assert_array_equal(camera.snap(), whole[3:35, 5:53])
    with streaming(camera) as stream:
        assert next(stream).pixels.shape == camera.shape == (32, 48)


def test_a_users_camera_may_apply_the_roi_itself_but_not_lack_room(devices):
    keys = {"roi": [100, 100, 32, 48], "options": {"shape": [32, 48]}}
    assert devices(camera=keys).camera().snap().shape == (32, 48)
    with pytest.raises(DeviceError, match="leaves the sensor of 64 × 64"):
        devices(camera=keys | {"options": {"shape": [64, 64]}}).camera()


def test_a_micromanager_camera_without_roi(devices, python_config):
    camera = devices(camera=python_config(Camera="FreeCamera") | {"roi": [3, 7, 16, 20]}).camera()
    np.testing.assert_array_equal(camera.snap(), np.arange(3, 19)[:, None] * 100 + np.arange(7, 27))


def test_a_rounded_region_is_widened_until_it_holds_the_roi():
    regions = []

    def apply(region):
        regions.append(tuple(value - value % 16 for value in region or (0, 0, 256, 256)))
        return regions[-1]

    assert read_around((40, 70, 50, 20), apply) == (8, 6)
    assert regions[-1] == (32, 64, 64, 32)


@pytest.mark.parametrize(("wanted", "nearest"), [(0.001, 0.5), (5000, 100), (3, 3)])
def test_an_ignored_exposure_becomes_the_nearest_that_is_taken(devices, python_config, wanted, nearest):
    camera = devices(camera=python_config(Camera="StubbornCamera") | {"exposure_ms": 10}).camera()
    camera.set_exposure(wanted)
    assert camera.exposure_ms == pytest.approx(nearest, rel=0.03)


def test_so_does_a_refused_one_and_the_user_is_told(devices):
    with pytest.warns(QsrWarning, match=r"exposure is 0\.1.* nearest to 0\.01 ms"):
        camera = devices(camera={"exposure_ms": 0.01, "options": {"flaw": "refuses under 0.1 ms"}}).camera()
    assert camera.exposure_ms == pytest.approx(0.1, rel=0.03)


def test_settings_that_do_not_take_are_read_back(devices, write_bench, python_config):
    keys = python_config(Camera="StubbornCamera", Gate="StuckShutter")
    with pytest.warns(QsrWarning, match="Gain of Camera is 1, not the 4"):
        devices(camera=keys | {"properties": {"Gain": 4}}).camera()
    with pytest.raises(DeviceError, match="Write binning = 1"):
        devices(camera=keys | {"binning": 2}).camera()
    with pytest.warns(QsrWarning, match="has not opened"), open_rig(write_bench(camera=keys)):
        pass


@pytest.mark.parametrize(
    ("keys", "longest"),
    [
        ({}, 4.5),
        ({"driver": "simulated", "shape": [64, 64]}, 4.5),
        ({"options": {"flaw": "whole milliseconds"}}, 4),
    ],
)
def test_no_exposure_passes_the_stated_maximum(devices, keys, longest):
    camera = devices(camera=keys | {"max_exposure_ms": 4.5}).camera()
    camera.set_exposure(1570)
    assert camera.exposure_ms == longest


def test_a_maximum_that_cannot_be_kept_is_an_error(devices):
    with pytest.raises(InputError, match="above max_exposure_ms"):
        devices(camera={"exposure_ms": 5, "max_exposure_ms": 4})
    keys = {"exposure_ms": 0.5, "max_exposure_ms": 0.5, "options": {"flaw": "automatic exposure"}}
    with pytest.raises(DeviceError, match="stays at 1 ms, above max_exposure_ms"):
        devices(camera=keys).camera()


def test_a_warm_sensor_warns_and_its_cooler_is_asked_to_stay_on(devices, python_config):
    with pytest.warns(QsrWarning, match=r"at -10\.0 °C and its set point is -70 °C.*cooling_wait_s"):
        camera = devices(camera=python_config(Camera="CooledCamera")).camera()
    assert camera._core.mmc.getProperty("Camera", "CoolerMode") == "Fan on at shutdown"


def test_or_it_is_waited_for(devices, python_config, monkeypatch):
    monkeypatch.setattr(cooling, "_POLL_S", 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QsrWarning)
        camera = devices(camera=python_config(Camera="CooledCamera") | {"cooling_wait_s": 600}).camera()
    assert [str(warning.message).endswith("Waiting up to 600 s more.") for warning in caught] == [True]
    assert camera.temperature_c() == (-69, -70)
