"""One estimate for every few frames, as for one source that is moved between two places in turn."""

from dataclasses import replace
from numbers import Integral

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.readout.readout import Readout

MOST_SUMMED = 100_000


def check_summed(frames: int) -> None:
    if not (isinstance(frames, Integral) and 1 <= frames <= MOST_SUMMED):
        raise InputError(f"A sum takes a whole number of frames from 1 to {MOST_SUMMED:,}, not {frames}.")


def summed_readout(readout: Readout, frames: int) -> Readout:
    """For values that add this many frames. Their read noise adds up, and their flicker averages out."""
    check_summed(frames)
    if frames == 1:
        return readout
    one = readout.estimator
    estimator = replace(one, read_variance=frames * one.read_variance, depth_rms=one.depth_rms / frames**0.5)
    return replace(readout, estimator=estimator)


class FrameSum:
    """Groups go by the frames' numbers, so a lost frame spoils one sum and not the alternation after it."""

    def __init__(self, frames: int) -> None:
        self._frames = frames
        self._total: Array | None = None
        self._expected: tuple[int, object] = (0, None)

    def add(self, number: int, values: Array, conditions: object = None) -> Array | None:
        """The group's total, if this frame completes one whose frames were all taken in equal conditions."""
        if number % self._frames == 0:
            self._total = values
        elif self._total is not None:
            self._total = self._total + values if (number, conditions) == self._expected else None
        self._expected = (number + 1, conditions)
        return self._total if (number + 1) % self._frames == 0 else None
