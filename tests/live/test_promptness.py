"""What a run does so that no frame is held up, without timing anything."""

import gc
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from qsr_lab.devices.protocols import Frame
from qsr_lab.live import intake
from qsr_lab.live.promptness import prompt_process
from replay import frames_of, setup_of


def settings():
    threads = {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}
    return sys.getswitchinterval(), threads, gc.get_freeze_count() > 10_000


def test_the_processs_settings_last_only_as_long_as_the_run():
    with threadpool_limits(2, "blas"):
        before = settings()
        with pytest.raises(KeyboardInterrupt), prompt_process():
            interval_s, threads, is_frozen = settings()
            raise KeyboardInterrupt
        assert settings() == before
    assert interval_s < 1e-3 and threads <= {1} and is_frozen


@pytest.mark.parametrize(("frames_in_a_pause", "pauses"), [(20, 7), (5, 1)])
def test_estimates_pause_while_that_lets_the_camera_catch_up(monkeypatch, frames_in_a_pause, pauses):
    """The camera makes a frame every 0.5 ms, and its reader has been held up for 48 ms."""
    now_s, numbers, paused = [0.0], iter(range(1000)), []

    def read(count):
        for number in np.fromiter(numbers, int, count):
            taking.take(Frame(frames_of()[0], int(number), number / 2000))

    def sleep(seconds):
        now_s[0] += seconds
        paused.append(seconds)
        read(frames_in_a_pause)

    monkeypatch.setattr(
        intake, "time", SimpleNamespace(time=lambda: 1e9, perf_counter=lambda: now_s[0], sleep=sleep)
    )
    taking = intake.Intake(setup_of().readout, intake.RecorderSlot(), None, None)
    taking.begin(0.0, 10.0, (0.0, 0.0), is_blank=False)
    read(1)
    now_s[0] = 0.048
    read(1)
    for _ in range(3):
        taking.let_camera_catch_up()
    assert len(paused) == pauses
