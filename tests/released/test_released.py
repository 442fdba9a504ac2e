"""What a release stored still opens and gives its numbers, and what it offered is still there."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import qsr_lab
from released.surface import surface

RELEASE = Path(__file__).parent / "5a9fb9a"
NUMBERS = json.loads((RELEASE / "numbers.json").read_text())


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASE, tmp_path / "release")


def assert_same(now, then):
    """To a twentieth of σ, where the release stopped its search. Intervals now hold the systematic error."""
    assert list(now["status"]) == list(then["status"]) and list(now["signs"]) == list(then["signs"])
    assert np.array(now["counts"]) == pytest.approx(np.array(then["counts"]))
    assert now["photons"] == pytest.approx(then["photons"], rel=1e-3)
    for name in ("lx", "ly", "lz", "cx", "cy", "separation_x_nm", "separation_z_nm"):
        value, sigma = (np.array(then[key], dtype=float) for key in (name, f"sigma_{name}"))
        assert np.array_equal(np.isnan(np.array(now[name], dtype=float)), np.isnan(value))
        assert not (np.abs(np.array(now[name], dtype=float) - value) > sigma / 20).any()
        assert np.array(now[f"sigma_{name}"], dtype=float) == pytest.approx(sigma, rel=0.02, nan_ok=True)
    for axis in "xyz":
        slack = np.array(then[f"sigma_l{axis}"]) / 20
        assert (np.array(now[f"l{axis}_low"]) <= then[f"l{axis}_low"] + slack).all()
        assert (np.array(now[f"l{axis}_high"]) >= then[f"l{axis}_high"] - slack).all()


def as_columns(rows):
    return {name: [row[name] for row in rows] for name in rows[0]}


@pytest.mark.parametrize("name", NUMBERS)
def test_a_recording_gives_the_same_numbers(folder, name):
    analysis, then = qsr_lab.analyze(folder / f"{name}.h5"), NUMBERS[name]
    assert_same(analysis.estimates, as_columns(then["recorded"]))
    summary = analysis.summary.as_dict()
    assert summary.keys() >= then["summary"].keys()
    assert summary["systematic"] == pytest.approx(then["summary"]["systematic"])
    for axis in ("lx", "ly", "lz"):
        joint = then["summary"]["joint"]
        assert summary["joint"][axis] == pytest.approx(joint[axis], abs=joint[f"sigma_{axis}"] / 10)


@pytest.mark.parametrize("name", NUMBERS)
def test_a_bench_and_its_calibration_give_the_same_numbers(folder, name):
    bench = folder / f"{name}.toml"
    assert_same(qsr_lab.analyze(folder / f"{name}.frames.npy", bench).estimates, NUMBERS[name]["stack"])
    with h5py.File(folder / f"{name}.h5") as recording:
        assert np.array_equal(qsr_lab.hologram(bench), recording["hologram"])


def test_the_interface_is_still_there(folder):
    then, now = json.loads((RELEASE / "surface.json").read_text()), surface(folder / "central.toml")
    assert now["estimate"][: len(then["estimate"])] == then["estimate"]
    for part in ("flags", "keys"):
        for command, listed in then[part].items():
            assert set(listed) <= set(now[part][command]), command
    for name, parameters in then["names"].items():
        assert name in now["names"]
        if parameters is not None:
            assert_accepts_the_same_calls(name, parameters, now["names"][name])


def assert_accepts_the_same_calls(function, then, now):
    optional = {name: has_default or kind.startswith("VAR") for name, kind, has_default in now}
    positional = [[name for name, kind, _ in listed if "POSITIONAL" in kind] for listed in (then, now)]
    assert positional[1][: len(positional[0])] == positional[0], function
    required_then = {name for name, _, has_default in then if not has_default}
    assert {name for name, kind, _ in then if not kind.startswith("VAR")} <= optional.keys(), function
    assert {name for name in optional if not optional[name]} <= required_then, function
