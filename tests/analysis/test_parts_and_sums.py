"""Ranges, sums, notes, and what `analyze` knows with hindsight."""

import csv
import io

import numpy as np
import pytest

from qsr_lab import InputError, QsrWarning, analyze
from qsr_lab.app.cli import main
from qsr_lab.readout.verdict import CLEAR, Verdict
from replay import PAIR, frames_of, readings_of, record

pytestmark = pytest.mark.filterwarnings("error::qsr_lab.QsrWarning")


@pytest.fixture(scope="module")
def readings():
    return readings_of(20)


@pytest.fixture
def recording(tmp_path, readings):
    return record(tmp_path / "run.h5", readings)


def rows_of(capsys, *arguments):
    assert main(["analyze", *map(str, arguments)]) == 0
    return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))


def test_a_range_of_frames_or_times(recording, readings, capsys):
    part = analyze(recording, frames=(5, 9))
    assert part.estimates["lx"].tolist() == [reading.estimate.lx for reading in readings[5:9]]
    assert part.summary.pooled_frames == 4
    assert part.summary.times == (readings[5].estimate.time, readings[8].estimate.time) != ("", "")
    assert [row["frame"] for row in rows_of(capsys, recording, "--frames", "18:")] == ["18", "19"]
    assert [row["frame"] for row in rows_of(capsys, recording, "--times", "0.025:0.045")] == ["3", "4"]


@pytest.mark.parametrize(
    "options, reason",
    [
        ({"frames": (30, None)}, "last is number 19, at 0.19 s"),
        ({"frames": (5, 5)}, "later stop"),
        ({"frames": 5}, "later stop"),
        ({"times_s": (np.nan, 1)}, "later stop"),
        ({"sum": 0}, "whole number of frames"),
    ],
)
def test_bad_ranges_and_sums_are_refused(recording, options, reason):
    with pytest.raises(InputError, match=reason):
        analyze(recording, **options)


def test_a_stack_has_no_times(bench):
    with pytest.raises(InputError, match="Only a recording has times"):
        analyze(frames_of()[:2], bench, times_s=(0, 1))


def test_sums_have_the_photons_and_the_noise_of_their_frames(bench):
    each, fours = analyze(frames_of(), bench), analyze(frames_of(), bench, sum=4)
    assert fours.estimates["frame"].tolist() == list(range(3, 40, 4))
    assert fours.summary.sigma == pytest.approx(each.summary.sigma / 2, rel=0.02)
    assert fours.summary.bound == pytest.approx(each.summary.bound / 2, rel=0.02)
    assert fours.joint.lx == pytest.approx(each.joint.lx, abs=each.joint.sigma_lx / 10)
    assert fours.joint.lx == pytest.approx(PAIR[0], abs=0.002) and "10 sums of 4 frames" in repr(fours)
    with pytest.warns(QsrWarning, match="Left out 1 of 40 frames"):
        analyze(frames_of(), bench, sum=3)


def test_the_summary_says_whether_it_is_a_pair(bench):
    pair, one = (analyze(frames_of(l), bench) for l in (PAIR, (0.0, 0.0, 0.0)))
    assert pair.summary.shows_pair and "show a pair: p < 1e-09" in repr(pair)
    assert one.summary.as_dict()["p_value"] > 0.01 and "do not show a pair" in repr(one)


def test_notes_reach_the_rows_as_text(tmp_path, readings, capsys):
    notes = ["", 'moved, by "1 µm"', "=1+1", " @SUM(A1)", "a;-2+3", "two\nlines\x1b[2J"]
    path = record(
        tmp_path / "a.h5", [r._replace(note=note) for r, note in zip(readings, notes, strict=False)]
    )
    written = ["", 'moved, by "1 µm"', "'=1+1", "' @SUM(A1)", "a;'-2+3", "two lines [2J"]
    assert [row["note"] for row in rows_of(capsys, path)] == written
    assert analyze(path).estimates["note"].tolist() == notes
    assert analyze(path, sum=2).estimates["note"][1] == "=1+1 |  @SUM(A1)"


def test_frames_are_marked_back_to_where_a_change_began(tmp_path, readings):
    found = Verdict("pupil_moved", (0.001, 0.0, 0.0), 8)
    changed = [r._replace(verdict=found if r.estimate.frame >= 15 else CLEAR) for r in readings]
    analysis = analyze(record(tmp_path / "a.h5", changed))
    assert analysis.estimates["status"].tolist() == ["ok"] * 8 + ["pupil_moved"] * 12
    is_wider = analysis.estimates["lx_high"] > [reading.estimate.lx_high for reading in readings]
    assert is_wider.tolist() == [False] * 8 + [True] * 12
    assert analysis.estimates["time"].tolist() == [reading.estimate.time for reading in readings]


@pytest.mark.parametrize("gain, words", [(3.0, "too small"), (0.25, "not to be trusted")])
@pytest.mark.slow
def test_frames_of_another_gain_scatter_unlike_the_noise_model(bench, gain, words):
    frames = frames_of(count=150).astype(float)
    offset = np.median(frames)
    with pytest.warns(QsrWarning, match=f"times the variance.*{words}"):
        summary = analyze(offset + gain * (frames - offset), bench).summary
    assert summary.scatter_factor == pytest.approx(gain, rel=0.25)
