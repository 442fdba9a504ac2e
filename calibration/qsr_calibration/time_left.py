"""Adds the time that a calibration still needs to its reports of progress."""

import time
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from qsr_calibration.probe import Probe
from qsr_calibration.steps.methods import Method
from qsr_lab.arrays import Progress

_RESPONSE_FRAMES = 5
_UPDATE_S = 5.0


class TimeLeft:
    """A `Progress` that times the patterns shown, and expects the rest to take as long."""

    def __init__(
        self,
        probe: Probe,
        method: Method,
        steps: Sequence[str],
        now_s: Callable[[], float] = time.perf_counter,
    ) -> None:
        self._probe = probe
        self._patterns = method.patterns
        self._fit_s = method.fit_s
        self._steps = list(steps)
        self._now_s = now_s
        self._progress: Progress = probe.progress
        self._pattern_s: deque[float] = deque(maxlen=20)
        self._last, self._note, self._noted_s = (now_s(), 0), "", -np.inf

    def finish_step(self) -> None:
        del self._steps[0]
        self._last = (self._now_s(), 0)

    def __call__(self, task: str, fraction: float) -> None:
        (then_s, shown), now_s = self._last, self._now_s()
        if (new := self._probe.patterns - shown) > 0:
            self._last = (now_s, self._probe.patterns)
            # While the settling time is sought, the waits are far longer than they will be.
            if new == 1 and not task.startswith(("camera", "slm: settling")):
                self._pattern_s.append(now_s - then_s)
        if len(self._pattern_s) >= 5 and now_s - self._noted_s >= _UPDATE_S:
            self._note, self._noted_s = f" (about {_in_words(self._left_s())} left)", now_s
        self._progress(task + self._note, fraction)

    def _left_s(self) -> float:
        each_s, (current, *later) = float(np.median(self._pattern_s)), self._steps
        left_s = each_s * (
            max(self._patterns[current] - self._probe.patterns, 5)
            + sum(self._patterns[step] for step in later)
        )
        if "response" in later:
            # Its spots are faint, so its exposures are as long as a run's.
            left_s += (
                self._patterns["response"] * _RESPONSE_FRAMES * self._probe.bench.camera.exposure_ms / 1e3
            )
        return left_s + sum(self._fit_s.get(step, 0) for step in self._steps)


def _in_words(seconds: float) -> str:
    return f"{10 * max(round(seconds / 10), 1)} s" if seconds < 95 else f"{seconds / 60:.0f} min"
