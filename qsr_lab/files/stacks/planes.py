"""What every format is reduced to: 2D planes along named axes."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array, Shape
from qsr_lab.errors import InputError

AXES = ("time", "position", "channel", "z", "colour")
MAX_FRAME_PIXELS = 16384**2
BLOCK_BYTES = 32 * 2**20
"""The most that a reader holds when the file's layout makes it read several frames at once."""

Index = tuple[int, ...]


@dataclass(frozen=True)
class Planes:
    axes: dict[str, int]
    """Sizes by name, in the order of an index."""
    shape: Shape
    dtype: np.dtype
    read: Callable[[Index], Array | None]
    """None for a plane that was never saved; raises EOFError where the file is cut short."""
    damage: str = ""
    """What is wrong with the file even if every plane can be read."""
    file_names: frozenset[str] = frozenset()
    """All the files that the planes come from, if the one opened refers to others."""
    written: dict[str, list[range]] = field(default_factory=dict)
    """Along these axes, the only indices that hold any data, in order."""
    fill: float = 0.0
    """The value of a pixel that was never written."""
    reversed_axes: tuple[int, ...] = ()
    """0 if the file says that its rows are stored from the bottom up, 1 for columns from the right."""


def name_axes(sizes: Sequence[int], names: Sequence[str | None] = ()) -> dict[str, int]:
    """Give each unnamed axis the first name that is free, the longer-than-one axes first."""
    given = list(names) or [None] * len(sizes)
    given = [None if name in given[:i] else name for i, name in enumerate(given)]
    free = [name for name in AXES if name not in given]
    unnamed = sorted((i for i, name in enumerate(given) if name is None), key=lambda i: sizes[i] == 1)
    if len(unnamed) > len(free):
        raise InputError(f"{len(sizes) + 2} axes are too many. Save it as (frames, rows, columns).")
    chosen = dict(zip(unnamed, free, strict=False))
    return {name or chosen[i]: int(sizes[i]) for i, name in enumerate(given)}


def array_planes(shape: Sequence[int], dtype: np.dtype, read: Callable[[Index], Array]) -> Planes:
    """Planes of an array whose axes have no names; `read` indexes the axes before the rows."""
    if len(shape) < 2:
        raise InputError(f"an array of shape {tuple(shape)} is no image. Save (frames, rows, columns).")
    if image_rank(shape) == 2:
        return Planes(name_axes(shape[:-2]), (shape[-2], shape[-1]), dtype, read)
    axes = name_axes([*shape[:-3], shape[-1]], [*[None] * (len(shape) - 3), "colour"])
    return Planes(axes, (shape[-3], shape[-2]), dtype, lambda index: read(index[:-1])[..., index[-1]])


def image_rank(shape: Sequence[int]) -> int:
    """3 if the last axis is too short to be columns, and so holds colours."""
    return 3 if len(shape) > 2 and shape[-1] <= 4 else 2


def flatten(index: Index, sizes: Sequence[int]) -> int:
    return sum(i * math.prod(sizes[axis + 1 :]) for axis, i in enumerate(index))


def natural_key(name: str) -> tuple[list[int | str], str]:
    """Sorts frame2 before frame10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def name_template(name: str) -> str:
    """The name with a star for each number: the same for all members of a numbered series."""
    return re.sub(r"[0-9]+", "*", name.casefold())


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def spool_files(folder: Path) -> dict[int, Path]:
    """The data files of an Andor spool, by their number."""
    matches = ((re.fullmatch(r"([0-9]+)spool\.dat", entry.name.lower()), entry) for entry in folder.iterdir())
    return {int(match[1][::-1]): entry for match, entry in matches if match}


def frame_size(shape: Shape, dtype: np.dtype) -> str:
    size = math.prod(shape) * dtype.itemsize / 2**30
    return f"{shape[0]} × {shape[1]} pixels" + f" ({size:.2g} GiB of memory each)" * (size >= 0.25)


def listing(names: Sequence[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
