"""slmsuite's own classes, on fakes of the makers' libraries."""

import codecs
import gc
import importlib
import runpy
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import qsr_lab
from qsr_drivers.contract import streaming
from qsr_lab.devices.camera_settings import camera_settings, changed_settings
from qsr_lab.errors import DeviceError, QsrWarning

pytestmark = [pytest.mark.filterwarnings("ignore:(?s).*not installed"), pytest.mark.usefixtures("suite")]
vendor = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("fakes") / "vendor_libraries.py")))
LEVELS = np.full((vendor.ROWS, vendor.COLUMNS), 3, np.uint8)


@pytest.fixture
def install(monkeypatch):
    """Puts fakes into a module of slmsuite, and gives the keys that select a class of it."""

    def install(class_name, **fakes):
        module = importlib.import_module(f"slmsuite.hardware.{class_name.partition(':')[0]}")
        for name, fake in fakes.items():
            monkeypatch.setattr(module, name, fake, raising=False)
        return {"driver": "slmsuite", "class": f"slmsuite.hardware.{class_name}"}

    return install


@pytest.fixture
def santec(install):
    def windows_codec(name):
        return codecs.lookup("ascii") if name == "mbcs" else None

    codecs.register(windows_codec)
    yield (dll := vendor.SantecDll(table_nm=1550)), install("slms.santec:Santec", slm_funcs=dll)
    codecs.unregister(windows_codec)


@pytest.fixture
def own_function(tmp_path):
    def write(source):
        (tmp_path / "lab_suite.py").write_text(source)
        return {"driver": "slmsuite", "class": "lab_suite:make"}

    return write


def test_a_santec_keeps_its_phase_table(devices, santec):
    dll, keys = santec
    with pytest.warns(QsrWarning, match="keeps its phase table for 1550 nm.* 4.90π at 633 nm"):
        slm = devices(slm=keys).slm()
    gc.collect()
    slm.show(LEVELS)
    assert (dll.table_nm, dll.saves, dll.shown.max()) == (1550, 0, 12)


@pytest.mark.parametrize("wavelength_nm", [633, 1001])
def test_a_santec_is_reprogrammed_on_request_and_once(devices, santec, wavelength_nm):
    dll, keys = santec
    for _ in range(2):
        devices(optics={"wavelength_nm": wavelength_nm}, slm=keys | {"reprogram": True}).slm()
    assert (dll.table_nm, dll.saves) == (wavelength_nm, 1)


@pytest.mark.parametrize("way", ["options", "function"])
def test_no_other_way_rewrites_a_santecs_table(devices, santec, own_function, way):
    dll, keys = santec
    keys |= {"options": {"wav_design_um": 0.8}}
    if way == "function":
        keys = own_function("from slmsuite.hardware.slms.santec import Santec\nmake = lambda: Santec()")
    with pytest.raises(DeviceError, match=r"wav_design_um = 1\.55.*reprogram = true"):
        devices(slm=keys).slm()
    assert (dll.table_nm, dll.saves) == (1550, 0)


@pytest.mark.parametrize("display", [2, 1], ids=["after a run", "after a failure to open"])
def test_an_earlier_runs_device_does_not_close_this_one(write_bench, santec, display):
    dll, keys = santec
    dll.table_nm = 633
    try:
        with qsr_lab.open_rig(write_bench(slm=keys | {"options": {"display_number": display}})) as rig:
            kept_by_the_notebook = [rig]
    except DeviceError as error:
        kept_by_the_notebook = [error]
    with qsr_lab.open_rig(write_bench(slm=keys)) as rig:
        kept_by_the_notebook.clear()
        gc.collect()
        rig.slm.show(LEVELS)
        assert dll.is_open
    assert not dll.is_open


@pytest.mark.parametrize(
    ("call", "wavelength_nm"),
    [(None, 633), ("Holoeye(**options)", 633), ("Holoeye(wav_um=0.78, **options)", 780)],
)
def test_a_holoeye_is_told_the_wavelength(devices, install, own_function, call, wavelength_nm):
    sdk = vendor.HoloeyeSdk()
    keys = install("slms.holoeye:Holoeye", HEDS=sdk, heds_types=SimpleNamespace(HEDSERR_NoError=0))
    if call:
        keys = own_function(f"from slmsuite.hardware.slms.holoeye import *\nmake = lambda **options: {call}")
    devices(slm=keys).slm().show(LEVELS)
    assert sdk.wavelength_nm == pytest.approx(wavelength_nm)


