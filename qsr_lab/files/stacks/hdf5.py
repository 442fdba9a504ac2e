"""Image datasets in HDF5 files, through h5py."""

import dataclasses
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qsr_lab.errors import InputError
from qsr_lab.files.stacks.chunks import block_reader, written_ranges
from qsr_lab.files.stacks.hdf5_file import open_hdf5
from qsr_lab.files.stacks.planes import (
    Index,
    Planes,
    array_planes,
    image_rank,
    listing,
    name_template,
)
from qsr_lab.files.stacks.series import in_order, series_among


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    file, is_cut = open_hdf5(path, files)
    if dataset is not None and dataset not in file:
        raise InputError(f"there is no {dataset!r}. Give --dataset one of: {_choices(_images(file))}.")
    node = file[dataset or "/"]
    planes = _dataset_planes(node, is_cut) if isinstance(node, h5py.Dataset) else _group_planes(node, is_cut)
    return dataclasses.replace(planes, damage="Its end is missing." if is_cut else "")


def _group_planes(group: h5py.Group, is_cut: bool) -> Planes:
    images = _images(group)
    if not images:
        raise InputError("no dataset in it holds images. Save them as (frames, rows, columns).")
    stacks = [name for name, shape in images.items() if len(shape) > 2]
    if len(images) == 1 or (len(stacks) == 1 and not _is_series([n for n in images if n not in stacks])):
        return _dataset_planes(group[(stacks or list(images))[0]], is_cut)
    if stacks or not _is_series(list(images)) or len(set(images.values())) > 1:
        raise InputError(
            f"several datasets could be the frames: {_choices(images)}. "
            "Choose one, or a group of single frames, with --dataset NAME."
        )
    names = in_order(list(images))
    first = group[names[0]]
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


def _images(group: h5py.Group) -> dict[str, tuple[int, ...]]:
    """The shapes of the datasets that could hold images, by full name."""
    found = {}

    def visit(_: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and np.issubdtype(node.dtype, np.number) and node.ndim >= 2:
            shape = node.shape
            if min(shape[-image_rank(shape) :][:2]) > 4:  # Narrower ones are tables of times or positions.
                found[node.name] = shape

    group.visititems(visit)
    return found


def _is_series(names: list[str]) -> bool:
    return (
        len(names) > 1
        and len(set(map(name_template, names))) < len(names)
        and len(series_among(names)[0]) == 1
    )


def _choices(images: dict[str, tuple[int, ...]]) -> str:
    return listing([f"{name} {shape}" for name, shape in images.items()]) or "(it holds no images)"
