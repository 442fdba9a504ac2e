"""The joint estimate of many frames."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation import statuses
from qsr_lab.estimation.result import Estimate
from qsr_lab.readout.readout import Readout


class Pool:
    """Adds up counts. Unlike a mean of per-frame estimates, their fit is not biased near zero."""

    def __init__(self, readout: Readout) -> None:
        self._readout = readout
        self._total = np.zeros(len(readout.extractor.borders) - 1)
        self.frames = 0

    def add(self, values: Array) -> None:
        """Frames that are saturated or have a bad pixel are passed over."""
        if self._readout.flaw(values) == statuses.OK:
            self._total += values
            self.frames += 1

    def estimate(self, steering: tuple[float, float] = (0.0, 0.0)) -> Estimate:
        return self._readout.estimate_values(self._total, frames=self.frames, steering=steering)
