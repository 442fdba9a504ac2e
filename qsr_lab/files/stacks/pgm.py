"""Netpbm's grey maps: one image, or several end to end.

Pillow is no use here, since it stretches the values from the header's maximum to 255 or 65535.
"""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.npy_format import read_raw
from qsr_lab.files.stacks.planes import Index, Planes

_HEADER = re.compile(rb"P([25])" + rb"(?:\s|#[^\r\n]*+)++(\d++)" * 3 + rb"\s")
_LONGEST_HEADER = 2**16
_TEXT_LIMIT_MB = 100


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    file = files.enter_context(path.open("rb"))
    header = _HEADER.match(file.read(_LONGEST_HEADER))
    if header is None:
        raise EOFError
    variant, columns, rows, top = map(int, header.groups())
    dtype, size = np.dtype(">u2" if top > 255 else "u1"), path.stat().st_size
    if variant == 2 and size > _TEXT_LIMIT_MB * 1e6:
        raise InputError(f"it is larger than the limit of {_TEXT_LIMIT_MB} MB for text. Save it as binary.")
    stride = header.end() + rows * columns * dtype.itemsize
    # A line end may follow the last image.
    count = 1 if variant == 2 else max(1, -(-(size - 2) // stride))
    # A program that writes text and bytes to one file on Windows ends the header with two characters.
    file.seek(header.end() - 1)
    skipped = size == stride + 1 and file.read(2) == b"\r\n"

    def read(index: Index) -> Array:
        start = index[0] * stride
        file.seek(start)
        found = file.read(header.end())
        if len(found) < header.end():
            raise EOFError
        if (own := _HEADER.fullmatch(found)) is None or own.groups() != header.groups():
            raise InputError("the headers of its images differ. Save one image to a file.")
        if variant == 2:
            pixels = _from_text(file.read(), rows, columns)
        else:
            pixels = read_raw(file, start + header.end() + skipped, (rows, columns), dtype)
        if pixels.max() > top:
            raise InputError(
                f"it has values above its stated maximum of {top}, as when the bytes of each pixel are in "
                "the wrong order. Save the frames as TIFF."
            )
        return pixels.astype(dtype, copy=False)

    return Planes({"time": count}, (rows, columns), dtype, read)


def _from_text(text: bytes, rows: int, columns: int) -> Array:
    words = re.finditer(rb"\S+", re.sub(rb"#[^\r\n]*", b"", text))
    values = np.fromiter((int(word[0]) for word in words), np.uint32)
    # With no line end after it, a last number that is shorter than those before it is probably cut.
    if len(values) < rows * columns or (
        text[-1:].isdigit() and values[-1] < values[-4:-1].min(initial=2**31) / 3
    ):
        raise EOFError
    return values.reshape(rows, columns)
