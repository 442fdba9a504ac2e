"""The recording never waits for the estimates, and a run ends cleanly whatever its camera does."""

import _thread
import math
import threading
import time
import warnings
from contextlib import closing
from datetime import UTC, datetime

import h5py
import numpy as np
import pytest

import qsr_lab
from benches import columns, write_bench
from qsr_lab.app.cli import main
from qsr_lab.devices import acquisition
from qsr_lab.live import backlog, estimating
from qsr_lab.readout.summing import FrameSum
from qsr_lab.recording.reader import open_recording
from qsr_simulators import SimulatedBench
from replay import BENCH, PAIR, frames_of, replay_session

pytestmark = pytest.mark.slow


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def table_of(path):
    with h5py.File(path, "r") as file:
        return file["frames"][()]


def wait_until(condition):
    deadline = time.perf_counter() + 60
    while not condition():
        assert time.perf_counter() < deadline
        time.sleep(0.01)


def test_frames_reach_the_disk_while_nothing_estimates_them_and_get_their_estimates_later(path):
    session, _ = replay_session(pause_s=0)
    session.start_recording(path)
    readings = session.readings(100)
    first = next(readings)
    wait_until(lambda: len(table_of(path)) == 100)
    assert set(table_of(path)["status"][1:]) == {b"skipped"}
    estimates = [reading.estimate for reading in (first, *readings)]
    with open_recording(path) as recording:
        rows = recording.rows(0, 100)
    assert rows["lx"].tolist() == [estimate.lx for estimate in estimates] and set(rows["status"]) == {b"ok"}


def test_a_display_skips_to_the_newest_frame_and_says_so(monkeypatch):
    monkeypatch.setattr(backlog, "IMAGE_BYTES", 10**6)
    session, _ = replay_session(pause_s=0)
    shown, estimates = [], []
    for reading in session.readings(200, lambda reading: shown.append((reading, session.notice))):
        if not estimates:
            wait_until(lambda: session._intake.is_complete)
            time.sleep(estimating.BEHIND_S)
        estimates.append(reading.estimate)
    assert [estimate.frame for estimate in estimates] == list(range(200))
    newest, notice = shown[-1]
    assert len(shown) <= 2 and "newest frame" in notice and newest.frame.pixels.ndim == 2
    assert (newest.estimate.frame, newest.estimate.lx) == (199, estimates[-1].lx)


def test_a_display_that_is_only_a_little_behind_gets_every_frame_with_an_image(monkeypatch):
    monkeypatch.setattr(backlog, "IMAGE_BYTES", 0)
    monkeypatch.setattr(estimating, "BEHIND_S", math.inf)
    session, shown = replay_session(pause_s=0)[0], []
    for _ in session.readings(50, shown.append):
        wait_until(lambda: session._intake.is_complete)
    assert [reading.estimate.frame for reading in shown] == list(range(50))
    assert {reading.frame.pixels.ndim for reading in shown} == {2}


@pytest.mark.parametrize("is_recorded", [True, False])
def test_frames_beyond_the_backlog_are_lost_only_without_a_recording(path, monkeypatch, is_recorded):
    monkeypatch.setattr(backlog, "PIXEL_BYTES", 100_000)
    session, _ = replay_session()
    if is_recorded:
        session.start_recording(path)
    estimates = []
    with pytest.warns(qsr_lab.QsrWarning, match="frames were skipped"):
        for reading in session.readings(100):
            wait_until(lambda: session._intake.skipped or session._intake.dropped)
            estimates.append(reading.estimate)
    last = estimates[-1]
    if not is_recorded:
        assert len(estimates) == 100 and last.lost_frames == last.frame - 99 > 0
        return
    assert (last.frame, last.lost_frames) == (99, 0) and session.skipped_frames == 100 - len(estimates) > 0
    with warnings.catch_warnings(action="ignore"):
        again = qsr_lab.analyze(path).estimates
    assert again["status"].tolist() == ["ok"] * 100
    assert [again["lx"][e.frame] for e in estimates] == pytest.approx([e.lx for e in estimates], rel=1e-9)


@pytest.mark.parametrize("fault", ["repeated_frame", "shifted_bits"])
def test_a_run_names_frames_that_are_not_fresh_raw_counts(fault):
    frames = frames_of()[:1] if fault == "repeated_frame" else frames_of() // 2 * 4
    with pytest.warns(qsr_lab.QsrWarning, match="From frame"):
        *_, last = replay_session(frames=frames, checks_raw_frames=True)[0].readings(3)
    assert last.estimate.status == fault


def test_a_recording_of_n_frames_ends_by_itself(path):
    session, _ = replay_session()
    with closing(session.readings()) as readings:
        next(readings)
        session.start_recording(path, frames=7)
        while session.recording_path:
            next(readings)
        assert table_of(path)["status"].tolist() == [b"ok"] * 7


