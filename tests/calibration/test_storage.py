"""Several designs in one calibration, and no way to lose one. Stand-ins take the place of the steps."""

import itertools
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import qsr_lab
from benches import write_bench
from qsr_calibration import procedure
from qsr_lab.app.cli import main
from qsr_lab.bench import archive
from qsr_lab.bench.calibration import STEPS, stale_steps
from qsr_lab.bench.calibration_file import calibrated_designs, stored_calibration, with_design
from stand_in_steps import MASKED, SHAPES, damaged, generations, install, numbers

RELEASED = Path(__file__).parents[1] / "released" / "5a9fb9a" / "all.calibration.npz"


@pytest.fixture
def steps(monkeypatch):
    return install(monkeypatch.setattr)


@pytest.fixture
def bench(tmp_path, steps):
    bench = qsr_lab.load_bench(write_bench(tmp_path))
    qsr_lab.calibrate(bench)
    steps.begin_next()
    return bench


def is_current(bench):
    return not stale_steps(stored_calibration(bench), bench, *SHAPES)


def test_a_design_is_added_and_switched_to_without_repeating_anything(bench, steps):
    qsr_lab.calibrate(bench, designs=["direct", "signed", "zernike"])
    assert steps.run == ["response"] * 2
    assert calibrated_designs(bench) == ["zernike", "direct", "signed"]
    for name, generation in (("zernike", 0), ("direct", 1), ("signed", 1)):
        edited = qsr_lab.load_bench(write_bench(bench.path.parent, hologram={"design": name}))
        assert with_design(bench, name).hologram == edited.hologram and is_current(edited)
        assert generations(stored_calibration(edited)) == [0, 0, 0, 0, generation]
        qsr_lab.calibrate(edited, resume=True)
    assert steps.run == ["response"] * 2


def test_a_design_comes_back_with_the_keys_that_it_was_calibrated_with(bench):
    tuned = bench.replace(hologram={"design": "mask", "mask": "mine.npy", "carriers": [[9, 4]]})
    qsr_lab.calibrate(tuned, "response", design=(0.1, 0.1, 0.1))
    assert with_design(bench, "mask").hologram == tuned.hologram
    assert is_current(tuned) and is_current(bench)


def test_a_new_wavefront_outdates_every_design_and_says_so(bench, capsys):
    qsr_lab.calibrate(bench, designs="direct")
    qsr_lab.calibrate(bench, "camera")
    assert calibrated_designs(bench) == ["zernike", "direct"]
    assert main(["calibrate", str(bench.path), "--step", "wavefront", "response"]) == 0
    assert calibrated_designs(bench) == ["zernike"]
    assert "--designs direct" in capsys.readouterr().err


@pytest.mark.parametrize("chosen", [STEPS, ("camera", "slm"), ("geometry", "wavefront")])
def test_the_old_calibration_stays_in_force_until_the_new_one_is_whole(bench, steps, chosen):
    path = bench.path.with_suffix(".calibration.npz")
    before = path.read_bytes()
    steps.stop_at = chosen[1]
    with pytest.raises(KeyboardInterrupt):
        qsr_lab.calibrate(bench, chosen)
    assert path.read_bytes() == before
    steps.stop_at = None
    qsr_lab.calibrate(bench, resume=True)
    assert steps.run == list(dict.fromkeys([*chosen, "response"]))
    assert generations(stored_calibration(bench)) == [int(step in steps.run) for step in STEPS]
    assert path.with_suffix(".previous.npz").read_bytes() == before
    assert len(list(path.parent.iterdir())) == 3


def test_single_steps_add_up_to_a_new_calibration(bench):
    for step in ("geometry", "wavefront"):
        qsr_lab.calibrate(bench, step)
        assert generations(stored_calibration(bench)) == [0] * 5
    qsr_lab.calibrate(bench, "response")
    assert generations(stored_calibration(bench)) == [0, 0, 1, 1, 1]


