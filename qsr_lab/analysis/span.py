"""The part of a run that is analysed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from qsr_lab.errors import InputError

Limits = Sequence[float | None]
"""From the first up to, but without, the second. None leaves an end open."""


@dataclass(frozen=True)
class Span:
    frames: Limits | None = None
    """By the numbers in the `frame` column."""
    times_s: Limits | None = None
    """Since the start of the run."""

    def __post_init__(self) -> None:
        for limits, flag in ((self.frames, "--frames"), (self.times_s, "--times")):
            is_pair = isinstance(limits, tuple | list) and len(limits) == 2
            is_numbers = is_pair and all(end is None or isinstance(end, Real) for end in limits or ())
            if limits is not None and not (is_numbers and 0 <= _ends(limits)[0] < _ends(limits)[1]):
                raise InputError(
                    f"{flag} takes a start and a later stop, neither below 0, not {limits!r}. "
                    "The stop itself is left out."
                )

    def holds(self, frame: int, timestamp_s: float) -> bool:
        return _is_within(frame, self.frames) and _is_within(timestamp_s, self.times_s)


WHOLE_RUN = Span()


def _is_within(value: float, limits: Limits | None) -> bool:
    return limits is None or _ends(limits)[0] <= value < _ends(limits)[1]


def _ends(limits: Limits) -> tuple[float, float]:
    start, stop = limits
    return start or 0, math.inf if stop is None else stop
