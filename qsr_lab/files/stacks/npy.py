"""NumPy's .npy files."""

import functools
import math
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.files.npy_format import read_header, read_raw
from qsr_lab.files.stacks.planes import BLOCK_BYTES, Index, Planes, array_planes, flatten, image_rank


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    return planes_in(files.enter_context(path.open("rb")))


def planes_in(file: IO[bytes]) -> Planes:
    shape, is_fortran, dtype, start = read_header(file)
    rank = image_rank(shape)
    outer, image = shape[:-rank], shape[-rank:]
    if is_fortran:
        return array_planes(shape, dtype, _fortran_reader(file, start, outer, image, dtype))
    image_bytes = math.prod(image) * dtype.itemsize
    return array_planes(
        shape, dtype, lambda index: read_raw(file, start + flatten(index, outer) * image_bytes, image, dtype)
    )


def _fortran_reader(
    file: IO[bytes], start: int, outer: Index, image: Index, dtype: np.dtype
) -> Callable[[Index], Array]:
    """Each frame is spread over the whole file, so one pass collects as many frames as fit in a block."""
    count, pixels = math.prod(outer), math.prod(image)
    per_block = max(1, BLOCK_BYTES // max(1, pixels * dtype.itemsize))
    line_bytes = count * dtype.itemsize
    per_window = max(1, BLOCK_BYTES // max(1, line_bytes))

    @functools.lru_cache(maxsize=1)
    def block(first: int) -> Array:
        frames = np.empty((min(per_block, count - first), pixels), dtype)
        for pixel in range(0, pixels, per_window):
            lines = min(per_window, pixels - pixel)
            window = read_raw(file, start + pixel * line_bytes, (lines, count), dtype)
            frames[:, pixel : pixel + lines] = window[:, first : first + per_block].T
        return frames

    def read(index: Index) -> Array:
        number = flatten(index[::-1], outer[::-1])
        return block(number - number % per_block)[number % per_block].reshape(image, order="F").copy()

    return read
