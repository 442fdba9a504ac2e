"""Running statistics of a live readout, in constant memory."""

import math
import time
from collections import Counter

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.result import Estimate


class Summary:
    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self.latest: Estimate | None = None
        self._numbered = 0
        self._mean, self._squares, self._variance = [0.0] * 3, [0.0] * 3, [0.0] * 3
        self._first_time = self._last_time = 0.0

    def add(self, estimate: Estimate) -> None:
        self._last_time = time.perf_counter()
        if self.latest is None:
            self._first_time = self._last_time
        self.latest = estimate
        self.statuses[estimate.status] += 1
        if math.isnan(estimate.lx):
            return
        self._numbered += 1
        sigmas = (estimate.sigma_lx, estimate.sigma_ly, estimate.sigma_lz)
        for axis, l in enumerate((estimate.lx, estimate.ly, estimate.lz)):
            change = l - self._mean[axis]
            self._mean[axis] += change / self._numbered
            self._squares[axis] += change * (l - self._mean[axis])
            self._variance[axis] += sigmas[axis] ** 2

    @property
    def frames(self) -> int:
        return self.statuses.total()

    @property
    def frames_per_s(self) -> float:
        elapsed_s = self._last_time - self._first_time
        return (self.frames - 1) / elapsed_s if elapsed_s else math.nan

    @property
    def mean(self) -> Array:
        return np.array(self._mean) if self._numbered else np.full(3, np.nan)

    @property
    def scatter(self) -> Array:
        return (
            np.sqrt(np.divide(self._squares, self._numbered - 1))
            if self._numbered > 1
            else np.full(3, np.nan)
        )

    @property
    def stated_sigma(self) -> Array:
        return np.sqrt(np.divide(self._variance, self._numbered)) if self._numbered else np.full(3, np.nan)
