"""A stack that is an array in memory."""

from pathlib import Path
from typing import Any

import numpy as np

from qsr_lab.errors import InputError
from qsr_lab.files.stacks.planes import array_planes
from qsr_lab.files.stacks.selection import Selection, Stack, select

ARRAY_NAME = Path("the array")


def array_stack(frames: Any, selection: Selection) -> Stack:
    """From one frame, or frames along the first axis. Arrays that load lazily, as h5py's do, stay lazy."""
    if selection.dataset is not None or selection.pattern is not None:
        raise InputError("dataset and pattern choose within files. Leave them out for an array.")
    wanted = "Give a path, or raw counts as an array of (rows, columns) or (frames, rows, columns)."
    if not isinstance(getattr(frames, "dtype", None), np.dtype) or not hasattr(frames, "shape"):
        try:
            frames = np.asarray(frames)
        except ValueError as error:
            raise InputError(f"The frames differ in size. {wanted}") from error
    shape = tuple(frames.shape)
    if frames.dtype.kind not in "uif" or len(shape) < 2 or 0 in shape:
        raise InputError(f"Cannot analyse {frames.dtype} values of shape {shape}. {wanted}")
    return select(ARRAY_NAME, array_planes(shape, frames.dtype, lambda i: np.asarray(frames[i])), selection)
