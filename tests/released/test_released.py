"""What a release stored still opens and gives its numbers, and what it offered is still there."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import qsr_lab
from released import surface

HERE = Path(__file__).parent
TOLERANCES = {"5a9fb9a": 1 / 20, "e2d4ec1": 1 / 50, "dd00ed2": 1 / 50}
"""In σ, for each release from the oldest on. The first stopped its search a twentieth of σ early."""


def stored(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text())


CASES = [(release, name) for release in TOLERANCES for name in stored(release, "numbers")]


@pytest.fixture
def folder(tmp_path, release):
    return shutil.copytree(HERE / release, tmp_path / "release")


def assert_same(now, then, tolerance):
    """An interval may have grown, to hold an error that the release left out."""
    assert list(now["status"]) == list(then["status"]) and list(now["signs"]) == list(then["signs"])
    for name in (name for name in then if name.startswith("counts")):
        assert np.array(now[name]) == pytest.approx(np.array(then[name]))
    assert now["photons"] == pytest.approx(then["photons"], rel=1e-3)
    for name in ("lx", "ly", "lz", "cx", "cy", "cz", "separation_x_nm", "separation_z_nm"):
        if name not in then:
            continue
        value, sigma = (np.array(then[key], dtype=float) for key in (name, f"sigma_{name}"))
        assert np.array_equal(np.isnan(np.array(now[name], dtype=float)), np.isnan(value))
        assert not (np.abs(np.array(now[name], dtype=float) - value) > sigma * tolerance).any()
        assert np.array(now[f"sigma_{name}"], dtype=float) == pytest.approx(sigma, rel=0.02, nan_ok=True)
    for axis in "xyz":
        slack = np.array(then[f"sigma_l{axis}"]) * tolerance
        assert (np.array(now[f"l{axis}_low"]) <= then[f"l{axis}_low"] + slack).all()
        assert (np.array(now[f"l{axis}_high"]) >= then[f"l{axis}_high"] - slack).all()


def as_columns(rows):
    return {name: [row[name] for row in rows] for name in rows[0]}


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_recording_gives_the_same_numbers(folder, release, name):
    analysis, then = qsr_lab.analyze(folder / f"{name}.h5"), stored(release, "numbers")[name]
    assert_same(analysis.estimates, as_columns(then["recorded"]), TOLERANCES[release])
    summary = analysis.summary.as_dict()
    assert summary.keys() >= then["summary"].keys()
    assert summary["systematic"] == pytest.approx(then["summary"]["systematic"])
    for axis in ("lx", "ly", "lz"):
        joint = then["summary"]["joint"]
        assert summary["joint"][axis] == pytest.approx(joint[axis], abs=joint[f"sigma_{axis}"] / 10)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_bench_and_its_calibration_give_the_same_numbers(folder, release, name):
    bench, then = folder / f"{name}.toml", stored(release, "numbers")[name]
    analysis = qsr_lab.analyze(folder / f"{name}.frames.npy", bench)
    assert_same(analysis.estimates, then["stack"], TOLERANCES[release])
    with h5py.File(folder / f"{name}.h5") as recording:
        assert np.array_equal(qsr_lab.hologram(bench), recording["hologram"])


@pytest.mark.parametrize("release", [name for name in TOLERANCES if (HERE / name / "scan.h5").exists()])
def test_a_scan_recording_gives_the_same_points(folder, release):
    for now, then in zip(qsr_lab.read_scan(folder / "scan.h5").points, stored(release, "scan"), strict=True):
        assert now.bias == pytest.approx(then.pop("bias"), abs=then["sigma_bias"] / 10)
        assert all(getattr(now, name) == then.pop(name) for name in ("design", "axis", "status"))
        assert {name: getattr(now, name) for name in then} == pytest.approx(then, rel=0.02, nan_ok=True)


@pytest.mark.parametrize("release", TOLERANCES)
def test_names_and_flags_are_still_there(release):
    then, names, flags = stored(release, "surface"), surface.names(), surface.flags()
    assert list(qsr_lab.Estimate._fields[: len(then["estimate"])]) == then["estimate"]
    for command, listed in then["flags"].items():
        assert set(listed) <= set(flags[command]), command
    for name, parameters in then["names"].items():
        assert name in names
        if parameters is not None:
            assert_accepts_the_same_calls(name, parameters, names[name])


@pytest.mark.slow
@pytest.mark.parametrize("release", list(TOLERANCES)[-1:])
def test_commands_still_print_their_keys(folder):
    now = surface.keys(folder)
    for release in TOLERANCES:
        for command, listed in stored(release, "surface")["keys"].items():
            assert set(listed) - set(now[command]) == set(), f"{command}, as of {release}"


def assert_accepts_the_same_calls(function, then, now):
    optional = {name: has_default or kind.startswith("VAR") for name, kind, has_default in now}
    positional = [[name for name, kind, _ in listed if "POSITIONAL" in kind] for listed in (then, now)]
    assert positional[1][: len(positional[0])] == positional[0], function
    required_then = {name for name, _, has_default in then if not has_default}
    assert {name for name, kind, _ in then if not kind.startswith("VAR")} <= optional.keys(), function
    assert {name for name in optional if not optional[name]} <= required_then, function
