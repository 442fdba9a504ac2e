"""OME-Zarr images up to version 0.5, at full resolution, and plain Zarr arrays."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import zarr

from qsr_lab.errors import InputError
from qsr_lab.files.stacks.chunks import block_reader, written_ranges
from qsr_lab.files.stacks.planes import Index, Planes, is_zarr, listing, name_axes, natural_key

_AXIS_NAMES = {"t": "time", "time": "time", "c": "channel", "channel": "channel", "z": "z"}
_DEEPEST = 5

_Image = tuple[Path, list[str]]
"""An array's folder, and the names of its axes if they are known."""


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    images = dict(_images(path, "", _DEEPEST))
    if dataset is not None:
        wanted = dataset.strip("/")
        chosen = {name: image for name, image in images.items() if f"{name}/".startswith(f"{wanted}/")}
        if not chosen:
            names = listing([name for name in images if name])
            raise InputError(
                f"there is no {dataset!r}. " + (f"Choose from: {names}." if names else "Leave it out.")
            )
        images = chosen
    if not images:
        raise InputError("no array in it holds images. Save them as (frames, rows, columns).")
    if len(images) > 1:
        raise InputError(
            f"it holds {len(images)} images, such as stage positions: {listing(list(images))}. "
            "Choose one with --dataset NAME."
        )
    return _planes(*images.popitem()[1])


def _open(folder: Path) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About codecs that are not in the specification.
        return zarr.open(folder, mode="r")


def _images(folder: Path, name: str, depth: int) -> Iterator[tuple[str, _Image]]:
    node = _open(folder)
    if isinstance(node, zarr.Array):
        pyramid = _pyramid(folder.parent) if not name and is_zarr(folder.parent) else None
        if pyramid and pyramid[0] != folder:
            raise InputError(f"it is not the full resolution. Give {folder.parent} instead.")
        if node.ndim >= 2 and min(node.shape[-2:]) > 4:
            stated: Any = getattr(node.metadata, "dimension_names", None) or node.attrs.get(
                "_ARRAY_DIMENSIONS", []
            )
            yield name, pyramid or (folder, [str(axis) for axis in stated])
    elif pyramid := _pyramid(folder):
        yield name, pyramid
    elif depth:
        for child in sorted(filter(is_zarr, folder.iterdir()), key=lambda child: natural_key(child.name)):
            yield from _images(child, f"{name}/{child.name}".lstrip("/"), depth - 1)


def _pyramid(folder: Path) -> _Image | None:
    attributes = _open(folder).attrs.asdict()
    scales = attributes.get("ome", attributes).get("multiscales")
    if not scales:
        return None
    axes = [axis["name"] if isinstance(axis, dict) else axis for axis in scales[0].get("axes", "tczyx")]
    return folder / scales[0]["datasets"][0]["path"], axes


def _planes(folder: Path, names: list[str]) -> Planes:
    array = _open(folder)
    if "pickle" in repr(array.metadata.to_dict() | {"attributes": None}).lower():
        raise InputError("its chunks are pickled, which is not safe to read. Save the array with no filter.")
    names = [name.lower() for name in names] if len(names) == array.ndim else [""] * array.ndim
    if {"x", "y"} & set(names[:-2]):
        raise InputError(f"its axes are {', '.join(names)}. Save it with y and x last.")
    axes = name_axes(array.shape[:-2], [_AXIS_NAMES.get(name) for name in names[:-2]])
    read, shape, is_turned = block_reader(array, 2), array.shape[-2:], names[-2:] == ["x", "y"]
    chunk = array.shards or array.chunks
    return Planes(
        axes,
        shape[::-1] if is_turned else shape,
        array.dtype,
        (lambda index: read(index).T) if is_turned else read,
        written=written_ranges(axes, chunk, _corners(folder, chunk)),
        fill=float(array.fill_value or 0) if array.dtype.kind in "uif" else 0,
    )


def _corners(folder: Path, chunk: tuple[int, ...]) -> Iterator[Index]:
    for file in folder.rglob("*"):
        numbers = re.split(r"[./]", file.relative_to(folder).as_posix().removeprefix("c").lstrip("./"))
        if len(numbers) == len(chunk) and all(map(str.isdecimal, numbers)):
            yield tuple(int(number) * size for number, size in zip(numbers, chunk, strict=True))
