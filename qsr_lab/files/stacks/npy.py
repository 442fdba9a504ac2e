"""NumPy's .npy files. Only the header goes through NumPy, so nothing is ever unpickled."""

import functools
import math
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.files.stacks.planes import (
    BLOCK_BYTES,
    Index,
    Planes,
    array_planes,
    flatten,
    image_rank,
    read_raw,
)


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    file = files.enter_context(path.open("rb"))
    major, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, fortran_order, dtype = read_header(file)
    start, rank = file.tell(), image_rank(shape)
    outer, image = shape[:-rank], shape[-rank:]
    if fortran_order:
        return array_planes(shape, dtype, _fortran_reader(path, start, outer, image, dtype))
    image_bytes = math.prod(image) * dtype.itemsize
    return array_planes(
        shape, dtype, lambda index: read_raw(file, start + flatten(index, outer) * image_bytes, image, dtype)
    )


def _fortran_reader(
    path: Path, start: int, outer: Index, image: Index, dtype: np.dtype
) -> Callable[[Index], Array]:
    """Each frame is spread over the whole file, so one pass collects as many frames as fit in a block."""
    count, pixels = math.prod(outer), math.prod(image)
    per_block = max(1, BLOCK_BYTES // max(1, pixels * dtype.itemsize))
    line_bytes = count * dtype.itemsize
    per_window = max(1, BLOCK_BYTES // max(1, line_bytes))

    @functools.lru_cache(maxsize=1)
    def block(first: int) -> Array:
        if path.stat().st_size < start + pixels * line_bytes:
            raise EOFError
        frames = np.empty((min(per_block, count - first), pixels), dtype)
        for pixel in range(0, pixels, per_window):
            lines = min(per_window, pixels - pixel)
            window = np.memmap(path, dtype, "r", start + pixel * line_bytes, (lines, count))
            frames[:, pixel : pixel + lines] = window[:, first : first + per_block].T
        return frames

    def read(index: Index) -> Array:
        number = flatten(index[::-1], outer[::-1])
        return block(number - number % per_block)[number % per_block].reshape(image, order="F").copy()

    return read
