"""Reads parts of an array in NumPy's format. Only the header goes through NumPy, so nothing is unpickled."""

from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np

from qsr_lab.arrays import Array


class NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype
    start: int
    """The place in the file of the first value."""


def read_header(file: IO[bytes]) -> NpyHeader:
    major, _ = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    return NpyHeader(*read(file), file.tell())


def read_raw(file: IO[bytes], offset: int, shape: Sequence[int], dtype: np.dtype) -> Array:
    """The array whose bytes start at `offset`. Raises EOFError if the file ends before it does."""
    # Plain reads, since the pages of a memory map would count as the program's memory.
    values = np.empty(shape, dtype)
    file.seek(offset)
    if file.readinto(values.reshape(-1).view(np.uint8)) < values.nbytes:  # type: ignore[attr-defined]
        raise EOFError
    return values
