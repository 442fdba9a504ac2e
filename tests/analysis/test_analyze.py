import dataclasses
import gc
import itertools
import tracemalloc

import numpy as np
import pytest

from qsr_lab.app.analyze import analyze
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.estimation.result import Estimate
from qsr_lab.recording import reader
from replay import BENCH, PAIR, SIGNED_BENCH, frames_of, readings_of, record, setup_of
from stack_files import WRITERS


def l_of(estimate):
    return np.array([estimate.lx, estimate.ly, estimate.lz])


def assert_estimates_as_live(analysis, frames):
    live = [setup_of().readout.estimate(frame) for frame in frames]
    assert {estimate.status for estimate in live} == {"ok"}
    for name in ("status", "lx", "ly", "lz", "sigma_lz", "separation_x_nm"):
        assert analysis.estimates[name].tolist() == [getattr(estimate, name) for estimate in live]


def spot_pixel():
    return tuple(setup_of().readout.spots[0, 0])


@pytest.mark.parametrize("text", [BENCH, SIGNED_BENCH], ids=["zernike", "signed"])
@pytest.mark.slow
def test_a_recording_gives_every_number_that_was_shown(tmp_path, text):
    readings = readings_of(12, text)
    estimates = analyze(record(tmp_path / "a.h5", readings, text)).estimates
    assert np.isfinite(estimates["lx"]).all()
    for name in Estimate._fields:
        np.testing.assert_array_equal(estimates[name], [getattr(r.estimate, name) for r in readings], name)


def test_estimates_come_from_the_pixels_and_not_from_the_stored_numbers(tmp_path):
    readings = readings_of(3, SIGNED_BENCH)
    altered = [r._replace(estimate=r.estimate._replace(lx=9.0), steering=(0.5, -0.25)) for r in readings]
    analysis = analyze(record(tmp_path / "a.h5", altered, SIGNED_BENCH))
    assert analysis.estimates["lx"].tolist() == [r.estimate.lx for r in readings]
    np.testing.assert_allclose(analysis.estimates["cx"], [r.estimate.cx + 0.5 for r in readings])
    assert analysis.joint.cy == pytest.approx(analysis.estimates["cy"].mean(), abs=analysis.joint.sigma_cy)


@pytest.mark.parametrize("name", ["imagej.tif", "fortran.npy", "gzip.h5", "cube.fits", "kinetic.sif"])
@pytest.mark.slow
def test_stacks_give_the_live_estimates(tmp_path, bench, name):
    WRITERS[name](tmp_path / name, frames_of()[:5])
    assert_estimates_as_live(analyze(tmp_path / name, bench), frames_of()[:5])


@pytest.mark.parametrize(
    ("change", "message", "options"),
    [
        (lambda f: f[:, 2:-1, 3:], "237 × 253.*240 × 256.*--origin", {"origin": (2, 3)}),
        (lambda f: np.pad(f, ((0, 0), (7, 1), (9, 0))), "--origin", {"origin": (-7, -9)}),
        (lambda f: f.transpose(0, 2, 1), "--transpose", {"transpose": True}),
        (
            lambda f: f[:, 2:, 3:][:, ::-1].transpose(0, 2, 1),
            "--origin",
            {"transpose": True, "flip": "rows", "origin": (2, 3)},
        ),
    ],
)
def test_frames_of_another_size_are_refused_until_placed(tmp_path, bench, change, message, options):
    np.save(path := tmp_path / "a.npy", change(frames_of()[:3]))
    with pytest.raises(InputError, match=message):
        analyze(path, bench)
    assert_estimates_as_live(analyze(path, bench, **options), frames_of()[:3])


def test_a_crop_that_misses_the_spots_is_refused(tmp_path, bench):
    np.save(tmp_path / "a.npy", frames_of()[:2, 100:140, 100:140])
    with pytest.raises(InputError, match="miss pixels that are read"):
        analyze(tmp_path / "a.npy", bench, origin=(100, 100))


