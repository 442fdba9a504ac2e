"""Andor's SIF files; sif_parser reads the header."""

import io
from contextlib import ExitStack
from pathlib import Path

import numpy as np

# Its public reader loads or maps all frames at once, and cannot map a truncated file.
from sif_parser._sif_open import _open as read_header

from qsr_lab.files.npy_format import read_raw
from qsr_lab.files.stacks.planes import Planes

_PIXEL = np.dtype("<f4")


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    file = files.enter_context(_EndingReader(io.FileIO(path)))
    _, (columns, rows), count, info = read_header(file)
    start, frame_bytes = info["offset"], rows * columns * _PIXEL.itemsize
    return Planes(
        {"time": count},
        (rows, columns),
        _PIXEL,
        lambda index: read_raw(file, start + index[0] * frame_bytes, (rows, columns), _PIXEL),
    )


class _EndingReader(io.BufferedReader):
    """sif_parser would wait for ever for the next word of a header that is cut short."""

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        if size and not data:
            raise EOFError
        return data

    def readline(self, size: int | None = -1, /) -> bytes:
        # It also looks for one more line of text where the pixels begin, and they may hold no line end.
        return super().readline(2**20 if size is None or size < 0 else size)
