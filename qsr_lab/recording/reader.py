"""Reads a recording back, a block of frames at a time."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import h5py
import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks.hdf5_file import open_hdf5
from qsr_lab.instrument.run import RunSetup
from qsr_lab.recording import layout
from qsr_lab.recording.stored_readout import stored_readout
from qsr_lab.recording.table import CLOSED, TABLE

_BLOCK_BYTES = 8 * 2**20
_NEEDED = ("frame", "timestamp_s", "lost_frames", "power_w", "exposure_ms", "steering", "pixels")
_DAMAGE = (OSError, EOFError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, IndexError)


@dataclass(frozen=True)
class Recording:
    setup: RunSetup
    frames: int
    whole_frames: bool
    blocks: Iterator[Array]
    """Structured arrays with a row for each frame, as docs/recording.md lists them."""


def is_recording(path: Path) -> bool:
    """False also for a file that cannot be read at all."""
    try:
        with ExitStack() as files:
            return path.is_file() and h5py.is_hdf5(path) and _is_ours(open_hdf5(path, files)[0])
    except _DAMAGE:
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
    setup, count = _read_setup(table.file), len(table)
    if missing := set(_NEEDED) - set(table.dtype.names):
        raise ValueError(f"its frames lack {', '.join(sorted(missing))}")
    # The table has no offset while it is empty, or if a tool has repacked it in chunks.
    offset = table.id.get_offset()
    whole = (
        count if offset is None else min(count, max(path.stat().st_size - offset, 0) // table.dtype.itemsize)
    )
    if whole < count:
        warnings.warn(f"{path} is truncated: read {whole} whole frames of {count}.", QsrWarning, stacklevel=4)
    elif not table.file[CLOSED][()]:
        message = f"{path} was not closed: its run was cut short or is still going. It holds {count} frames."
        warnings.warn(message, QsrWarning, stacklevel=4)
    return Recording(setup, whole, "image" in table.dtype.names, _blocks(path, table, whole))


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


def _read_setup(file: h5py.File) -> RunSetup:
    stored: Array = file["systematic"][()]
    systematic = None if np.isnan(stored).all() else tuple(stored.tolist())
    arrays = {name: dataset[()] for name, dataset in file["readout"].items()}
    return RunSetup(
        readout=stored_readout(arrays, int(file.attrs["version"]), systematic),
        levels=file["hologram"][()],
        bench_text=file["bench"].asstr()[()],
        calibration=file["calibration"][()].tobytes(),
        systematic=systematic,
    )


def _is_ours(file: h5py.File) -> bool:
    stated = file.attrs.get("format")
    return isinstance(stated, str) and stated == layout.FORMAT


def _blocks(path: Path, table: h5py.Dataset, count: int) -> Iterator[Array]:
    step = max(1, _BLOCK_BYTES // table.dtype.itemsize)
    for first in range(0, count, step):
        try:
            block = table[first : min(first + step, count)]
        except _DAMAGE as error:
            raise _damaged(path, error) from error
        yield block


def _damaged(path: Path, error: Exception) -> InputError:
    detail = str(error)[:200] or "it ends too early"
    return InputError(f"Cannot read the recording {path} ({detail}). Check the path, or copy it again.")