def test_one_more_response_leaves_an_interrupted_calibration_to_be_resumed(bench, steps):
    qsr_lab.calibrate(bench, ["slm", "geometry"])
    qsr_lab.calibrate(with_design(bench, "direct"), "response")
    assert generations(stored_calibration(with_design(bench, "direct"))) == [0, 0, 0, 0, 1]
    assert generations(qsr_lab.calibrate(bench, resume=True)) == [0, 1, 1, 1, 1]


def test_a_stop_at_any_change_of_a_file_leaves_masks_and_calibration_that_match(tmp_path, steps, monkeypatch):
    (tmp_path / "first").mkdir()
    qsr_lab.calibrate(write_bench(tmp_path / "first", **MASKED), design=(0.1, 0.1, 0.1))
    steps.begin_next()
    seen, fsync = set(), os.fsync
    for stop in itertools.count():
        bench = qsr_lab.load_bench(shutil.copytree(tmp_path / "first", tmp_path / str(stop)) / "bench.toml")
        writes = itertools.count()

        def stopping(file, stop=stop, writes=writes):
            if next(writes) == stop:
                raise KeyboardInterrupt

        monkeypatch.setattr(os, "fsync", stopping)
        try:
            qsr_lab.calibrate(bench, design=(0.2, 0.1, 0.1))
            break
        except KeyboardInterrupt:
            monkeypatch.setattr(os, "fsync", fsync)
        found = tuple(generations(stored_calibration(bench)))
        assert is_current(bench) and np.load(bench.hologram.mask).tolist() == [0.1 + 0.1 * found[0]]
        seen.add(found)
        if stop:
            qsr_lab.calibrate(bench, resume=True)
            assert generations(stored_calibration(bench)) == [1] * 5
            assert is_current(bench) and np.load(bench.hologram.mask).tolist() == [0.2]
    assert seen == {(0,) * 5, (1,) * 5}


def test_damage_is_named_or_changes_no_number(tmp_path):
    path, random = tmp_path / "damaged.npz", np.random.default_rng(0)
    archive.write_archive(path, archive.read_archive(RELEASED))
    whole, named = numbers(archive.read_archive(RELEASED)), 0
    for content in (RELEASED.read_bytes(), path.read_bytes()) * 50:
        path.write_bytes(damaged(content, random))
        try:
            assert numbers(archive.read_archive(path)) == whole
        except archive.DamagedCalibration:
            named += 1
    assert named > 80


def test_a_damaged_calibration_offers_its_backup_and_never_displaces_it(bench, steps):
    path = bench.path.with_suffix(".calibration.npz")
    path.write_bytes((first := path.read_bytes())[:-30])
    with pytest.raises(qsr_lab.CalibrationError, match=r"is damaged .*\. Run `qsr calibrate` again"):
        stored_calibration(bench)
    path.with_suffix(".previous.npz").write_bytes(first)
    for use in (lambda: next(qsr_lab.run(bench)), lambda: qsr_lab.calibrate(bench, "response")):
        with pytest.raises(qsr_lab.CalibrationError, match=r"damaged .* copy bench.calibration.previous.npz"):
            use()
    qsr_lab.calibrate(bench)
    assert path.with_suffix(".previous.npz").read_bytes() == first and is_current(bench)


def test_a_newer_file_is_explained_and_kept(bench, monkeypatch):
    monkeypatch.setattr(archive, "CALIBRATION_VERSION", 0)
    with pytest.raises(qsr_lab.CalibrationError, match="Upgrade"):
        qsr_lab.calibrate(bench)


def test_frames_that_break_a_fit_give_no_traceback(bench):
    procedure.method_for(None).procedures["geometry"] = lambda probe: np.ones((0, 0)) * np.ones((61, 0))
    with pytest.raises(qsr_lab.CalibrationError, match=r"geometry step failed.*stays in force"):
        qsr_lab.calibrate(bench)