def test_a_hamamatsu_is_switched_to_usb_only_on_request(devices, install):
    keys = install("slms.hamamatsu:Hamamatsu", Lcoslib=(dll := vendor.HamamatsuDll()))
    with pytest.raises(DeviceError, match="switch it to USB"):
        devices(slm=keys).slm()
    assert dll.mode == "DVI"
    devices(slm=keys | {"reprogram": True}).slm()
    assert dll.mode == "USB"


@pytest.fixture
def flir(install, monkeypatch):
    keys = install("cameras.flir:FLIR", PySpin=(spinnaker := vendor.Spinnaker()))
    monkeypatch.setattr("slmsuite.hardware.cameras.flir.FLIR.sdk", None)
    return spinnaker, keys


def test_a_flirs_reset_is_told_and_a_stated_gain_outlasts_it(devices, flir):
    spinnaker, keys = flir
    with pytest.warns(QsrWarning, match="Gain and BlackLevel to 0"):
        then = camera_settings(devices(camera=keys).camera())
    with pytest.warns(QsrWarning, match="BlackLevel of 2100 is 10, not the 50"):
        camera = devices(camera=keys | {"properties": {"Gain": 6, "BlackLevel": 50}}).camera()
    assert (spinnaker.Gain.value, camera.bit_depth, camera.snap().max()) == (6, 12, 100)
    assert "Gain was 0.0 and is 6" in changed_settings(then, camera_settings(camera))


def test_an_unknown_property_is_named(devices, flir):
    with pytest.raises(DeviceError, match=r"no property 'Gian'.*Gain"):
        devices(camera=flir[1] | {"properties": {"Gian": 6}}).camera()


@pytest.fixture
def pylablib(install, own_function):
    def keys_for(camera):
        install("cameras.pylablib:PyLabLib", ICamera=vendor.PylablibCamera, connected=camera)
        return own_function(
            "from slmsuite.hardware.cameras import pylablib\n"
            "make = lambda: pylablib.PyLabLib(pylablib.connected)"
        )

    return keys_for


@pytest.mark.parametrize(("maker", "bits"), [("Thorlabs", 10), ("Andor", 14), ("Zyla", 12)])
def test_bit_depth_comes_from_pylablib(devices, pylablib, maker, bits):
    assert devices(camera=pylablib(getattr(vendor, f"Pylablib{maker}")())).camera().bit_depth == bits


def test_a_bit_depth_that_nothing_tells_is_asked_for(devices, pylablib):
    with pytest.warns(QsrWarning, match="Write bit_depth"):
        assert devices(camera=pylablib(vendor.PylablibCamera())).camera().bit_depth == 16


def test_an_em_gain_is_set_and_its_change_seen(devices, pylablib):
    andor = vendor.PylablibAndor()
    camera = devices(camera=pylablib(andor) | {"properties": {"EMCCD_gain": 100}}).camera()
    then, andor.em_gain = camera_settings(camera), 200
    assert changed_settings(then, camera_settings(camera)) == [
        "EMCCD_gain was (100, False) and is (200, False)"
    ]


def test_a_pause_between_exposures_on_request_loses_no_frame(devices, pylablib, monkeypatch):
    device, now_s = vendor.PylablibAndor(), [0.0]
    camera, frame = devices(camera=pylablib(device)).camera(), device.snap(0)

    def snap(timeout):
        time.sleep(0.001)
        now_s[0] += 0.03 if round(now_s[0], 2) == 0.5 else 0.01
        return frame

    device.snap = snap
    monkeypatch.setattr("qsr_drivers.slmsuite.camera.time", SimpleNamespace(perf_counter=lambda: now_s[0]))
    with streaming(camera) as stream:
        assert [next(stream).number for _ in range(70)] == list(range(70))
