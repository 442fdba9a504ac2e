"""Image datasets in HDF5 files, through h5py."""

import dataclasses
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qsr_lab.files.stacks.chunks import block_reader, written_ranges
from qsr_lab.files.stacks.datasets import frame_datasets, no_such_dataset
from qsr_lab.files.stacks.hdf5_file import open_hdf5
from qsr_lab.files.stacks.planes import Index, Planes, array_planes, image_rank


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    file, is_cut = open_hdf5(path, files)
    if dataset is not None and dataset not in file:
        raise no_such_dataset(dataset, _shapes(file))
    node = file[dataset or "/"]
    planes = _dataset_planes(node, is_cut) if isinstance(node, h5py.Dataset) else _group_planes(node, is_cut)
    return dataclasses.replace(planes, damage="Its end is missing." if is_cut else "")


def _group_planes(group: h5py.Group, is_cut: bool) -> Planes:
    names = frame_datasets(_shapes(group))
    first = group[names[0]]
    if len(names) == 1:
        return _dataset_planes(first, is_cut)
    return array_planes((len(names), *first.shape), first.dtype, lambda index: group[names[index[0]]][()])


def _dataset_planes(dataset: h5py.Dataset, is_cut: bool) -> Planes:
    shape = dataset.shape or ()
    # Frames are read in blocks, unless a chunk may be the one that was cut.
    in_blocks = dataset.chunks and len(shape) > image_rank(shape) and (dataset.compression or not is_cut)
    read = block_reader(dataset, image_rank(shape)) if in_blocks else dataset.__getitem__
    planes = array_planes(shape, dataset.dtype, read)
    if is_cut or dataset.is_virtual or dataset.external or dataset.dtype.kind not in "uif":
        return planes
    corners: list[Index] = []
    if dataset.chunks:
        dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    elif dataset.id.get_storage_size():
        corners.append((0,) * len(shape))
    written = written_ranges(planes.axes, dataset.chunks or shape, corners)
    return dataclasses.replace(planes, written=written, fill=float(dataset.fillvalue or 0))


def _shapes(group: h5py.Group) -> dict[str, tuple[int, ...]]:
    """Of the datasets of numbers, by full name."""
    found = {}

    def visit(_: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and np.issubdtype(node.dtype, np.number):
            found[node.name] = node.shape or ()

    group.visititems(visit)
    return found
