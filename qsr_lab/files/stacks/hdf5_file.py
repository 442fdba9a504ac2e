"""Opens an HDF5 file for reading even if it is cut short or its writer never closed it."""

import io
import os
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

_PAGE, _HEAD_BYTES = 4096, 2**20
_HEAP = b"GCOL\x01\0\0\0"


def open_hdf5(path: Path, files: ExitStack) -> tuple[h5py.File, bool]:
    """The file, and whether its end is missing. Reading what is missing raises EOFError.

    It takes no lock, since on Windows that would stop the program that is writing the file.
    """
    _check_heaps(head_of(path))
    try:
        return files.enter_context(h5py.File(path, "r", locking=False)), False
    except OSError as error:
        if "truncated file" in str(error):
            source = files.enter_context(_CutFile(path))
            return files.enter_context(h5py.File(source, "r", rdcc_nbytes=0)), True
        if "locking" in str(error):  # This process has it open already, and HDF5 wants the same settings.
            return files.enter_context(h5py.File(path, "r")), False
        # A writer is at work, or was killed and left its flag.
        return files.enter_context(h5py.File(path, "r", swmr=True, locking=False)), False


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _check_heaps(head: bytes) -> None:
    """HDF5 loops for ever in a damaged global heap, where it keeps text. In our files each begins a page."""
    for start in range(0, len(head) - 16, _PAGE):
        if head.startswith(_HEAP, start):
            position, end = start + 16, start + struct.unpack_from("<Q", head, start + 8)[0]
            while position + 16 <= min(end, len(head)):
                index, size = struct.unpack_from("<H6xQ", head, position)
                step = 16 + -(-size // 8) * 8 if index else size
                if not 0 < step <= end - position:
                    raise OSError("the text stored in it is damaged")
                position += step


class _CutFile(io.FileIO):
    """Claims to be endless, since HDF5 refuses a file that is shorter than its header says."""

    _CLAIMED_SIZE = 2**62

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        self._position = offset + (0, self._position, self._CLAIMED_SIZE)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any, /) -> int:
        super().seek(self._position)
        count = super().readinto(buffer) or 0
        if count < len(buffer):
            raise EOFError
        self._position += count
        return count
