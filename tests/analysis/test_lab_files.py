"""`analyze` on arrays, and on the files of ../shared/cases."""

import copy
import warnings

import numpy as np
import pandas
import pytest

import qsr_lab
from qsr_lab.app.cli import main
from replay import frames_of


def test_an_array_is_analysed_as_its_file_is(tmp_path, bench):
    frames = frames_of()[:3]
    np.save(tmp_path / "a.npy", frames)
    expected = qsr_lab.analyze(tmp_path / "a.npy", bench).estimates["lx"].tolist()
    assert qsr_lab.analyze(frames, bench).estimates["lx"].tolist() == expected
    assert qsr_lab.analyze(list(frames), bench).estimates["lx"].tolist() == expected
    assert qsr_lab.analyze(frames[0].T, bench, transpose=True).estimates["lx"].tolist() == expected[:1]


@pytest.mark.parametrize(
    ("frames", "words"),
    [(np.ones(5), "shape"), (None, "shape"), ([np.ones((8, 8)), np.ones((9, 8))], "differ in size")],
)
def test_what_is_no_array_of_frames(bench, frames, words):
    with pytest.raises(qsr_lab.InputError, match=words):
        qsr_lab.analyze(frames, bench)


def test_an_array_needs_its_bench():
    with pytest.raises(qsr_lab.InputError, match="Give its bench"):
        qsr_lab.analyze(np.ones((8, 8)))


def test_blank_frames_are_left_out_and_the_others_keep_their_numbers(bench):
    frames = frames_of()[:5].astype(float)
    frames[0], frames[3] = 0, np.nan
    with pytest.warns(qsr_lab.QsrWarning, match="2 blank frames"):
        result = qsr_lab.analyze(frames, bench)
    assert result.estimates["frame"].tolist() == [1, 2, 4] and result.joint.status == "ok"


def test_an_offset_of_32768_is_pointed_out(bench):
    with pytest.warns(qsr_lab.QsrWarning, match="stored plus 32768"):
        qsr_lab.analyze(frames_of()[:1] + 32768.0, bench)


def test_frames_that_do_not_fit_lead_to_the_options_that_turn_them(bench):
    with pytest.warns(qsr_lab.QsrWarning, match="--transpose, --flip or --origin"):
        qsr_lab.analyze(frames_of()[:2], bench, origin=(2, 2))


def test_estimates_make_a_data_frame_and_keep_their_counts(bench):
    result = qsr_lab.analyze(frames_of()[:3], bench)
    table = pandas.DataFrame(result.estimates)
    assert table["lx"].tolist() == result.estimates["lx"].tolist()
    for estimates in (result.estimates, copy.deepcopy(result.estimates)):
        assert np.array_equal(table.filter(like="counts_"), estimates["counts"])
    assert "counts" in result.estimates and result.estimates.get("counts").shape == (3, 4)
    assert pandas.DataFrame(qsr_lab.analyze(frames_of()[:1], bench, keep_estimates=False).estimates).empty
    assert "lx = " in result._repr_html_()


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        *((name, "") for name in ("decimal_times", "imagej_signed.tif", "matlab_v73.mat", "matlab_v5.mat")),
        *((name, "") for name in ("andor_spool", "stack.ome.zarr")),
        *((name, "Left out 4 blank frames") for name in ("stopped_early.npy", "stopped_early.h5")),
    ],
)
@pytest.mark.slow
def test_shared_stacks_read_as_the_clean_one(shared, name, warning):
    cases = shared / "cases"
    clean = qsr_lab.analyze(cases / "clean.npy", cases / "bench.toml")
    with warnings.catch_warnings(record=True, action="always", category=qsr_lab.QsrWarning) as caught:
        result = qsr_lab.analyze(cases / name, cases / "nbsp_bench.toml")
    assert [str(one.message)[: len(warning)] for one in caught] == [warning] * bool(warning)
    pandas.testing.assert_frame_equal(pandas.DataFrame(result.estimates), pandas.DataFrame(clean.estimates))
    assert result.joint.as_dict() == clean.joint.as_dict()
    assert result.joint.lx == pytest.approx(0.07953, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("two_runs", ["run1_*.tif", "run2_*.tif", "--pattern"]),
        ("two_positions", ["positions", "scan_s1_t*.tif", "scan_s2_t*.tif", "--pattern"]),
        ("huge_frames.h5", ["2 GiB of memory"]),
        ("billion_unwritten.h5", ["no frame was written"]),
        ("counts.csv", ["qsr estimate"]),
        ("two_runs/*.tif", ["--pattern"]),
    ],
)
def test_shared_stacks_that_are_refused(shared, capsys, name, words):
    assert main(["analyze", str(shared / "cases" / name), "--bench", str(shared / "cases/bench.toml")]) == 1
    message = capsys.readouterr().err
    assert all(word in message for word in words)
