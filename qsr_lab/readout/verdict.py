"""What the watch concludes about a frame."""

from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Vector

TOLERATED = np.array([0.002, 0.002, 0.005])
"""A change that moves l by less only widens the intervals. A larger one is named."""
REPEATED, SHIFTED, UNEXPLAINED = "repeated_frame", "shifted_bits", "unexplained"
MENDED_BY_A_REFERENCE = ("", "vibration", "size_changed", "other_axis", "further_source", UNEXPLAINED)
"""Verdicts that may not hold once a reference run's second moments are taken out."""


class Verdict(NamedTuple):
    status: str = ""
    error: Vector = (0.0, 0.0, 0.0)
    """A standard uncertainty in l², on top of the calibration's."""
    onset: int = -1
    """The frame at which the named change began."""


CLEAR = Verdict()
