"""Threads that give way stop for a frame's work, but are never starved or left waiting."""

import sys
import threading
from types import SimpleNamespace

import pytest

from qsr_lab import right_of_way
from qsr_lab.right_of_way import giving_way


@pytest.fixture
def way(monkeypatch):
    """A new one, on a clock that only the test moves."""
    clock = SimpleNamespace(now_s=1000.0)
    monkeypatch.setattr(right_of_way, "time", SimpleNamespace(perf_counter=lambda: clock.now_s))
    monkeypatch.setattr(right_of_way, "RIGHT_OF_WAY", right_of_way._RightOfWay())
    monkeypatch.setattr(right_of_way, "_LONGEST_S", 60.0)
    return right_of_way.RIGHT_OF_WAY, clock


def work_that_gives_way():
    done = threading.Event()

    def work():
        with giving_way():
            done.set()

    threading.Thread(target=work, daemon=True).start()
    return done


@pytest.mark.parametrize("is_waived", [False, True])
def test_other_work_waits_until_the_frame_ends_or_waives_its_right(way, is_waived):
    with way[0]:
        done = work_that_gives_way()
        assert not done.wait(0.1)
        if is_waived:
            way[0].waive()
            assert done.wait(30)
    assert done.wait(30)


def test_a_frame_that_takes_too_long_loses_its_right(way, monkeypatch):
    monkeypatch.setattr(right_of_way, "_LONGEST_S", 0.01)
    with way[0]:
        assert work_that_gives_way().wait(30)


def test_a_run_without_gaps_loses_the_right_and_one_with_gaps_regains_it(way):
    frame, clock = way
    for _ in range(100):
        with frame:
            clock.now_s += 0.001
    with frame:
        assert work_that_gives_way().wait(30)
    clock.now_s += 0.01
    with frame:
        assert not work_that_gives_way().wait(0.1)


def test_a_profiler_keeps_its_hook():
    def profiler(*_):
        pass

    sys.setprofile(profiler)
    try:
        with giving_way():
            assert sys.getprofile() is profiler
        assert sys.getprofile() is profiler
    finally:
        sys.setprofile(None)