def test_times_are_utc_and_follow_the_cameras_clock(path):
    session, _ = replay_session(pause_s=0.02)  # Its frames are 10 ms apart, and arrive ever later.
    session.start_recording(path)
    before = datetime.now(UTC)
    times = [reading.estimate.time for reading in session.readings(10)]
    seconds = [(datetime.fromisoformat(text) - before).total_seconds() for text in times]
    assert -0.02 < seconds[0] < seconds[-1] < (datetime.now(UTC) - before).total_seconds()
    assert np.diff(seconds) == pytest.approx(0.01, abs=1e-4)
    assert table_of(path)["time"].astype(str).tolist() == times


def test_warnings_are_recorded_even_if_python_hides_them(tmp_path, path):
    bench = qsr_lab.load_bench(write_bench(tmp_path))
    simulated = SimulatedBench(bench)
    simulated.camera.set_exposure = lambda exposure_ms: setattr(simulated.camera, "exposure_ms", 8.0)
    with warnings.catch_warnings(action="ignore"):
        for _ in qsr_lab.run(bench, 2, record=path, simulated=simulated):
            warnings.warn("The user's own business.", qsr_lab.QsrWarning, stacklevel=1)
    with open_recording(path) as recording:
        assert [text[:20] for text in recording.warnings] == ["The exposure is 8 ms"]


@pytest.mark.parametrize("ending", [qsr_lab.DeviceError, KeyboardInterrupt])
def test_a_read_that_never_returns_ends_with_the_shutter_closed(tmp_path, path, monkeypatch, ending):
    monkeypatch.setattr(acquisition, "STALL_S", 0.2 if ending is qsr_lab.DeviceError else 600)
    bench = qsr_lab.load_bench(write_bench(tmp_path))
    simulated, released, shutter = SimulatedBench(bench), threading.Event(), []
    read = simulated.camera.read

    def hanging_read(timeout_s):
        if (frame := read(timeout_s)).number < 5:
            return frame
        if ending is KeyboardInterrupt:
            wait_until(lambda: len(estimates) == 5)
            _thread.interrupt_main()
        return released.wait(600) and None

    simulated.camera.read, simulated.camera.stop = hanging_read, lambda: released.wait(600)
    set_open, estimates = simulated.shutter.set_open, []
    simulated.shutter.set_open = lambda is_open: (shutter.append(is_open), set_open(is_open))
    try:
        with pytest.raises(ending):
            estimates.extend(qsr_lab.run(bench, record=path, simulated=simulated))
        assert len(estimates) == 5 and shutter == [True, False]
        with h5py.File(path) as file:
            assert file["closed"][()] and file["frames"]["status"].tolist() == [b"ok"] * 5
    finally:
        released.set()


def test_a_source_that_alternates_is_summed_into_a_pair_with_an_honest_sigma(path):
    dim = BENCH.replace("photons_per_ms = 1e6", "photons_per_ms = 3e5\nread_noise_e = 8")
    dim = dim.replace("exposure_ms = 10", "exposure_ms = 10\nread_noise_e = 8")
    sides = [
        frames_of((0, 0, 0), 150, f"{dim}centroid = {[s * c for c in PAIR]}\nseed = {s + 1}\n")
        for s in (1, -1)
    ]
    session, _ = replay_session(dim, np.stack(sides, axis=1).reshape(-1, *sides[0].shape[1:]), 0, summed=2)
    session.start_recording(path)
    estimates = [reading.estimate for reading in session.readings(300)]
    assert [estimate.frame for estimate in estimates] == list(range(1, 300, 2))
    pulls = (columns(estimates) - PAIR) / columns(estimates, "sigma_")
    assert np.abs(pulls.mean(axis=0)).max() < 0.4 and pulls.std(axis=0) == pytest.approx([1] * 3, abs=0.2)
    assert table_of(path)["status"][:2].tolist() == [b"summed", b"ok"]


def test_a_lost_frame_or_a_change_spoils_only_its_own_sum():
    frames = [(0, "a"), (1, "a"), (3, "a"), (4, "a"), (5, "b"), (6, "b"), (9, "b"), (10, "b"), (11, "b")]
    frame_sum = FrameSum(2)
    totals = [frame_sum.add(number, np.array(number), conditions) for number, conditions in frames]
    assert [total for total in totals if total is not None] == [1, 21]


def test_the_summary_counts_sums_and_gives_nanometres(tmp_path, capsys):
    bench = write_bench(tmp_path, optics={"numerical_aperture": 0.1})
    assert main(["run", str(bench), "--frames", "12", "--sum", "3"]) == 0
    shown = capsys.readouterr().out
    (line,) = [line for line in shown.splitlines() if line.startswith("separation x (nm)")]
    assert float(line.split()[3]) == pytest.approx(2 * 0.08 * 633 / 0.1, rel=0.01)
    assert "12 frames in sums of 3" in shown and "(4 ok)" in shown
