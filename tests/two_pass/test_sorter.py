"""The sorter's bound, its file, and what is said of a geometry that cannot work."""

from dataclasses import replace

import numpy as np
import pytest

import qsr_lab
from benches import write_bench
from qsr_lab.app.check import check_bench
from qsr_lab.app.cli import main
from qsr_lab.bench.state import nominal_state
from qsr_lab.errors import InputError
from qsr_lab.files.sorters import read_sorter, write_sorter
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.optics.sorter import Sorter
from qsr_lab.planning.bound import Bound, Cases, Detection
from qsr_lab.planning.sorter_screens import Screens
from two_pass_benches import SMALL_TWO_PASS, TWO_PASS

SORTER = Sorter((np.eye(16, dtype="f4"), np.ones((20, 20), dtype="f4")), (1.125, 1.8), (0.25,))


def nominal(folder, **changes):
    bench = qsr_lab.load_bench(write_bench(folder, TWO_PASS, **changes))
    return bench, nominal_state(bench, bench.slm.shape, bench.camera.shape)


def bound_of(path, tracks=False):
    mirror_images = 0.025 * np.array([[1, 1, 1], [1, -1, 1], [1, 1, -1], [1, -1, -1]])
    screens, cases = Screens(path), Cases(mirror_images, np.ones(4), signless_weight=1.0)
    detection = Detection(3e5, 0.12, 2.0, 4.0, tracks, tracks)
    return screens, Bound(path, screens.grids, screens.beam, cases, detection)


def test_flat_masks_give_a_plain_cameras_bound(tmp_path):
    """The peer is the Fisher matrix of the one-pass light path, which shares no propagation code."""
    path = nominal(tmp_path)[1].system
    screens, bound = bound_of(path)
    ours = bound.of_screens(
        screens.screens(screens.steered([np.zeros((len(u),) * 2) for u in screens.mask_axes]))
    )[0]

    plain, offsets = path.lossless(), np.mgrid[-33:34, -33:34].reshape(2, -1).T
    pixels = plain.geometry.origin + offsets[np.hypot(*offsets.T) <= 33.4] + 0.5
    places = 0.025 + 5e-3 * np.vstack([np.eye(3), -np.eye(3), np.zeros(3)])
    pairs = 1.5e5 * sum(
        plain.photons(np.zeros((448, 960), "u1"), [pixels], sign * places) for sign in (1, -1)
    )
    slopes = np.vstack([(pairs[:3] - pairs[3:6]) / 1e-2, pairs[6]])
    variances = np.diag(np.linalg.inv(slopes / (pairs[6] + 2) @ slopes.T))[:3]
    np.testing.assert_allclose(ours[0], 3e5 * variances * np.pi**2 * [4, 4, 1 / 3], rtol=0.06)


@pytest.mark.parametrize("planes", [2, 3])
def test_the_bounds_gradient_matches_a_finite_difference(tmp_path, planes):
    path = nominal(tmp_path)[1].system.with_part("modulator", crosstalk_px=(0.5, 0.7))
    screens, bound = bound_of(
        replace(path, planes=(path.planes[0], *path.planes[1:] * (planes - 1))), tracks=True
    )
    random = np.random.default_rng(0)
    masks, moves = (
        [basis @ random.normal(size=(basis.shape[1],) * 2) @ basis.T for basis in screens.bases] for _ in "ab"
    )

    def worst(step):
        return bound.of_screens(
            screens.screens(screens.steered([a + step * b for a, b in zip(masks, moves, strict=True)]))
        )

    gradients = screens.by_masks(masks, screens.steered(masks), worst(0)[2])
    slope = sum((gradient * move).sum() for gradient, move in zip(gradients, moves, strict=True))
    assert slope == pytest.approx((worst(0.01)[1] - worst(-0.01)[1]) / 0.02, rel=0.02)


def test_the_file_keeps_its_keys(tmp_path):
    write_sorter(tmp_path / "sorter.npz", SORTER)
    with np.load(tmp_path / "sorter.npz") as stored:
        assert sorted(stored) == ["format", "mask_1", "mask_2", "reaches", "version", "walks"]
        assert stored["version"] == 1
    read = read_sorter(tmp_path / "sorter.npz")
    assert (read.reaches, read.walks) == (SORTER.reaches, SORTER.walks)
    assert all(map(np.array_equal, read.masks, SORTER.masks))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "Upgrade"),
        ({"format": "other"}, "another kind"),
        ({"mask_2": np.full((20, 20), np.nan)}, "finite floats"),
        ({"mask_1": np.array([{}])}, "Cannot read"),
        ({"reaches": [1, 2, 2]}, "Cannot read"),
        ({"walks": [0.0]}, "zero"),
        ({"walks": [0.5]}, "another distance"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, changes, message):
    write_sorter(file := tmp_path / "sorter.npz", SORTER)
    with np.load(file) as stored:
        arrays = dict(stored)
    np.savez(file, **arrays | changes)
    with pytest.raises(InputError, match=message):
        plan_hologram(*nominal(tmp_path))


def test_masks_are_conjugated_for_an_slm_whose_phase_runs_the_other_way(tmp_path):
    write_sorter(tmp_path / "sorter.npz", replace(SORTER, walks=(-0.25,)))
    np.testing.assert_array_equal(plan_hologram(*nominal(tmp_path)).sorter.masks[0], -SORTER.masks[0])


def second(distance_mm=160, offset_px=(0, 480)):
    return {"optics": {"second_pass": {"distance_mm": distance_mm, "offset_px": offset_px}}}


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        (second(offset_px=(0, 150)), "errors", "overlap.*offset_px = [0, 480]"),
        (second(offset_px=(0, 800)), "errors", "do not fit.*offset_px = [0, 480]"),
        (second(distance_mm=10), "errors", "hardly spreads.*distance_mm = 162"),
        (second(distance_mm=500), "warnings", "spreads too far.*distance_mm = 162"),
        ({"optics": {"focal_length_mm": 300}}, "errors", "sensor spans.*at most 126"),
        ({"optics": {"focal_length_mm": 20}}, "warnings", "camera pixels.*focal_length_mm = 53"),
        ({}, "warnings", "does not exist yet.*--design"),
    ],
)
def test_check_says_what_would_work(tmp_path, changes, kind, message):
    found = check_bench(write_bench(tmp_path, TWO_PASS, **changes))["hologram"]
    assert any(all(part in text for part in message.split(".*")) for text in found[kind]), found
    assert found["ok"] == (kind == "warnings")


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"optics": {"second_pass": None}}, "--design 0.1 0.1 0.1", "needs a second reflection"),
        ({"hologram": {"design": "direct", "mask": None}}, "--design 0.1 0.1 0.1", "nothing to tune"),
        ({"hologram": {"mask": "missing/sorter.npz"}}, "--design 0.1 0.1 0.1", "folder that exists"),
        ({}, "--design 2 0 0", "beyond what a readout covers"),
        ({}, "", "does not exist yet"),
    ],
)
def test_calibration_refuses_at_once(tmp_path, capsys, changes, arguments, message):
    path = write_bench(tmp_path, SMALL_TWO_PASS, **changes)
    assert main(["calibrate", str(path), "--yes", *arguments.split()]) != 0
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("*.npz"))
