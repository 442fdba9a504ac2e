"""Image datasets in HDF5 files, through h5py."""

import dataclasses
import functools
import math
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.stacks.hdf5_file import open_hdf5
from qsr_lab.files.stacks.planes import (
    BLOCK_BYTES,
    Index,
    Planes,
    array_planes,
    image_rank,
    listing,
    name_template,
    natural_key,
)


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
    names = sorted(images, key=natural_key)
    first = group[names[0]]
    return array_planes((len(names), *first.shape), first.dtype, lambda index: group[names[index[0]]][()])


def _dataset_planes(dataset: h5py.Dataset, is_cut: bool) -> Planes:
    shape = dataset.shape or ()
    # Each chunk is unpacked once for all the frames in it, unless it may be the one that was cut.
    if dataset.chunks and len(shape) > image_rank(shape) and (dataset.compression or not is_cut):
        return array_planes(shape, dataset.dtype, _block_reader(dataset))
    return array_planes(shape, dataset.dtype, lambda index: dataset[index])


def _block_reader(dataset: h5py.Dataset) -> Callable[[Index], Array]:
    image_bytes = math.prod(dataset.shape[-image_rank(dataset.shape) :]) * dataset.dtype.itemsize
    step = max(1, min(dataset.chunks[0], BLOCK_BYTES // max(1, image_bytes)))

    @functools.lru_cache(maxsize=1)
    def block(first: int, rest: Index) -> Array:
        return dataset[(slice(first, first + step), *rest)]

    return lambda index: block(index[0] - index[0] % step, index[1:])[index[0] % step].copy()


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
    return len(names) > 1 and len(set(map(name_template, names))) == 1 and _numbers_varying(names) == 1


def _numbers_varying(names: list[str]) -> int:
    return sum(len(set(parts)) > 1 for parts in zip(*(natural_key(name)[0] for name in names), strict=False))


def _choices(images: dict[str, tuple[int, ...]]) -> str:
    return listing([f"{name} {shape}" for name, shape in images.items()]) or "(it holds no images)"
