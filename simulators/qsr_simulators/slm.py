"""A simulated SLM that goes on showing the old pattern for a while."""

import numpy as np

from qsr_lab.arrays import Array, Shape
from qsr_lab.errors import DeviceError
from qsr_lab.optics.encoding import level_dtype
from qsr_simulators.clock import SimulatedClock


class SimulatedSLM:
    """Each pattern shows after `lag_ms` and a random share of `lag_spread_ms`, in the order sent."""

    def __init__(self, shape: Shape, bits: int, lag_ms: float, clock: SimulatedClock, seed: int = 0) -> None:
        self.shape = shape
        self.lag_ms = lag_ms
        self.lag_spread_ms = 0.0
        self._levels = 2**bits
        self._clock = clock
        self._random = np.random.default_rng([seed, *b"latency"])
        blank = np.zeros(shape, dtype=level_dtype(self._levels))
        blank.flags.writeable = False
        self._history = [(-np.inf, blank)]

    def show(self, levels: Array) -> None:
        dtype = np.dtype(level_dtype(self._levels))
        if levels.shape != self.shape or levels.dtype != dtype or levels.max() >= self._levels:
            raise DeviceError(
                f"The SLM takes {dtype} levels below {self._levels} in the shape {self.shape}, "
                f"not {levels.dtype} in the shape {levels.shape}. Check slm.bits and slm.shape."
            )
        now = self._clock.monotonic()
        current = max(index for index, (since, _) in enumerate(self._history) if since <= now)
        shown = levels.copy()
        shown.flags.writeable = False
        lag_s = (self.lag_ms + self.lag_spread_ms * self._random.random()) / 1e3
        self._history = [*self._history[current:], (max(now + lag_s, self._history[-1][0]), shown)]

    def shown_between(self, start_s: float, end_s: float) -> list[tuple[float, Array]]:
        """Each pattern on the panel in this time, with its share of it."""
        history = self._history
        edges = np.clip([*(since for since, _ in history), np.inf], start_s, end_s)
        shares = np.diff(edges) / (end_s - start_s)
        return [(share, levels) for share, (_, levels) in zip(shares, history, strict=True) if share > 0]

    def close(self) -> None:
        """There is nothing to release."""
