"""Opens a file or a folder of frames with the reader for its format."""

import dataclasses
import importlib
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.formats import DamagedFile, explained, file_format
from qsr_lab.files.stacks.folder import folder_files, join_files
from qsr_lab.files.stacks.planes import MAX_FRAME_PIXELS, Index, Planes, frame_size, is_zarr, spool_files
from qsr_lab.files.stacks.selection import Selection, Stack, select
from qsr_lab.files.stacks.solis import is_solis_export

_WITH_DATASETS = ("tiff", "hdf5", "matlab", "fits", "ome_zarr", "npz", "spe")
_PART_OF_A_FOLDER = re.compile(r"(?i).*\.sifx|[0-9]+spool\.dat|acquisitionmetadata\.ini|zarr\.json|\.z[a-z]+")


@contextmanager
def open_stack(path: Path, selection: Selection | None = None) -> Iterator[Stack]:
    """One series of frames from a file or folder. Ambiguity is an `InputError`, raised here."""
    selection = selection or Selection()
    if path.is_file() and _PART_OF_A_FOLDER.fullmatch(path.name) and _folder_format(path.parent):
        path = path.parent
    if not path.is_dir() or (_folder_format(path) and selection.pattern is None):
        if selection.pattern is not None:
            raise InputError(f"--pattern chooses among the files of a folder, and {path} is not one.")
        with _open_file(path, selection) as stack:
            yield stack
        return
    paths = folder_files(path, selection.pattern)
    with ExitStack() as files:
        if all("_MMStack" in member.name for member in paths):
            from qsr_lab.files.stacks.tiff import read_acquisition

            with explained(path):
                planes = read_acquisition(paths, files)
            yield select(path, _guarded(path, planes), selection)
        else:
            yield join_files(path, paths, lambda member: _open_file(member, selection), files)


@contextmanager
def _open_file(path: Path, selection: Selection) -> Iterator[Stack]:
    kind = stack_format(path)
    # Each reader's library takes a while to import, so only the one needed is loaded.
    reader = importlib.import_module(f"qsr_lab.files.stacks.{kind}")
    if selection.dataset is not None and kind not in _WITH_DATASETS:
        raise InputError(f"{path} holds a single array. Leave out --dataset.")
    with ExitStack() as files:
        with explained(path):
            planes = reader.read_planes(path, selection.dataset, files)
        yield select(path, _guarded(path, planes), selection)


def _folder_format(folder: Path) -> str | None:
    """For the formats that are a folder."""
    return "ome_zarr" if is_zarr(folder) else "spool" if spool_files(folder) else None


def stack_format(path: Path) -> str:
    """The name of the module that reads it."""
    if path.is_dir() and (kind := _folder_format(path)):
        return kind
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Give a file of frames, or a folder of them.")
    kind = file_format(path)
    if kind and kind not in ("xlsx", "xls", "tdms"):
        return kind
    if path.stat().st_size < 8:
        raise DamagedFile(f"{path} is empty. Copy or save it again.")
    if not kind and is_solis_export(path):
        return "solis"
    if kind or path.suffix.lower() in (".csv", ".tsv", ".txt", ".lvm"):
        raise InputError(f"{path} is not a file of frames. For a table of counts, use `qsr estimate`.")
    raise InputError(f"{path} is not a TIFF, NPY, HDF5 or other known file of frames. Save them as TIFF.")


def _guarded(path: Path, planes: Planes) -> Planes:
    if planes.dtype.kind not in "uif":
        raise InputError(f"{path} holds {planes.dtype} values, not pixels. Save the camera's raw counts.")
    if not 0 < math.prod(planes.shape) <= MAX_FRAME_PIXELS:
        rows, columns = planes.shape
        raise InputError(
            f"{path} claims frames of {rows} × {columns} pixels; the limits are 1 × 1 and 16384 × 16384. "
            "Is it the right file?"
        )

    size = frame_size(planes.shape, planes.dtype)

    def read(index: Index) -> Array | None:
        with explained(path, passing=(EOFError,), size=size):
            return planes.read(index)

    return dataclasses.replace(planes, read=read)
