"""One source, the tracked extras and the remedies: in the session, the terminal and an analysis."""

from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

import qsr_lab
from benches import write_bench
from qsr_lab.app.api import open_session
from qsr_lab.bench.calibration import StepResult
from qsr_lab.display.terminal import readout_text, summary_text
from qsr_lab.live.job import Standing
from qsr_lab.live.summary import Summary
from replay import BENCH, frames_of, readings_of, record, replay_session

PLACE = (0.12, -0.07, 0.1)
ONE = {
    "sources": {"count": 1},
    "hologram": {"focus_channel": True},
    "readout": {"pixels": "all", "steer": True},
    "simulation": {"pair": [0, 0, 0], "centroid": PLACE, "photons_per_ms": 5e6},
}


def summary_of(estimates):
    summary = Summary()
    for estimate in estimates:
        summary.add(estimate)
    return summary


def row(text, name):
    (line,) = [line for line in text.splitlines() if line.split()[:1] == [name]]
    return line.split()[1:]


def test_one_source_is_steered_shown_and_analysed(tmp_path):
    with open_session(write_bench(tmp_path, **ONE)) as session:
        session.start_recording(tmp_path / "one.h5")
        readings = []
        with closing(session.readings(5000)) as stream:
            while sum(any(reading.steering) for reading in readings) < 20:
                readings.append(next(stream))
    assert readings[-1].steering == pytest.approx(PLACE[:2], abs=0.003)
    summary = summary_of(reading.estimate for reading in readings[-20:])
    live, final = readout_text(summary, session.setup.readout.labels), summary_text(summary)
    analysis = qsr_lab.analyze(tmp_path / "one.h5")
    for name, truth in zip(("cx", "cy", "cz"), PLACE, strict=True):
        shown = [row(live, name)[0], row(final, name)[0], row(repr(analysis), name)[1]]
        assert list(map(float, shown)) == pytest.approx([truth] * 3, abs=0.01)
    for text in (live, final, repr(analysis)):
        assert "lx" not in text and "nan" not in text and "pair" not in text
    assert analysis.figure().axes[0].get_ylabel().startswith("$c_x$")


def test_the_terminal_shows_what_else_was_fitted():
    more = {"cz": 0.08, "sigma_cz": 0.002, "brightness_ratio": 0.5, "sigma_brightness_ratio": 0.01}
    estimate = readings_of(1)[0].estimate._replace(**more, systematic_lz=0.0021, status="ratio_unsure")
    summary = summary_of([estimate] * 2)
    live, final = readout_text(summary, ("a", "b", "c", "d")), summary_text(summary)
    assert row(live, "cz")[:3] == ["0.0800", "±", "0.0020"] and row(final, "ratio")[0] == "0.50000"
    assert [float(word) for word in row(live, "lz")[4::2]] == pytest.approx(
        [estimate.lz_low, estimate.lz_high], abs=1e-4
    )
    assert float(row(live, "lz")[-1]) == float(row(final, "lz")[-1]) == 0.0021
    assert "State it in [sources]" in live and "State it in [sources]" in final


@pytest.mark.parametrize(("centroid", "way"), [((0.7, 0, 0), "-x."), ((-0.5, 0.5, 0), "+x and -y.")])
def test_a_pair_far_off_centre_is_given_the_way_back(centroid, way):
    frames = frames_of(count=1, text=f"{BENCH}centroid = {list(centroid)}\n")
    session, _ = replay_session(frames=frames)
    (reading,) = session.readings(1)
    assert reading.estimate.status != "ok" and f"move towards {way}" in session.remedy(reading)


def test_an_analysis_says_whether_there_is_a_pair_and_lists_the_notes(tmp_path):
    for pair, verdict in (((0.08, 0.05, 0.15), "show a pair"), ((0, 0, 0), "do not show a pair")):
        first, *rest = readings_of(30, frames=frames_of(pair))
        path = record(tmp_path / f"{pair[0]}.h5", [first._replace(note="lamp\x1b[2J off"), *rest])
        text = repr(qsr_lab.analyze(path))
        assert f"The data {verdict}" in text and text.endswith("Note at frame 0: lamp [2J off")


def test_notes_and_blanking_are_refused_where_they_would_be_lost_or_mislead(tmp_path):
    session, _ = replay_session()
    with pytest.raises(qsr_lab.InputError, match="Start one first"):
        session.add_note("early")
    session.set_blank(True)
    (reading,) = session.readings(1)  # This camera goes on sending good frames.
    assert reading.estimate.status == "no_light" and reading.estimate.as_dict()["lx"] is None
    with pytest.raises(qsr_lab.InputError, match="SLM is blank"):
        session.start_recording(tmp_path / "run.h5")
    session.set_blank(False)
    list(session.readings(1))
    session.start_recording(tmp_path / "run.h5")
    with pytest.raises(qsr_lab.InputError, match="has 258"):
        session.add_note("µ" * 129)
    with pytest.raises(qsr_lab.InputError, match="while recording"):
        session.set_blank(True)
    session.stop_recording()


def test_the_calibrations_age():
    then = datetime(2026, 3, 1, 9, tzinfo=UTC)
    standing = Standing({"response": StepResult("", {}, finished=then.isoformat())})
    ages = [standing.text(then + timedelta(minutes=minutes)) for minutes in (0.5, 95, 300, 5000)]
    assert ages == [f"Calibrated {age}" for age in ("just now", "95 min ago", "5 h ago", "3 days ago")]
    trim = StepResult("", {}, finished=(then + timedelta(days=3)).isoformat())
    trimmed = Standing(standing.calibration | {"wavefront": trim})
    assert trimmed.text(then + timedelta(days=3, hours=2)) == "Calibrated 3 days ago, in part 2 h ago"
