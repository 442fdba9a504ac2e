"""What the watch concludes about a frame."""

from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Vector

TOLERATED = np.array([0.002, 0.002, 0.005])
"""A change that moves l by less only widens the intervals. A larger one is named."""
REPEATED = "repeated_frame"


class Verdict(NamedTuple):
    status: str = ""
    error: Vector = (0.0, 0.0, 0.0)
    """A standard uncertainty in l², on top of the calibration's."""
    onset: int = -1
    """The frame at which the named change began."""


CLEAR = Verdict()
