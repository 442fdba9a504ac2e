"""Recognises a stack's format by its first bytes and opens it."""

import dataclasses
import importlib
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.stacks.folder import folder_files, join_files
from qsr_lab.files.stacks.planes import MAX_FRAME_PIXELS, Index, Planes, frame_size, is_zarr, spool_files
from qsr_lab.files.stacks.selection import NoWholeFrame, Selection, Stack, select

_SIGNATURES = {
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
    "hdf5": (b"\x89HDF\r\n\x1a\n",),
    "matlab": (b"MATLAB 5.0", b"MATLAB 7.3"),
    "fits": (b"SIMPLE  =",),
    "sif": (b"Andor Technology Multi-Channel File",),
}
_FORMATS = "TIFF, NPY, HDF5, MATLAB, FITS or Andor SIF"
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

            with _explained(path):
                planes = read_acquisition(paths, files)
            yield select(path, _guarded(path, planes), selection)
        else:
            yield join_files(path, paths, lambda member: _open_file(member, selection), files)


@contextmanager
def _open_file(path: Path, selection: Selection) -> Iterator[Stack]:
    kind = stack_format(path)
    # Each reader's library takes a while to import, so only the one needed is loaded.
    reader = importlib.import_module(f"qsr_lab.files.stacks.{kind}")
    if selection.dataset is not None and kind in ("npy", "sif", "spool"):
        raise InputError(f"{path} holds a single array. Leave out --dataset.")
    with ExitStack() as files:
        with _explained(path):
            planes = reader.read_planes(path, selection.dataset, files)
        yield select(path, _guarded(path, planes), selection)


def _folder_format(folder: Path) -> str | None:
    """For the formats that are a folder."""
    return "ome_zarr" if is_zarr(folder) else "spool" if spool_files(folder) else None


def stack_format(path: Path) -> str:
    if path.is_dir() and (kind := _folder_format(path)):
        return kind
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file. Give a {_FORMATS} file, or a folder of them.")
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    for kind, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return kind
    if start.startswith(b"\x1f\x8b") and ".fit" in path.name.lower():
        return "fits"
    if len(start) < 8:
        raise NoWholeFrame(f"{path} is empty. Copy or save it again.")
    if path.suffix.lower() in (".h5", ".hdf5"):
        return "hdf5"  # Its signature may follow a block of the user's own.
    if start.startswith(b"PK"):
        raise InputError(f"{path} is a ZIP or NPZ archive. Unpack it, and give the file or folder inside.")
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".lvm"):
        raise InputError(f"{path} is not a {_FORMATS} file. For a table of counts, use `qsr estimate`.")
    raise InputError(f"{path} is not a {_FORMATS} file. Save the raw frames in one of these formats.")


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
        with _explained(path, passing=(EOFError,), size=size):
            return planes.read(index)

    return dataclasses.replace(planes, read=read)


@contextmanager
def _explained(path: Path, passing: tuple[type[Exception], ...] = (), size: str = "") -> Iterator[None]:
    try:
        yield
    except passing:
        raise
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:
        if isinstance(error, MemoryError) or re.search(
            r"(?i)(can't|cannot|unable to) allocate memory|memory allocation", str(error)
        ):
            raise InputError(
                f"There is not enough memory to read {path}{size and f', whose frames have {size}'}. Close "
                "other programs, or save a smaller region round the spots, or fewer frames to a file."
            ) from error
        # The libraries meet a damaged file with almost any kind of exception.
        detail = str(error)[:200] or "it ends too early"
        raise NoWholeFrame(f"{path} is damaged or cut short ({detail}). Copy or save it again.") from error
