"""Leaves out the frames of a stack that hold no data, as when a run stopped before it had filled its file."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks import Stack, StackFrame

_LONGEST_RUN, _LONGEST_RUN_PIXELS, _ALWAYS_READ = 20_000, 2**30, 100
"""Reading ends after so many blank frames in a row, so that a vast empty file takes seconds."""


def filled_frames(path: Path, stack: Stack) -> Iterator[StackFrame]:
    patience = max(_ALWAYS_READ, min(_LONGEST_RUN, _LONGEST_RUN_PIXELS // (stack.shape[0] * stack.shape[1])))
    blank, in_a_row, filled, unread = stack.unwritten, 0, 0, ""
    for frame in stack.frames:
        if not _is_blank(frame.pixels, stack.fill):
            in_a_row, filled = 0, filled + 1
            yield frame
            continue
        blank, in_a_row = blank + 1, in_a_row + 1
        if in_a_row >= patience and frame.done < 1:
            unread = (
                f" After {in_a_row} of them in a row, the rest from frame {frame.number + 1} was not read."
            )
            break
    if not filled:
        raise InputError(
            f"No frame was written to {path}: it has only {blank} blank frame(s), with no light, offset or "
            f"noise.{unread} Check that the camera ran and that its frames were saved."
        )
    if blank:
        warnings.warn(
            f"Left out {blank} blank frame{'s' * (blank > 1)} of {path}: all zeros or never written, as when "
            f"a run stops early.{unread}",
            QsrWarning,
            stacklevel=2,
        )


def _is_blank(pixels: Array, fill: float) -> bool:
    first = pixels.flat[0]
    if np.isnan(first):
        return bool(np.isnan(pixels).all())
    return first in (0, fill) and bool((pixels == first).all())
