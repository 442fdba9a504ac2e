"""An HDF5 file with one table that grows, and that is valid at every instant.

The HDF5 library rewrites its indexes in several steps, and in SWMR mode marks the file as open, so a
kill can leave a file that it refuses. Here it only lays out the empty file, in memory, with the table
stored contiguously at the very end. Appending is then three plain writes, each of which leaves a valid
file: the rows, the file's length in the superblock, and the table's length in its header. The last two
each lie within one page, which a killed process writes entirely or not at all.

Offsets follow the HDF5 file format specification: version 0 superblock, version 1 object header.
"""

import io
import mmap
import os
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

import h5py
import numpy as np

from qsr_lab.arrays import Array

TABLE = "frames"
CLOSED = "closed"

_PAGE = 4096
_END_OF_FILE_AT = 40
_DATASPACE, _LAYOUT = 1, 8
_NO_ADDRESS = 2**64 - 1


@dataclass(frozen=True)
class EmptyFile:
    content: bytes
    row_type: np.dtype
    shape_at: int
    """Where the table's length and greatest length are stored."""
    storage_at: int
    """Where the address and size of its rows are stored."""
    closed_at: int


def lay_out(row_type: np.dtype, fill: Callable[[h5py.File], None]) -> EmptyFile:
    """A file with whatever `fill` puts in it, and a table without rows."""
    memory = io.BytesIO()
    with h5py.File(memory, "w", libver="earliest", alignment_threshold=1, alignment_interval=_PAGE) as file:
        fill(file)
        closed_at = file.create_dataset(CLOSED, data=np.uint8(0)).id.get_offset()
        # Until a row is written the table has no storage, so its rows can go after everything else.
        header_at = h5py.h5o.get_info(file.create_dataset(TABLE, (1,), row_type).id).addr
    content = bytearray(memory.getvalue())
    messages = _messages(content, header_at)
    shape_at, storage_at = messages[_DATASPACE] + 8, messages[_LAYOUT] + 2
    is_as_expected = (
        struct.unpack_from("<Q", content, _END_OF_FILE_AT) == (len(content),)
        and struct.unpack_from("<2Q", content, shape_at) == (1, 1)
        and struct.unpack_from("<2Q", content, storage_at) == (_NO_ADDRESS, row_type.itemsize)
        and shape_at < storage_at < (shape_at // _PAGE + 1) * _PAGE - 16
    )
    if not is_as_expected:
        raise RuntimeError(f"HDF5 {h5py.version.hdf5_version} laid out the recording in an unknown way.")
    struct.pack_into("<2Q", content, shape_at, 0, 0)
    struct.pack_into("<2Q", content, storage_at, _NO_ADDRESS, 0)
    return EmptyFile(bytes(content), row_type, shape_at, storage_at, closed_at)


def _messages(content: bytearray, header_at: int) -> dict[int, int]:
    """Where the body of each message in an object header begins, by type."""
    (size,) = struct.unpack_from("<I", content, header_at + 8)
    found, position = {}, header_at + 16
    while position < header_at + 16 + size:
        kind, length = struct.unpack_from("<2H", content, position)
        found[kind] = position + 8
        position += 8 + length
    return found


class Table:
    """Appends to `file`, which is unbuffered and holds `empty.content`."""

    def __init__(self, file: BinaryIO, empty: EmptyFile) -> None:
        self._file = file
        self._follow(empty)

    def _follow(self, empty: EmptyFile) -> None:
        self._start = len(empty.content)
        self._header_at, self._closed_at = empty.shape_at, empty.closed_at
        self._header = bytearray(empty.content[empty.shape_at : empty.storage_at + 16])
        self.row_type = empty.row_type
        self.rows = 0

    def append(self, rows: Array) -> None:
        """If the disk fills up, the rows that fitted are kept and the OSError is passed on."""
        data, written = rows.view(np.uint8).data, 0
        try:
            while written < len(data):
                written += self._write_some(self._end + written, data[written:])
        finally:
            if written >= self.row_type.itemsize:
                self._commit(self.rows + written // self.row_type.itemsize)

    def amend(self, row: int, offset: int, data: bytes) -> None:
        """Replace part of a row that is in the file."""
        self.write(self._start + row * self.row_type.itemsize + offset, data)

    def start_over(self, empty: EmptyFile) -> None:
        """Become another empty table, in place: Windows cannot replace a file that a viewer has open."""
        self.write(0, empty.content)
        with suppress(OSError):
            self._file.truncate(len(empty.content))
        self._follow(empty)

    def close(self, *, is_complete: bool) -> None:
        with self._file:
            if is_complete:
                os.fsync(self._file.fileno())
                self.write(self._closed_at, b"\x01")
            else:
                with suppress(OSError):
                    self._file.truncate(self._end)

    @property
    def _end(self) -> int:
        return self._start + self.rows * self.row_type.itemsize

    def _commit(self, rows: int) -> None:
        size = rows * self.row_type.itemsize
        self.write(_END_OF_FILE_AT, struct.pack("<Q", self._start + size))
        self._header[:16] = struct.pack("<2Q", rows, rows)
        self._header[-16:] = struct.pack("<2Q", self._start, size)
        self.write(self._header_at, bytes(self._header))
        self.rows = rows

    def write(self, offset: int, data: bytes) -> None:
        """At an offset in the file, such as that of a dataset which `fill` made."""
        written = 0
        while written < len(data):
            written += self._write_some(offset + written, memoryview(data)[written:])

    def _write_some(self, offset: int, data: memoryview) -> int:
        self._file.seek(offset)
        try:
            return self._file.write(data)
        except PermissionError:
            # On Windows a viewer's lock forbids all writing, except through a memory map (see LockFileEx).
            end, skipped = offset + len(data), offset % mmap.ALLOCATIONGRANULARITY
            if self._file.seek(0, os.SEEK_END) < end:
                self._file.truncate(end)
            with mmap.mmap(self._file.fileno(), skipped + len(data), offset=offset - skipped) as view:
                view[skipped:] = data
            return len(data)
