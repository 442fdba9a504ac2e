"""`qsr analyze`, as a user types it."""

import csv
import io
import json

import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image

from qsr_lab.app.analyze import analyze
from qsr_lab.app.cli import main
from replay import SIGNED_BENCH, frames_of, readings_of, record


@pytest.fixture
def qsr(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(["analyze", *map(str, arguments)])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def readings():
    return readings_of(40)


@pytest.fixture
def recording(tmp_path, readings):
    return record(tmp_path / "run.h5", readings)


@pytest.mark.slow
def test_standard_output_holds_only_rows(qsr, recording, readings):
    status, out, err = qsr(recording, "--json")
    assert status == 0
    assert list(map(json.loads, out.splitlines())) == [reading.estimate.as_dict() for reading in readings]
    assert "Joint estimate" in err
    assert " nm" in err
    rows = list(csv.DictReader(io.StringIO(qsr(recording)[1])))
    assert [float(row["lz"]) for row in rows] == [reading.estimate.lz for reading in readings]
    assert float(rows[0]["counts_Z2"]) == readings[0].estimate.counts[1]
    assert rows[0]["cx"] == ""


def test_signs_are_no_formula_to_a_spreadsheet(qsr, tmp_path):
    record(tmp_path / "a.h5", readings_of(1, SIGNED_BENCH), SIGNED_BENCH)
    assert next(csv.DictReader(io.StringIO(qsr("a.h5")[1])))["signs"] == "x+ y+ z+"


@pytest.mark.slow
def test_files_are_saved_and_never_replaced_unasked(qsr, recording, tmp_path):
    status, out, _ = qsr(recording, "-o", "out.csv", "--summary", "joint.json")
    assert (status, out) == (0, "")
    assert (tmp_path / "out.csv").read_text() == qsr(recording)[1]
    with Image.open(tmp_path / "out.png") as plot:
        assert plot.width > 1000
    summary = json.loads((tmp_path / "joint.json").read_text())
    assert (summary["frames"], summary["joint"]["lx"]) == (40, analyze(recording).joint.lx)
    assert "joint.json already exists" in qsr(recording, "--summary", "joint.json")[2]
    assert qsr(recording, "--summary", "joint.json", "--overwrite")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.h5"], "no file or folder missing.h5"),
        (["run.h5", "-o", "run.h5", "--overwrite"], "is an input"),
        (["run.h5", "-o", "a.png"], "same file"),
        (["run.h5", "-o", "nowhere/a.csv"], "folder that exists"),
        (["run.h5", "--plot", "a.txt"], ".png, .pdf, .svg"),
        (["run.h5", "--position", "1"], "options for stacks"),
        (["a.npy"], "--bench"),
        (["a.npy", "--bench", "bench.toml", "--exposure-ms", "nan"], "--exposure-ms"),
        (["a.npy", "--bench", "bench.toml", "--channel", "1"], "no --channel 1"),
        (["bench.toml"], "is not a TIFF"),
    ],
)
def test_mistakes_are_named_and_change_nothing(qsr, recording, bench, tmp_path, arguments, message):
    np.save(tmp_path / "a.npy", frames_of()[:2])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = qsr(*arguments)
    assert (status, out) == (1, "")
    assert message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_real_stack_is_described_before_any_other_complaint(qsr, shared, bench):
    path = shared / "data/frames/181003_multi_pos_time_course_1_MMStack.ome.tif"
    for more in ([], ["--bench", bench]):
        status, _, err = qsr(path, *more)
        assert status == 1
        assert "10 times at 2 positions" in err
        assert "--position" in err
    assert "256 × 256" in qsr(path, "--bench", bench, "--position", 1)[2]
    status, out, _ = qsr(path, "--bench", bench, "--position", 1, "--origin", 0, 0, "--json")
    rows = list(map(json.loads, out.splitlines()))
    assert [row["frame"] for row in rows] == list(range(10))
    assert all(row["lx"] is None for row in rows), "a picture of cells is no pair"


def test_a_truncated_stack_gives_its_whole_frames_and_a_warning(qsr, bench, tmp_path):
    np.save(path := tmp_path / "a.npy", frames_of()[:6])
    path.write_bytes(path.read_bytes()[:-1000])
    status, out, err = qsr(path, "--bench", bench, "--json")
    assert (status, len(out.splitlines())) == (0, 5)
    assert "warning: " in err
    assert "5 whole frames of 6" in err


def test_the_figure_draws_the_summary(recording):
    analysis = analyze(recording)
    trace, scatter, allan = analysis.figure().axes[6:]
    np.testing.assert_array_equal(trace.lines[0].get_ydata(), analysis.estimates["lz"])
    np.testing.assert_array_equal(allan.lines[0].get_ydata(), analysis.summary.allan.deviation[:, 2])
    assert f"CRB: {analysis.summary.bound[2]:.2g}" in [text.get_text() for text in scatter.get_legend().texts]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("count", "message"), [(0, "nothing to analyse"), (1, "1 ok"), (6, "No joint estimate")]
)
@pytest.mark.slow
def test_runs_with_little_to_show(tmp_path, count, message):
    frames = frames_of() if count == 1 else np.full_like(frames_of()[:1], 100)
    analysis = analyze(record(tmp_path / "$_$ run.h5", readings_of(count, frames=frames) if count else []))
    assert message in repr(analysis)
    assert json.loads(json.dumps(analysis.summary.as_dict(), allow_nan=False))["frames"] == count
    figure = analysis.figure()
    (title,) = [text for text in figure.findobj(Text) if "$_$ run.h5" in text.get_text()]
    assert title.get_window_extent().width > 0  # As mathematics, the name would fail to parse.
