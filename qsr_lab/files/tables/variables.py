"""The arrays of an NPY, NPZ, MATLAB, HDF5 or TDMS file, by names like "group/channel", read in parts."""

import logging
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.npy_format import read_header, read_raw

MOST_CELLS = 40_000_000
_MOST_WORDS = 10_000


class Variable(NamedTuple):
    shape: tuple[int, ...]
    """Without its axes of length 1; a single value has the shape (1,)."""
    dtype: np.dtype
    rows: Callable[[int, int], Array]
    """From one index of the first axis up to another."""


Variables = Iterator[tuple[str, Variable]]


def npy_variables(path: Path, files: ExitStack) -> Variables:
    variable = _stored(files.enter_context(path.open("rb")))
    if variable.dtype.hasobject:
        raise InputError("it holds pickled objects, which could run code. Save a plain array of numbers.")
    yield "the array", variable


def npz_variables(path: Path, files: ExitStack) -> Variables:
    archive = files.enter_context(zipfile.ZipFile(path))
    for member in archive.namelist():
        yield member.removesuffix(".npy"), _stored(files.enter_context(archive.open(member)))


def _stored(file: IO[bytes]) -> Variable:
    stated, is_fortran, dtype, start = read_header(file)
    shape = tuple(size for size in stated if size != 1) or (1,)
    width = math.prod(shape[1:])

    def rows(first: int, end: int) -> Array:
        if is_fortran and width > 1:
            starts = (start + (column * shape[0] + first) * dtype.itemsize for column in range(width))
            return np.column_stack([read_raw(file, offset, (end - first,), dtype) for offset in starts])
        return read_raw(file, start + first * width * dtype.itemsize, (end - first, *shape[1:]), dtype)

    return Variable(shape, dtype, rows)


def _sliced(array: Any, is_reversed: bool = False) -> Variable:
    """From anything that is indexed as NumPy's arrays are. MATLAB 7.3 stores its axes in reverse."""
    axes = [axis for axis, size in enumerate(array.shape) if size != 1][:: -1 if is_reversed else 1]
    shape = tuple(array.shape[axis] for axis in axes) or (1,)

    def rows(first: int, end: int) -> Array:
        index = tuple(slice(first, end) if [axis] == axes[:1] else slice(None) for axis in range(array.ndim))
        block = np.asarray(array[index])
        return (block.T if is_reversed else block).reshape(-1, *shape[1:])

    return Variable(shape, array.dtype, rows)


def _words(values: Any) -> Variable:
    words = [one.decode(errors="replace") if isinstance(one, bytes) else str(one) for one in np.ravel(values)]
    return _sliced(np.array(words[:_MOST_WORDS], dtype=str))


def matlab_variables(path: Path, files: ExitStack) -> Variables:
    from scipy.io import loadmat, whosmat

    file = files.enter_context(path.open("rb"))
    if file.read(10) == b"MATLAB 7.3":
        yield from hdf5_variables(path, files)
        return
    file.seek(0)
    listed = whosmat(file)
    if large := [name for name, shape, _ in listed if len(shape) == 2 and math.prod(shape) > MOST_CELLS]:
        raise InputError(f"{large[0]} is above the limit of {MOST_CELLS:,} numbers. Split the table.")
    file.seek(0)
    names = [name for name, shape, _ in listed if len(shape) <= 2]
    for name, value in loadmat(file, variable_names=names).items() if names else ():
        if not name.startswith("__"):
            yield from _inside(name, value)


def _inside(name: str, value: Any) -> Variables:
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _inside(f"{name}/{field}", value[field])
    elif value.dtype.kind != "O":
        yield name, _sliced(value)
    elif value.size == 1:
        yield from _inside(name, value.item())
    elif all(isinstance(item, np.ndarray) and item.size == 1 for item in value.flat):
        # A cell array of names, or one field of a structure for each frame.
        yield name, _sliced(np.array([item.item() for item in value.flat]).reshape(value.shape))


def hdf5_variables(path: Path, files: ExitStack) -> Variables:
    import h5py

    file = files.enter_context(h5py.File(path, "r"))
    nodes: list[tuple[str, Any]] = [("", file)]
    file.visititems(lambda name, node: nodes.append((name, node)))

    def characters(dataset: Any) -> str:
        return "".join(map(chr, dataset[()].ravel()))

    for name, node in nodes:
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if name.startswith("#") or "MATLAB_object_decode" in node.attrs:
            continue
        for key in () if kind else node.attrs:
            yield f"{name}/{key}".lstrip("/"), _words(node.attrs[key])
        if not isinstance(node, h5py.Dataset) or not node.size:
            continue
        if kind in ("char", "cell") or h5py.check_string_dtype(node.dtype):
            if node.size > _MOST_WORDS:
                continue
            if kind != "cell":
                yield name, _words(characters(node) if kind else node[()])
            elif all(file[cell].attrs.get("MATLAB_class") in (b"char", "char") for cell in node[()].flat):
                yield name, _words([characters(file[cell]) for cell in node[()].flat])
        else:
            yield name, _sliced(node, is_reversed=bool(kind))


def tdms_variables(path: Path, files: ExitStack) -> Variables:
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    # Its notes on damage would go to the console, and our error replaces them.
    files.callback(log_manager.set_level, log_manager.log_level)
    log_manager.set_level(logging.ERROR)
    # Opened by us, since a stale index file beside it would be trusted.
    source = files.enter_context(path.open("rb"))
    _refuse_cut_tdms(source, path.stat().st_size)
    file = files.enter_context(TdmsFile.open(source))
    owners: dict[str, Any] = {"": file}
    for group in file.groups():
        prefix = group.name.replace("/", "_")
        owners[prefix] = group
        for channel in group.channels():
            name = f"{prefix}/{channel.name.replace('/', '_')}"
            owners[name] = channel
            if len(channel) and channel.dtype.kind in "uif":
                yield name, Variable((len(channel),), channel.dtype, _part_reader(channel))
    for name, owner in owners.items():
        for key, value in owner.properties.items():
            yield f"{name}/{key.replace('/', ' per ')}".lstrip("/"), _words(value)


def _part_reader(channel: Any) -> Callable[[int, int], Array]:
    return lambda first, end: channel.read_data(first, end - first)


def _refuse_cut_tdms(file: IO[bytes], size: int) -> None:
    """npTDMS passes over a cut segment in silence. Each segment's lead-in of 28 bytes gives its length."""
    start = 0
    while start < size:
        file.seek(start)
        lead_in = file.read(28).ljust(28, b"\0")
        is_big_endian = lead_in[4] & 0x40
        start += 28 + int.from_bytes(lead_in[12:20], "big" if is_big_endian else "little")
        if start > size or lead_in[:4] != b"TDSm":
            raise InputError(
                "this TDMS file is cut short, or LabVIEW did not close it. Copy it again, or open it in "
                "LabVIEW or Excel and save the channels as CSV."
            )
    file.seek(0)
