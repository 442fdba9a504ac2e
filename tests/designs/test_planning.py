import json

import numpy as np
import pytest

import qsr_lab
from benches import FULL, Trials, columns, write_bench
from qsr_lab.app.cli import main
from qsr_lab.files.masks import read_mask, write_mask
from qsr_lab.planning.mask_bound import GRID, Conditions, MaskBound

L = (0.025, 0.025, 0.025)
QUIET = {"read_noise_e": 0, "gain_adu_per_e": 10, "saturation_adu": 1e9}


def test_the_budget_matches_an_independent_diffraction_calculation(tmp_path, capsys):
    """The reference figures are for noiseless pixels of 0.1 λf/R."""
    bench = write_bench(tmp_path, FULL, camera=QUIET | {"pitch_um": 6.1816})
    assert main(["budget", str(bench), *map(str, L), "--photons", "1e9", "--json"]) == 0
    budget = json.loads(capsys.readouterr().out)
    assert budget["light"]["central pixels"] == pytest.approx(6e-4, rel=0.05)
    ratios = {(o["design"], o["pixels"]): o["variance_over_qcrb_incident"] for o in budget["options"]}
    # In closed form, a pixel of side p adds p²/12 to l² in the tilt channels.
    leak = 1 + 0.1**2 / 12 / 0.025**2
    assert ratios["zernike", "central"][:2] == pytest.approx(
        [leak / budget["light"]["central pixels"]] * 2, rel=0.05
    )
    assert ratios["direct imaging", "all"] == pytest.approx([15, 15, 212], rel=0.1)
    assert budget["best"]["design"] == "mask"


def test_the_exposure_asked_for_gives_the_precision_wanted(tmp_path):
    l, wanted = (0.08, 0.05, 0.15), np.array([0.002, 0.002, 0.004])
    option = qsr_lab.budget(write_bench(tmp_path), l, sigma=tuple(wanted)).current
    assert option.frames_needed == 1
    estimates = Trials(write_bench(tmp_path, camera={"exposure_ms": option.exposure_needed_ms})).estimates(
        l, 400
    )
    assert (columns(estimates).std(axis=0) / wanted).max() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("tracks", [False, True])
def test_the_masks_gradient_is_the_slope_of_its_cost(tracks):
    bound = MaskBound(
        np.array([[0.05, -0.03, 0.1]]), np.zeros((1, 2)), np.ones(1), Conditions(3e5, 5, 2, 1.2, tracks)
    )
    mask, direction = 0.3 * np.random.default_rng(0).normal(size=(2, len(GRID), len(GRID)))
    slope = (bound.evaluate(mask + 0.01 * direction)[1] - bound.evaluate(mask - 0.01 * direction)[1]) / 0.02
    assert (bound.evaluate(mask)[2] * direction).sum() == pytest.approx(slope, rel=0.02)


def test_a_flat_mask_is_direct_imaging():
    bound = MaskBound(np.array([L]), np.zeros((1, 2)), np.ones(1), Conditions(3e5, 10, 1.4**2))
    assert bound.evaluate(np.zeros((len(GRID),) * 2))[0][0] == pytest.approx([17, 17, 230], rel=0.1)


def test_masks_carry_a_version_and_are_never_unpickled(tmp_path):
    path, mask = tmp_path / "mask.npy", np.random.default_rng(0).normal(size=(32, 32))
    write_mask(path, mask)
    assert np.array_equal(read_mask(path), mask)
    path.write_bytes(path.read_bytes().replace(b"version 1", b"version 2"))
    with pytest.raises(qsr_lab.InputError, match="Upgrade"):
        read_mask(path)
    np.save(path, mask)
    assert np.array_equal(read_mask(path), mask)
    np.save(path, np.array([{}]))
    with pytest.raises(qsr_lab.InputError, match="Cannot read the mask"):
        read_mask(path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["0.5", "0", "0", "-o", "m.npy"], "Keep |l| within"),
        ([*map(str, L), "-o", "m.png"], ".npy"),
        ([*map(str, L), "-o", "bench.toml"], "--overwrite"),
    ],
)
def test_design_refuses_before_it_starts(tmp_path, monkeypatch, capsys, arguments, words):
    monkeypatch.chdir(tmp_path)
    assert main(["design", str(write_bench(tmp_path)), *arguments]) == 1
    assert words in capsys.readouterr().err
