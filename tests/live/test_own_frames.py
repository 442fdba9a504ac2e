"""`load_readout`, and what a notebook shows."""

import numpy as np
import pandas as pd
import pytest

import qsr_lab
from qsr_lab.bench.loading import parse_bench
from replay import BENCH, PAIR, frames_of, remembered_instruments, setup_of


@pytest.fixture
def readout():
    with remembered_instruments():
        return qsr_lab.load_readout(parse_bench(BENCH))


def test_one_frame_or_a_stack_in_any_form(readout):
    stack = frames_of()[:3]
    one = readout.estimate(stack[0])
    assert one.status == "ok" and abs(one.lz - PAIR[2]) < 4 * one.sigma_lz
    np.testing.assert_array_equal(readout.levels, setup_of().levels)
    for frame in (
        stack[0].tolist(),
        stack[0].astype(">i4"),
        np.asfortranarray(stack[0]),
        qsr_lab.Frame(stack[0], 0, 0),
    ):
        assert readout.estimate(frame).lx == pytest.approx(one.lx, abs=0.05 * one.sigma_lx)
    table = pd.DataFrame(readout.estimate(stack) + readout.estimate(list(stack)))
    assert table["frame"].tolist() == [0, 1, 2] * 2 and set(table["status"]) == {"ok"}
    assert readout.estimate([]) == readout.estimate(stack[:0]) == []


def test_a_loop_over_frames_is_watched_as_a_stack_is(readout):
    """Only the scatter between frames shows that the gain has been raised."""
    stack = 100 + 3 * (frames_of() - 100.0)
    looped = [readout.estimate(frame).as_dict() for frame in stack]
    assert [one["status"] for one in looped] == [one.status for one in readout.estimate(stack)]
    assert (looped[-1]["frame"], looped[-1]["status"]) == (39, "camera_changed")


def test_frames_that_cannot_be_read_are_refused_with_the_remedy(readout):
    frame = frames_of()[0]
    for wrong, remedy in [
        (frame.T, "transpose"),
        (frame[:100], "same ROI"),
        (frame.ravel(), "or a stack"),
        (np.dstack([frame] * 3), "one colour"),
        ("frames.tif", "qsr_lab.analyze"),
        (frame * 1j, "numbers"),
    ]:
        with pytest.raises(qsr_lab.InputError, match=remedy):
            readout.estimate(wrong)


@pytest.mark.slow
def test_a_notebook_shows_progress_and_a_readable_estimate():
    from jupyter_client.manager import run_kernel

    cell = """
import math, qsr_lab
from qsr_lab.display.progress import notebook_progress
notebook_progress("<camera>", 0.25)
qsr_lab.Estimate(7, "ok", 0.1, 0.05, 0.2, *[0.001] * 3, *[0.04] * 3, *[0.21] * 3, *[math.nan] * 7)
"""
    shown = {}
    with run_kernel() as kernel:
        kernel.execute_interactive(
            cell, timeout=120, output_hook=lambda sent: shown.update({sent["msg_type"]: sent["content"]})
        )
    assert (
        shown["display_data"]["data"]["text/html"]
        == '<progress value="0.250"></progress> &lt;camera&gt;: 25%'
    )
    assert shown["update_display_data"]["data"]["text/html"] == ""
    lines = shown["execute_result"]["data"]["text/plain"].splitlines()
    assert lines[:2] == ["Estimate of frame 7: ok", "  lx = 0.1000 ± 0.0010   95%: 0.0400 to 0.2100"]