def test_the_joint_estimate_and_the_bound(tmp_path, bench):
    frames = frames_of(count=150).copy()
    frames[(3, *spot_pixel())] = 65535
    np.save(tmp_path / "a.npy", frames)
    summary = analyze(tmp_path / "a.npy", bench).summary
    assert (summary.statuses, summary.pooled_frames) == ({"ok": 149, "saturated": 1}, 149)
    assert (np.abs(l_of(summary.joint) - PAIR) < (0.001, 0.001, 0.003)).all()
    assert summary.joint.sigma_lx == pytest.approx(summary.sigma[0] / np.sqrt(149), rel=0.02)
    np.testing.assert_allclose(summary.bound, summary.sigma, rtol=0.02)
    # Three standard errors of a deviation from 149 frames.
    np.testing.assert_allclose(summary.scatter, summary.bound, rtol=3 / np.sqrt(2 * 149))


def test_pooling_removes_the_bias_of_the_mean_near_zero(tmp_path, bench):
    np.save(tmp_path / "a.npy", frames_of((0.08, 0.05, 0.0), 150))
    summary = analyze(tmp_path / "a.npy", bench).summary
    assert summary.mean[2] > 5 * summary.scatter[2] / np.sqrt(150)
    assert summary.joint.lz_low == 0
    assert summary.is_near_zero.tolist() == [False, False, True]
    assert summary.joint.lz_high < summary.traces.high[:, 2].max() / 2


def test_pixels_clipped_by_the_files_type_are_saturated(tmp_path, bench):
    np.save(tmp_path / "a.npy", frames_of()[:2].clip(0, 255).astype(np.uint8))
    with pytest.warns(QsrWarning, match="end at 255"):
        assert analyze(tmp_path / "a.npy", bench).summary.statuses == {"saturated": 2}


def test_a_pixel_that_is_not_a_number_spoils_only_its_frame(tmp_path, bench):
    frames = frames_of()[:3].astype(np.float32)
    frames[(1, *spot_pixel())] = np.nan
    np.save(tmp_path / "a.npy", frames)
    analysis = analyze(tmp_path / "a.npy", bench)
    assert analysis.estimates["status"].tolist() == ["ok", "bad_pixel", "ok"]
    assert analysis.joint.status == "ok"


@pytest.mark.parametrize("whole_frames", [False, True])
def test_a_recording_under_another_bench_file(tmp_path, bench, whole_frames):
    path = record(tmp_path / "a.h5", readings_of(4), whole_frames=whole_frames)
    assert_estimates_as_live(analyze(path, bench), frames_of()[:4])
    bench.write_text(SIGNED_BENCH, encoding="utf-8")
    with pytest.warns(QsrWarning, match="another hologram"):
        if whole_frames:
            assert analyze(path, bench).estimates["counts"].shape[1] == len(
                setup_of(SIGNED_BENCH).readout.labels
            )
        else:
            with pytest.raises(InputError, match="did not keep"):
                analyze(path, bench)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_recording(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_BLOCK_BYTES", 200_000)
    monkeypatch.setattr("qsr_lab.analysis.summary._BLOCK_ROWS", 100)
    reading = readings_of(1)[0]
    dark = reading._replace(frame=dataclasses.replace(reading.frame, pixels=0 * reading.frame.pixels))
    peaks, calls = [], itertools.count()

    def empty_the_free_lists(task, done):
        """Python keeps thousands of dead tuples for reuse, which would look like growth."""
        if next(calls) % 300 == 0:
            gc.collect()

    # The traces are full at 2048 frames.
    for count in (1, 1024, 2048):
        path = record(tmp_path / f"{count}.h5", [reading, dark] * count)
        tracemalloc.start()
        try:
            summary = analyze(path, keep_estimates=False, progress=empty_the_free_lists).summary
            assert summary.frames == 2 * count
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[2] - peaks[1] < 50 * 2048
