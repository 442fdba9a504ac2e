"""Phase masks: a NumPy file that any program can load, followed by a line that states its version."""

import re
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.atomic import atomic_write

MASK_VERSION = 1
_SIDES = range(16, 4097)


def write_mask(path: Path, mask: Array) -> None:
    with atomic_write(path) as file:
        np.save(file, mask)
        file.write(f"\nqsr-lab mask version {MASK_VERSION}\n".encode())


def read_mask(path: Path) -> Array:
    """A file with no version line is taken as version 1, so that users can make their own."""
    remedy = "Use a file from `qsr design`, or a square array of radians saved with numpy.save."
    try:
        if path.stat().st_size > 8 * _SIDES[-1] ** 2 + 4096:
            raise ValueError("it is too large")
        with path.open("rb") as file:
            mask = np.lib.format.read_array(file, allow_pickle=False)
            stated = re.search(rb"qsr-lab mask version (\d+)", file.read(100))
    except (OSError, ValueError, EOFError, MemoryError) as error:
        raise InputError(f"Cannot read the mask {path}: {error}. {remedy}") from error
    if stated and int(stated[1]) != MASK_VERSION:
        raise InputError(f"{path} is a mask of version {int(stated[1])}, which is newer. Upgrade qsr-lab.")
    is_square = mask.ndim == 2 and mask.shape[0] == mask.shape[1] and len(mask) in _SIDES
    if not is_square or mask.dtype.kind != "f" or not np.isfinite(mask).all():
        raise InputError(
            f"The mask {path} holds {mask.dtype} of shape {mask.shape}. It needs finite floats, "
            f"{_SIDES[0]} to {_SIDES[-1]} a side. {remedy}"
        )
    return mask.astype(float)
