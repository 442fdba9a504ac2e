"""NumPy's .npz archives, unpacked a frame at a time."""

import dataclasses
import zipfile
from contextlib import ExitStack
from pathlib import Path

from qsr_lab.arrays import Array
from qsr_lab.files.npy_format import read_header
from qsr_lab.files.stacks.datasets import frame_datasets, no_such_dataset
from qsr_lab.files.stacks.npy import planes_in
from qsr_lab.files.stacks.planes import Index, Planes


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    archive = files.enter_context(zipfile.ZipFile(path))
    shapes = {}
    for member in archive.namelist():
        with archive.open(member) as file:
            header = read_header(file)
        if header.dtype.kind in "uif":
            shapes[member.removesuffix(".npy")] = header.shape
    if dataset is not None and dataset not in shapes:
        raise no_such_dataset(dataset, shapes)
    names = frame_datasets(shapes) if dataset is None else [dataset]
    first = planes_in(files.enter_context(archive.open(f"{names[0]}.npy")))

    def read_member(index: Index) -> Array | None:
        with archive.open(f"{names[index[0]]}.npy") as file:
            return planes_in(file).read(())

    if len(names) == 1:
        return first
    return dataclasses.replace(first, axes={"time": len(names)}, read=read_member)
