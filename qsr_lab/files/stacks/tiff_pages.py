"""The pages of one TIFF file, found without keeping them in memory and decoded by tifffile."""

import struct
from array import array
from typing import Any, NamedTuple

from tifffile import TIFF, TiffFile, TiffFileError, TiffPage

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.stacks.tiff_lzw import decoded_by_pillow, pillow_can_decode


class Chain(NamedTuple):
    offsets: array
    """Where each page's directory is."""
    broken_at: int
    """Where the first directory that cannot be read should be, or 0 if the chain ends properly."""


def page_chain(tiff: TiffFile) -> Chain:
    file, form = tiff.filehandle, tiff.tiff
    offsets, offset = array("Q"), tiff.pages.first.offset
    jumps_back = set()  # A chain that loops must jump back, and sound files rarely do.
    while offset:
        try:
            file.seek(min(offset, file.size))
            (tags,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
            file.seek(min(offset + form.tagnosize + tags * form.tagsize, file.size))
            (following,) = struct.unpack(form.offsetformat, file.read(form.offsetsize))
        except struct.error:
            break
        if tags == 0:
            break
        offsets.append(offset)
        if 0 < following <= offset:
            if following in jumps_back or following in offsets[-1:]:
                return Chain(array("Q", dict.fromkeys(offsets)), following)
            jumps_back.add(following)
        offset = following
    return Chain(offsets, offset)


def page_at(tiff: TiffFile, offset: int) -> TiffPage:
    tiff.filehandle.seek(min(offset, tiff.filehandle.size))
    try:
        return TiffPage(tiff, index=0)
    except (TiffFileError, struct.error) as error:
        raise EOFError from error


def decode(page: Any, first: TiffPage) -> Array:
    """A page's pixels, shaped like those of the `first` page."""
    ends = [start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=False)]
    # tifffile would fill what is missing with zeros.
    if not ends or min(page.dataoffsets) == 0 or max(ends) > page.parent.filehandle.size:
        raise EOFError
    if page.shape != first.shape:
        raise InputError(
            f"its pages differ in size ({first.shape} and {page.shape}). "
            "Choose one series with --dataset N, counting from 0."
        )
    try:
        if page.keyframe.compression not in TIFF.DECOMPRESSORS and pillow_can_decode(page.keyframe):
            return decoded_by_pillow(page)
        return page.asarray(maxworkers=1)
    except (ValueError, ImportError) as error:
        if "imagecodecs" in str(error) or page.keyframe.compression not in TIFF.DECOMPRESSORS:
            raise InputError("its compression needs another package: pip install imagecodecs") from error
        raise


def lost_tags(tiff: TiffFile) -> bool:
    """Whether tifffile dropped a tag of the first page, as it does when the value lay beyond a cut."""
    first = tiff.pages.first
    tiff.filehandle.seek(first.offset)
    (tags,) = struct.unpack(tiff.tiff.tagnoformat, tiff.filehandle.read(tiff.tiff.tagnosize))
    return tags > len(first.tags)
