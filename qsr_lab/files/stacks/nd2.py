"""Nikon's ND2 files, through the nd2 package."""

import io
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.stacks.planes import Index, Planes, flatten, name_axes

_AXIS_NAMES = {"T": "time", "P": "position", "Z": "z"}


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    try:
        from nd2 import ND2File
    except ImportError as error:
        raise InputError(
            'Nikon ND2 files need the extra nd2. In the qsr-lab folder, run: pip install ".[nd2]". '
            "Or export the frames from NIS-Elements as TIFF."
        ) from error
    source: Any = _Unmappable(files.enter_context(path.open("rb")))
    file = files.enter_context(ND2File(source))
    stated, sizes = file.attributes, dict(file.sizes)
    if stated.compressionType == "lossy":
        raise InputError("its compression is lossy, which changes the counts. Save it uncompressed.")
    shape = sizes.pop("Y", 1), sizes.pop("X", 1)
    channels, colours = sizes.pop("C", 1), sizes.pop("S", 1)
    # Frames that were taken one by one belong to no loop.
    loops = sizes or {"T": stated.sequenceCount}

    def read(index: Index) -> Array | None:
        number = flatten(index[:-2], list(loops.values()))
        if number >= stated.sequenceCount:
            raise EOFError
        return file.read_frame(number).reshape(channels, *shape, colours)[index[-2], ..., index[-1]].copy()

    names = [*map(_AXIS_NAMES.get, loops), "channel", "colour"]
    return Planes(name_axes([*loops.values(), channels, colours], names), shape, file.dtype, read)


class _Unmappable(io.RawIOBase):
    """nd2 would map a plain file into memory, where it would count as the program's own."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def read(self, size: int = -1, /) -> bytes:
        return self._file.read(size)

    def seek(self, offset: int, whence: int = 0, /) -> int:
        return self._file.seek(offset, whence)
