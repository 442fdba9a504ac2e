"""One small everyday bench, through the trials of benchmarks/everyday_accuracy.py."""

import shutil

import numpy as np
import pytest

import everyday_trials as trials
import qsr_lab
from benches import CORNERS
from qsr_lab.bench.calibration_file import calibration_path, stored_calibration
from sampled import Sampled, covers

pytestmark = pytest.mark.slow

BIAS = [0.002, 0.005]
SOME_CORNERS = CORNERS[::9]


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return trials.calibrated(tmp_path_factory.mktemp("everyday"), seed=1, small=True)


def changed(bench, folder, **sections):
    copy = bench.replace(**sections).save(folder / "bench.toml")
    shutil.copy(calibration_path(bench), calibration_path(copy))
    return copy


def ending(figures, end):
    return np.array([value for name, value in figures.items() if name.endswith(end)])


def test_the_response_step_measures_the_unsteadiness_and_the_unstated_bandwidth(bench):
    truth, step = bench.simulation, stored_calibration(bench)["response"]
    assert step.verdict == "pass"
    assert step.values["flicker"] == pytest.approx(truth["flicker"], rel=0.15)
    for name, key in (("drift", "jitter"), ("flux", "source_noise")):
        new_in_each_frame = np.diff(step.arrays[name], axis=0).std() / np.sqrt(2)
        assert new_in_each_frame == pytest.approx(truth[key], rel=0.15)
    assert 633 * step.arrays["bandwidth_squared"] ** 0.5 == pytest.approx(truth["bandwidth_nm"], abs=0.3)


def test_pairs_read_truly_also_after_changes_that_need_no_calibration(bench):
    figures = trials.conditions(bench, frames=300, corners=SOME_CORNERS)
    assert (ending(figures, "bias") < BIAS).all() and (ending(figures, "joint error") < BIAS).all()
    assert ending(figures, "not ok").max() <= 0.05
    assert ending(figures, "scatter / σ - 1").max() < 0.2
    assert 0.92 < ending(figures, "frames covered").mean() < 0.99
    assert ending(figures, "joint covered").mean() > 0.85


def test_one_source_is_not_taken_for_a_pair(bench):
    figures = trials.one_source_as_pair(bench)
    assert figures["one source as a pair: reaches zero"] == [True]
    assert np.less(figures["one source as a pair: upper end"], [0.025, 0.07]).all()
    assert ending(figures, "frames covered").mean() > 0.92


def test_one_dim_source_is_taken_neither_for_a_pair_nor_for_a_changed_bench(bench):
    sampled = Sampled(bench)
    sampled.change(photons_per_ms=0.03 * sampled.truth.photons_per_ms)
    estimates, joint = sampled.run((0, 0, 0), 600)
    assert {estimate.status for estimate in estimates} <= {"ok", "low_light"}
    assert joint.status == "ok" and covers([joint], (0, 0, 0)).all()


def test_other_scenes_need_no_new_calibration(bench):
    figures = trials.scenes(bench, frames=300)
    assert (ending(figures, "bias") < BIAS).all()
    assert ending(figures, "scatter / σ - 1").max() < 0.2
    assert figures["ratio fitted: error of the ratio"][0] < 0.05


def test_central_pixels_cannot_tell_flicker_from_lz_and_their_intervals_say_so(bench):
    paper, l = bench.replace(readout={"pixels": "central", "track_focus": False}), (0.08, -0.05, 0.15)
    estimates, _ = Sampled(paper).run(l, 300)
    assert (covers(estimates, l).mean(axis=0) > 0.9).all()


def test_a_plain_camera(bench):
    figures = trials.direct(bench, frames=300)
    assert np.less(figures["direct: bias"], [0.003, 0.01]).all()
    assert figures["direct: scatter / σ - 1"][0] < 0.2


def test_a_trim_follows_a_knock_in_a_tenth_of_the_patterns(bench):
    figures = trials.quick(bench, frames=100, corners=SOME_CORNERS)
    assert np.less(figures["quick: bias"], BIAS).all()
    assert figures["quick: not ok"][0] <= 0.05
    assert figures["quick: share of the patterns"][0] <= 0.1


def test_a_trim_that_cannot_find_the_spots_keeps_the_calibration(bench, tmp_path):
    shift = np.add(bench.simulation["camera_shift_px"], (30, 0)).tolist()
    moved = changed(bench, tmp_path, simulation={"camera_shift_px": shift})
    with pytest.raises(qsr_lab.CalibrationError, match="Run a full"):
        qsr_lab.calibrate(moved, quick=True)
    assert calibration_path(moved).read_bytes() == calibration_path(bench).read_bytes()


def test_a_second_source_straight_behind_the_first_is_noticed(bench, tmp_path):
    both = changed(bench, tmp_path, simulation={"second_source_in_calibration": True, "pair": [0, 0, 0.13]})
    with pytest.raises(qsr_lab.CalibrationError, match=r"0\.1[23]\d axially.*second source"):
        qsr_lab.calibrate(both, quick=True)


@pytest.mark.parametrize("sources", [{"count": 1}, {"brightness_ratio": 0.5}])
def test_a_scan_reads_an_equal_pair_whatever_the_scene(bench, sources):
    points = qsr_lab.scan(bench.replace(sources=sources), "xz", to=0.2, points=2, frames=20)
    for point, limit in zip(points[1::2], BIAS, strict=True):
        assert abs(getattr(point.estimate, f"l{point.axis}")) == pytest.approx(0.2, abs=2 * limit)


@pytest.mark.parametrize("by_stage", [False, True])
def test_a_scan_does_not_read_flicker_as_lz(bench, by_stage):
    staged = bench.replace(stage={"z": {"driver": "simulated", "limits_mm": [-1, 1], "mm_per_unit": 0.05}})
    at_zero, *others = qsr_lab.scan(staged, "z", to=0.2, points=3, stage=by_stage)
    assert at_zero.estimate.lz_low == 0 and at_zero.estimate.lz < 0.015
    assert [point.estimate.lz for point in others] == pytest.approx([0.1, 0.2], abs=0.003)


def test_a_plain_camera_finds_the_right_mirror_image(tmp_path):
    """On this bench a fifth of the searches begin two flips away from it."""
    figures = trials.direct(trials.calibrated(tmp_path, seed=200, small=True))
    assert figures["direct: scatter / σ - 1"][0] < 0.2
