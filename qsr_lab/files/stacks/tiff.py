"""TIFF stacks: plain, BigTIFF, ImageJ, OME and the other dialects that tifffile knows.

tifffile's own series keep an object for every page and give up on a truncated file, so they serve only
the dialects whose axes cannot be read off the first page.
"""

import dataclasses
import json
import logging
import math
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import COMPRESSION, TiffFile, TiffPage

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.npy_format import read_raw
from qsr_lab.files.stacks import micromanager
from qsr_lab.files.stacks.planes import Index, Planes, flatten, listing, name_axes
from qsr_lab.files.stacks.tiff_pages import Chain, decode, lost_tags, page_at, page_chain

_AXIS_NAMES = {"T": "time", "R": "position", "C": "channel", "Z": "z"}
_DIALECTS = ("ome", "stk", "lsm", "fluoview", "ndtiff", "scanimage")
_LOSSY = (COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.WEBP)
_REVERSED_BY_ORIENTATION = {2: (1,), 3: (0, 1), 4: (0,)}

PageReader = Callable[[int], Array | None]


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    tiff = _open(path, files)
    first = tiff.pages.first
    if first.compression in _LOSSY:
        raise InputError("it is compressed as JPEG or WebP, which changes the counts. Save it uncompressed.")
    planes = _with_imagej_values(path, tiff, _stored_planes(path, tiff, dataset, files))
    orientation = first.tags.valueof("Orientation", 1)
    if orientation in range(5, 9):
        message = f"{path} has an Orientation tag that swaps rows and columns. It may need --transpose."
        warnings.warn(message, QsrWarning, stacklevel=2)
    return dataclasses.replace(planes, reversed_axes=_REVERSED_BY_ORIENTATION.get(orientation, ()))


def _with_imagej_values(path: Path, tiff: TiffFile, planes: Planes) -> Planes:
    """ImageJ stores signed 16 bits plus 32768, and says so with a calibration that takes it off."""
    stated = tiff.imagej_metadata or {}
    function, offset, slope = (stated.get(key) for key in ("cf", "c0", "c1"))
    if function is None or planes.dtype.kind != "u" or (function, offset, slope) == (0, 0, 1):
        return planes
    if (function, offset, slope, planes.dtype.itemsize) != (0, -32768, 1, 2):
        message = f"{path} has an ImageJ calibration, which is not applied: raw counts are needed."
        warnings.warn(message, QsrWarning, stacklevel=2)
        return planes

    def read(index: Index) -> Array | None:
        stored = planes.read(index)
        return None if stored is None else (stored.astype(np.uint16) ^ 0x8000).view(np.int16)

    return dataclasses.replace(planes, dtype=np.dtype(np.int16), read=read)


def _stored_planes(path: Path, tiff: TiffFile, dataset: str | None, files: ExitStack) -> Planes:
    if dataset is None and micromanager.is_stack(tiff):
        others = [_open(other, files) for other in micromanager.continuations(path)]
        return micromanager.stack_planes([tiff, *others])
    if dataset is not None or any(getattr(tiff, f"is_{dialect}") for dialect in _DIALECTS):
        return _series_planes(tiff, dataset)
    return _page_planes(tiff)


def read_acquisition(paths: Sequence[Path], files: ExitStack) -> Planes:
    """All the files of one Micro-Manager acquisition."""
    return micromanager.stack_planes([_open(path, files) for path in paths])


def _open(path: Path, files: ExitStack) -> TiffFile:
    # With a handler in place, tifffile's notes on damage stay off the console; ours replace them.
    logger, handler = logging.getLogger("tifffile"), logging.NullHandler()
    logger.addHandler(handler)
    files.callback(logger.removeHandler, handler)
    tiff = files.enter_context(TiffFile(path))
    if not tiff.pages:
        raise EOFError
    return tiff


def _page_planes(tiff: TiffFile) -> Planes:
    first, chain = tiff.pages.first, page_chain(tiff)
    sizes, letters = _stated_axes(tiff)
    stated, count = math.prod(sizes), len(chain.offsets)
    in_a_row = _pages_in_a_row(first, chain, stated)
    if max(count, in_a_row) > stated:  # Pages were appended, or nothing was stated.
        sizes[0] = math.ceil(max(count, in_a_row) / math.prod(sizes[1:]))

    def read_page(number: int) -> Array:
        if in_a_row > count:
            return _read_in_a_row(first, number)
        if number >= count:
            raise EOFError
        return decode(page_at(tiff, chain.offsets[number]), first)

    damage = "Its end is missing." if chain.broken_at else ""
    if lost_tags(tiff):
        damage = "Its description is lost, so any positions or channels in it are read as one series."
    return _planes(first, sizes, letters, read_page, damage)


