"""Finding Micro-Manager. Windows' short names are a stand-in: a copy with an ASCII name."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from qsr_drivers.micromanager import core, installation, paths
from qsr_drivers.micromanager.library import DEVICE_INTERFACE, CMMCore
from qsr_lab.app.check import check_bench
from qsr_lab.errors import DeviceError


@pytest.fixture
def adapters(monkeypatch):
    monkeypatch.delenv("MICROMANAGER_PATH", raising=False)
    return Path(pytest.importorskip("mm_test_adapters").device_adapter_path()).resolve()


@pytest.fixture
def installed(adapters, tmp_path, monkeypatch):
    """A real installation, which pymmcore-plus lists after the test adapters."""
    folder = tmp_path / "Micro-Manager-2.0"
    folder.mkdir()
    (demo,) = adapters.glob("*mmgr_dal_DemoCamera*")
    shutil.copy(demo, folder)
    (folder / demo.name.replace("DemoCamera", "Andor")).touch()
    monkeypatch.setattr(installation, "find_micromanager", lambda return_first: [str(adapters), str(folder)])
    return folder


def test_a_real_installation_outranks_the_test_adapters_and_is_named(write_bench, demo_config, installed):
    found = check_bench(write_bench(camera=demo_config))["micromanager"]
    assert found["installation"] == str(installed)
    assert (
        found["adapter_interface"]
        == found["pymmcore_interface"]
        == CMMCore.getMMDeviceDeviceInterfaceVersion()
    )


def test_the_variable_chooses(devices, demo_config, adapters, installed, monkeypatch):
    monkeypatch.setenv("MICROMANAGER_PATH", str(adapters))
    assert devices(camera=demo_config).camera()._core.mmc.getDeviceAdapterSearchPaths() == (str(adapters),)
    monkeypatch.setenv("MICROMANAGER_PATH", str(installed / "typo"))
    with pytest.raises(DeviceError, match=r"MICROMANAGER_PATH is .*typo, which is not a folder"):
        devices(camera=demo_config).camera()


def test_a_mismatch_names_the_installation_and_both_versions(write_bench, installed, tmp_path, monkeypatch):
    monkeypatch.setattr(
        installation, "_adapter_interface", lambda folder: 71 if folder == installed else DEVICE_INTERFACE
    )
    (tmp_path / "rig.cfg").write_text("Device,iXon,Andor,Andor\n")
    (error,) = check_bench(write_bench(camera={"driver": "micromanager", "config": "rig.cfg"}))["camera"][
        "errors"
    ]
    assert (
        f"{installed} has device interface 71, but the installed pymmcore needs {DEVICE_INTERFACE}" in error
    )


def test_a_missing_adapter_is_named_with_the_places_searched(devices, installed, tmp_path):
    (tmp_path / "rig.cfg").write_text("Device,Prime,PVCAM,Camera-1\n")
    with pytest.raises(
        DeviceError, match=r"has the adapters PVCAM\. Found: .*Micro-Manager-2\.0.*MICROMANAGER_PATH"
    ):
        devices(camera={"driver": "micromanager", "config": "rig.cfg"}).camera()


@pytest.mark.parametrize("has_short_names", [True, False])
def test_the_core_is_given_only_ascii_paths_on_windows(
    devices, demo_config, tmp_path, monkeypatch, has_short_names
):
    (tmp_path / "Größe").mkdir()
    (tmp_path / "demo.cfg").rename(tmp_path / "Größe" / "demo.cfg")
    shutil.copytree(tmp_path / "Größe", tmp_path / "GRE~1")
    given, load = [], CMMCore.loadSystemConfiguration
    spy = SimpleNamespace(
        loadSystemConfiguration=lambda mmc, path: given.append(path) or load(mmc, path),
        registerCallback=CMMCore.registerCallback,
    )
    monkeypatch.setattr(core, "CMMCore", spy)
    monkeypatch.setattr(paths, "_NEEDS_ASCII", True)
    monkeypatch.setattr(
        paths, "_short_name", lambda path: str(path).replace("Größe", "GRE~1") * has_short_names
    )
    assert devices(camera=demo_config | {"config": "Größe/demo.cfg"}).camera().shape == (128, 160)
    assert given[0].isascii() and ("GRE~1" in given[0]) == has_short_names


def test_an_installation_that_the_core_cannot_spell_is_explained(
    devices, demo_config, installed, monkeypatch
):
    monkeypatch.setenv("MICROMANAGER_PATH", str(installed.rename(installed.with_name("µManager"))))
    monkeypatch.setattr(paths, "_NEEDS_ASCII", True)
    monkeypatch.setattr(paths, "_short_name", str)
    with pytest.raises(DeviceError, match="letters beyond ASCII"):
        devices(camera=demo_config).camera()
