"""MATLAB's arrays of (row, column, frame): version 7.3 through h5py, earlier ones through SciPy."""

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks.planes import Index, Planes, listing, name_axes

_NUMERIC = ("double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))


class _Variable(NamedTuple):
    shape: tuple[int, ...]
    """As MATLAB's `size` gives it."""
    is_integer: bool
    content: Any


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    with path.open("rb") as file:
        is_hdf5 = file.read(10) == b"MATLAB 7.3"
    return _hdf5_planes(path, dataset, files) if is_hdf5 else _loaded_planes(path, dataset)


def _loaded_planes(path: Path, dataset: str | None) -> Planes:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Array:
        # Without mat_dtype, a double that holds small whole numbers comes back as uint8.
        return loadmat(path, appendmat=False, variable_names=[name], mat_dtype=True)[name]

    variables = {}
    for name, shape, kind in whosmat(path, appendmat=False):
        if kind in _NUMERIC:
            variables[name] = _Variable(shape, "int" in kind, None)
        elif kind in ("struct", "cell"):
            variables.update(_inside(name, load(name)))
    name = _choose(path, variables, dataset)
    array = load(name) if variables[name].content is None else variables[name].content
    return _planes(array.shape, array.dtype, lambda index: array.T[index])


def _inside(name: str, value: Any) -> Iterator[tuple[str, _Variable]]:
    """The arrays of numbers in a structure. Like images in a cell or structure array make one stack."""
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _inside(f"{name}.{field}", value[field])
    elif value.dtype.kind == "O" and value.size == 1:
        yield from _inside(name, value.item())
    elif value.dtype.kind == "O":
        is_list = value.size == max(value.shape)
        if is_list and len({np.shape(item) for item in value.flat}) == 1 and np.ndim(value.flat[0]) == 2:
            yield from _inside(name, np.stack(list(value.flat), axis=-1))
    elif value.dtype.kind in "uif":
        yield name, _Variable(value.shape, value.dtype.kind != "f", value)


def _hdf5_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    import h5py

    from qsr_lab.files.stacks.chunks import block_reader
    from qsr_lab.files.stacks.hdf5_file import open_hdf5

    file, is_cut = open_hdf5(path, files)
    variables = {}

    def visit(name: str, node: Any) -> None:
        if name.startswith("#") or not isinstance(node, h5py.Dataset) or not node.size:
            return
        shape, content = node.shape[::-1], node
        if h5py.check_ref_dtype(node.dtype) and node.size == max(node.shape):
            content = [file[reference] for reference in node[()].flat]
            if len({getattr(item, "shape", None) for item in content}) != 1:
                return
            node = content[0]
            shape = (*getattr(node, "shape", ())[::-1], len(content))
        kind = node.attrs.get("MATLAB_class", b"double")
        if (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC:
            variables[name.replace("/", ".")] = _Variable(shape, node.dtype.kind in "ui", content)

    file.visititems(visit)
    shape, _, content = variables[_choose(path, variables, dataset)]
    if isinstance(content, list):
        planes = _planes(shape, content[0].dtype, lambda index: content[index[0]][index[1:]])
    else:
        planes = _planes(
            shape, content.dtype, block_reader(content, 2) if content.chunks else content.__getitem__
        )
    return dataclasses.replace(planes, damage="Its end is missing." if is_cut else "")


def _planes(shape: tuple[int, ...], dtype: np.dtype, read_reversed: Any) -> Planes:
    """`read_reversed` indexes the array with its axes in reverse order, as it lies in the file."""
    outer = shape[:1:-1]
    # MATLAB's camera and video functions give (row, column, colour, frame).
    names = [None, "colour"] if len(outer) == 2 and outer[1] in (1, 3) else []

    def read(index: Index) -> Array:
        return np.ascontiguousarray(read_reversed(index).T)

    return Planes(name_axes(outer, names), (shape[0], shape[1]), dtype, read)


def _choose(path: Path, variables: dict[str, _Variable], dataset: str | None) -> str:
    images = {name: one for name, one in variables.items() if len(one.shape) > 1 and min(one.shape[:2]) > 4}
    choices = listing([f"{name} {one.shape}" for name, one in images.items()])
    if not images:
        raise InputError("no variable in it holds images. Save an array of (row, column, frame).")
    if dataset is not None:
        name = dataset.strip("/").replace("/", ".")
        if name not in images:
            raise InputError(f"no images are called {dataset!r}. Give --dataset one of: {choices}.")
        return name
    likely = [name for name, one in images.items() if np.prod(one.shape[2:]) > 1] or list(images)
    if len(likely) == 1:
        return likely[0]
    counts = [name for name in likely if images[name].is_integer]
    if len(counts) != 1:
        raise InputError(f"several variables could be the frames: {choices}. Choose one with --dataset NAME.")
    message = f"{path}: read {counts[0]}, the only integers among {choices}. --dataset chooses another."
    warnings.warn(message, QsrWarning, stacklevel=2)
    return counts[0]
