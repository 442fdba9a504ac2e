"""The simulated bench's time."""

import time


class SimulatedClock:
    """Moves only by exposures and waits, so that runs repeat exactly, unless it follows real time."""

    def __init__(self, real_time: bool) -> None:
        self._start = time.perf_counter() if real_time else None
        self._elapsed_s = 0.0

    def monotonic(self) -> float:
        return self._elapsed_s if self._start is None else time.perf_counter() - self._start

    def sleep(self, seconds: float) -> None:
        if self._start is None:
            self._elapsed_s += seconds
        else:
            time.sleep(seconds)

    def sleep_until(self, moment_s: float) -> None:
        self.sleep(max(moment_s - self.monotonic(), 0.0))