def _stated_axes(tiff: TiffFile) -> tuple[list[int], str]:
    """Sizes and letters of the axes along which the pages lie, as far as the first page tells."""
    first = tiff.pages.first
    if (imagej := tiff.imagej_metadata) is not None:
        keys = {"T": "frames", "Z": "slices", "C": "channels"}
        order = str(imagej.get("order", "czt")).upper()[::-1]
        letters = order if sorted(order) == sorted(keys) else "TZC"
        sizes = [int(imagej.get(keys[letter], 1)) for letter in letters]
        if sizes[letters.index("C")] == first.samplesperpixel:
            sizes[letters.index("C")] = 1  # Some writers count the colours as channels.
        return (sizes, letters) if math.prod(sizes) > 1 else ([int(imagej.get("images", 1))], "T")
    if (first.shaped_description or "").startswith("{"):
        stated = json.loads(first.shaped_description or "")
        shape, letters = stated["shape"], stated.get("axes", "Q" * len(stated["shape"]))
        rank = next((i for i in range(len(shape), -1, -1) if math.prod(shape[i:]) == first.size), 0)
        if rank:
            return shape[:rank], letters[:rank]
    return [1], "T"


def _pages_in_a_row(first: TiffPage, chain: Chain, stated: int) -> int:
    """How many images follow the first directory back to back, where their own directories are missing.

    ImageJ writes none beyond 4 GB. Below that, it and tifffile put them last, where a cut takes them first.
    """
    if not first.is_final:
        return 0
    second = chain.offsets[1] if len(chain.offsets) > 1 else chain.broken_at
    if not second:
        return stated
    room, spare = divmod(second - first.dataoffsets[0], first.nbytes)
    if stated > 1 and room >= stated:
        return stated
    return room if chain.broken_at and spare < 16 else 0


def _read_in_a_row(first: TiffPage, number: int) -> Array:
    dtype = np.dtype(first.dtype).newbyteorder(first.parent.byteorder)
    file: Any = first.parent.filehandle
    return read_raw(file, first.dataoffsets[0] + number * first.nbytes, first.shape, dtype)


def _refuse_vast_claim(tiff: TiffFile) -> None:
    """tifffile would make a list with an entry for every plane that OME declares."""
    pixels = re.findall(r"<(?:\w+:)?Pixels\s[^>]*>", tiff.ome_metadata or "")
    declared = sum(math.prod(map(int, re.findall(r"Size[TZC]=.(\d+)", one))) for one in pixels)
    if declared > 1_000_000:
        held = len(page_chain(tiff).offsets) * max(
            1, len(set(re.findall(r'FileName="[^"]*', tiff.ome_metadata or "")))
        )
        if declared > 100 * held:
            raise InputError(f"it declares {declared} frames, but about {held} were written. Save it again.")


def _series_planes(tiff: TiffFile, dataset: str | None) -> Planes:
    _refuse_vast_claim(tiff)
    series = tiff.series
    if dataset is not None:
        series = [one for i, one in enumerate(series) if str(i) == dataset]
    elif series[0].kind in ("generic", "uniform") and not tiff.is_lsm:
        return _page_planes(tiff)  # The dialect's description was of no use.
    if len({(one.shape, one.axes) for one in series}) != 1:
        choices = listing([f"{i} {one.shape}" for i, one in enumerate(tiff.series)])
        problem = "it holds series of different sizes" if series else f"it has no series {dataset}"
        raise InputError(f"{problem}. Give --dataset a number from: {choices}.")
    first, shape, letters = series[0].keyframe, series[0].shape, series[0].axes
    rank = next(i for i in range(len(shape), -1, -1) if math.prod(shape[i:]) == first.size)
    per_series = math.prod(shape[:rank])

    def read_page(number: int) -> Array | None:
        one, number = series[number // per_series], number % per_series
        if len(one) < per_series and one.keyframe.is_final:
            return _read_in_a_row(one.keyframe, number)
        try:
            page = one[number]
        except IndexError:
            raise EOFError from None
        if page is None:
            return None
        file = page.parent.filehandle
        if not file.closed:
            return decode(page, first)
        file.open()  # tifffile keeps the other files of a multi-file series closed.
        try:
            return decode(page, first)
        finally:
            file.close()

    # OME stores each stage position as a series.
    sizes, letters = [len(series), *shape[:rank]], ("R" if len(series) > 1 else "Q") + letters[:rank]
    names = {page.parent.filename for one in series if one.is_multifile for page in one if page is not None}
    return dataclasses.replace(_planes(first, sizes, letters, read_page, ""), file_names=frozenset(names))


def _planes(first: TiffPage, sizes: list[int], letters: str, read_page: PageReader, damage: str) -> Planes:
    kept = [(size, _AXIS_NAMES.get(letter)) for size, letter in zip(sizes, letters, strict=True) if size != 1]
    sizes = [size for size, _ in kept]
    axes = name_axes([*sizes, first.samplesperpixel], [*(name for _, name in kept), "colour"])

    def read(index: Index) -> Array | None:
        pixels = read_page(flatten(index[:-1], sizes))
        if pixels is None or "S" not in first.axes:
            return pixels
        return pixels.take(index[-1], first.axes.index("S"))

    if first.imagedepth > 1 or first.dtype is None:
        raise InputError("its kind of page is not supported. Save one grey-level frame to a page.")
    return Planes(axes, (first.imagelength, first.imagewidth), first.dtype, read, damage)
