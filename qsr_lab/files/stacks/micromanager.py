"""Micro-Manager's image stacks, whose index says which time and position each page belongs to."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tifffile import TiffFile, read_micromanager_metadata

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.stacks.planes import Index, Planes, flatten, natural_key
from qsr_lab.files.stacks.tiff_pages import decode, page_at, page_chain

_INDEX_AXES = ("channel", "z", "time", "position")
_PAGE_KEYS = ("ChannelIndex", "SliceIndex", "FrameIndex", "PositionIndex")


def is_stack(tiff: TiffFile) -> bool:
    if not tiff.is_micromanager or tiff.is_ndtiff:
        return False
    return "Summary" in read_micromanager_metadata(tiff.filehandle, {"Summary"})


def continuations(path: Path) -> list[Path]:
    """The files that follow `path` when an acquisition passes 4 GB: name_1.ome.tif and so on."""
    if "_MMStack" not in path.name or not path.name.endswith(".ome.tif"):
        return []
    pattern = re.compile(re.escape(path.name.removesuffix(".ome.tif")) + r"_[0-9]+\.ome\.tif")
    names = [entry.name for entry in path.parent.iterdir() if pattern.fullmatch(entry.name)]
    return [path.with_name(name) for name in sorted(names, key=natural_key)]


def stack_planes(tiffs: Sequence[TiffFile]) -> Planes:
    tables = [_index(tiff) for tiff in tiffs]
    table = np.concatenate(tables)
    if not len(table):
        raise EOFError
    owners = np.repeat(np.arange(len(tiffs)), [len(part) for part in tables])
    # A file may hold only some of an acquisition's positions, or only its later times.
    ranks = [np.unique(column, return_inverse=True)[1] for column in table[:, :4].T]
    ranks[2] = table[:, 2] - table[:, 2].min()
    sizes = [int(rank.max()) + 1 for rank in ranks]
    places = np.ravel_multi_index(tuple(ranks), sizes)
    order = np.argsort(places)
    if (np.diff(places[order]) == 0).any():
        raise InputError(
            "several of its images claim the same time and position. Give a single file, with --dataset 0."
        )
    if sizes[2] > max(1_000_000, 100 * len(table)):
        raise InputError(
            f"it declares {sizes[2]} times, but {len(table)} frames were written. Save it again."
        )
    first = tiffs[0].pages.first

    def read(index: Index) -> Array | None:
        place = flatten(index[:4], sizes)
        entry = order[min(int(np.searchsorted(places, place, sorter=order)), len(order) - 1)]
        if places[entry] != place:
            return None
        pixels = decode(page_at(tiffs[owners[entry]], int(table[entry, 4])), first)
        return pixels[..., index[4]] if pixels.ndim == 3 else pixels

    axes = {**dict(zip(_INDEX_AXES, sizes, strict=True)), "colour": first.samplesperpixel}
    summary = read_micromanager_metadata(tiffs[0].filehandle, {"Summary"}).get("Summary", {})
    planned = int(summary.get("Frames", 0))
    damage = f"The acquisition was to have {planned} times." if planned > table[:, 2].max() + 1 else ""
    return Planes(axes, (first.imagelength, first.imagewidth), np.dtype(first.dtype), read, damage)


def _index(tiff: TiffFile) -> Array:
    """A row for each page: channel, z, time, position and the offset of its directory."""
    table = read_micromanager_metadata(tiff.filehandle, {"IndexMap"}).get("IndexMap")
    if table is not None and table[:, 4].any():
        return table[table[:, 4] > 0].astype(np.int64)
    # After a crash the index is missing, but each page carries its own coordinates.
    rows = []
    for offset in page_chain(tiff).offsets:
        try:
            metadata = page_at(tiff, offset).tags["MicroManagerMetadata"].value
            rows.append([*(int(metadata.get(key, 0)) for key in _PAGE_KEYS), offset])
        except (EOFError, KeyError, ValueError, AttributeError):
            break
    return np.array(rows, np.int64).reshape(-1, 5)
