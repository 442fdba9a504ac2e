"""Reads a recording back, a block of frames at a time."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path

import h5py
import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks.hdf5_file import head_of, open_hdf5
from qsr_lab.instrument.run import RunSetup
from qsr_lab.recording import layout
from qsr_lab.recording.stored_readout import stored_readout
from qsr_lab.recording.table import CLOSED, TABLE

_BLOCK_BYTES = 8 * 2**20
_NEEDED = ("frame", "timestamp_s", "lost_frames", "power_w", "exposure_ms", "steering", "pixels")
_DAMAGE = (OSError, EOFError, LookupError, ValueError, TypeError, RuntimeError, AttributeError, MemoryError)
_MOST_NAMED = 10


class Recording:
    """Rows come as structured arrays with the columns of docs/recording.md. Damaged ones are left out."""

    def __init__(self, path: Path, table: h5py.Dataset) -> None:
        self._path, self._table = path, table
        if missing := set(_NEEDED) - set(table.dtype.names):
            raise ValueError(f"its frames lack {', '.join(sorted(missing))}")
        self.setup, self.summed = _read_setup(table)
        self.warnings = layout.run_warnings(table.file)
        """Those that the run gave."""
        self.frames, self.whole_frames = _whole_rows(path, table), "image" in table.dtype.names
        self.damaged: list[range] = []
        """The rows that `blocks` has left out so far."""
        self.blocks = self._blocks()

    def rows(self, start: int, stop: int) -> Array:
        rows = self._read(start, stop)
        return rows[layout.is_intact(rows)]

    def _read(self, start: int, stop: int) -> Array:
        try:
            return self._table[max(start, 0) : max(min(stop, self.frames), start, 0)]
        except _DAMAGE as error:
            raise _damaged(self._path, error) from error

    def _blocks(self) -> Iterator[Array]:
        step, number, spoilt = max(1, _BLOCK_BYTES // self._table.dtype.itemsize), -1, list[range]()
        for first in range(0, self.frames, step):
            rows = self._read(first, first + step)
            is_intact = layout.is_intact(rows)
            for place, (is_good, stated) in enumerate(zip(is_intact, rows["frame"].tolist(), strict=True)):
                # A damaged row's own number cannot be trusted, so it is counted on from the row before.
                number = stated if is_good else number + 1
                if not is_good:
                    _extend(self.damaged, first + place)
                    _extend(spoilt, number)
            if is_intact.any():
                yield rows if is_intact.all() else rows[is_intact]
        if count := sum(map(len, spoilt)):
            named = [f"{r[0]} to {r[-1]}" if len(r) > 1 else str(r[0]) for r in spoilt[:_MOST_NAMED]]
            warnings.warn(
                f"{self._path} is damaged: {count} of its {self.frames} frames are left out "
                f"(frame {', '.join(named)}{', …' * (len(spoilt) > _MOST_NAMED)}). Copy it again if you can.",
                QsrWarning,
                stacklevel=2,
            )


def _extend(ranges: list[range], number: int) -> None:
    start = ranges.pop().start if ranges and ranges[-1].stop == number else number
    ranges.append(range(start, number + 1))


def is_recording(path: Path) -> bool:
    """One that is too damaged to open is known by the names in it."""
    with suppress(*_DAMAGE), ExitStack() as files:
        if not (path.is_file() and h5py.is_hdf5(path)):
            return False
        return _is_ours(open_hdf5(path, files)[0])
    with suppress(OSError):
        return b"pixel_positions" in head_of(path)
    return False


@contextmanager
def open_recording(path: str | PathLike[str]) -> Iterator[Recording]:
    """Warns if the run was killed, is still going, or the file is cut short."""
    path = Path(path)
    with ExitStack() as files:
        try:
            recording = _open(path, files)
        except InputError:
            raise
        except _DAMAGE as error:
            raise _damaged(path, error) from error
        yield recording


def _open(path: Path, files: ExitStack) -> Recording:
    try:
        table = _open_table(path, files)
    except KeyError:
        # A running recorder may have added rows between our reading the file's length and the table's.
        files.close()
        table = _open_table(path, files)
    return Recording(path, table)


def _whole_rows(path: Path, table: h5py.Dataset) -> int:
    count = len(table)
    # The table has no offset while it is empty, or if a tool has repacked it in chunks.
    offset = table.id.get_offset()
    if offset is not None and table.id.get_storage_size() != count * table.dtype.itemsize:
        raise ValueError("the number of its frames is damaged")
    whole = (
        count if offset is None else min(count, max(path.stat().st_size - offset, 0) // table.dtype.itemsize)
    )
    if whole < count:
        warnings.warn(f"{path} is truncated: read {whole} whole frames of {count}.", QsrWarning, stacklevel=6)
    elif not table.file[CLOSED][()]:
        message = f"{path} was not closed: its run was cut short or is still going. It holds {count} frames."
        warnings.warn(message, QsrWarning, stacklevel=6)
    return whole


def _open_table(path: Path, files: ExitStack) -> h5py.Dataset:
    file, _ = open_hdf5(path, files)
    if not _is_ours(file):
        raise InputError(f"{path} is not a qsr recording. Analyse other frames with --bench.")
    if (version := int(file.attrs["version"])) > layout.VERSION:
        raise InputError(
            f"{path} has format version {version}, and this qsr-lab reads up to {layout.VERSION}. "
            "Upgrade qsr-lab."
        )
    return file[TABLE]


def _read_setup(table: h5py.Dataset) -> tuple[RunSetup, int]:
    """And how many frames each estimate of the run added up."""
    arrays, attributes = layout.setup_arrays(table.file), table.file.attrs
    version = int(arrays["version"])
    is_checked = version >= 3 or layout.CHECKSUM in table.dtype.names
    if is_checked and attributes[layout.CHECKSUM] != layout.setup_checksum(arrays, table.dtype):
        raise ValueError("the readout and calibration stored in it are damaged")
    systematic = None if np.isnan(arrays["systematic"]).all() else tuple(arrays["systematic"].tolist())
    stored = {name.removeprefix("readout/"): arrays[name] for name in arrays if name.startswith("readout/")}
    setup = RunSetup(
        readout=stored_readout(stored, version, systematic),
        levels=arrays["hologram"],
        bench_text=arrays["bench"].tobytes().decode(),
        calibration=arrays["calibration"].tobytes(),
        systematic=systematic,
    )
    return setup, int(arrays["sum"])


def _is_ours(file: h5py.File) -> bool:
    stated = file.attrs.get("format")
    return isinstance(stated, str) and stated == layout.FORMAT


def _damaged(path: Path, error: Exception) -> InputError:
    detail = str(error)[:200] or "it ends too early"
    return InputError(f"Cannot read the recording {path} ({detail}). Check the path, or copy it again.")
