"""Princeton Instruments' SPE files: version 2 from WinView, and version 3 from LightField.

A header of 4100 bytes is followed by the frames. Version 3 ends with XML that gives the regions in a frame,
and the stride from frame to frame, which includes any timestamps. imageio's reader ignores that stride.
"""

import re
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from qsr_lab.arrays import Shape
from qsr_lab.errors import InputError
from qsr_lab.files.npy_format import read_raw
from qsr_lab.files.stacks.planes import Planes, listing

_HEADER_BYTES = 4100
_FIELDS = {
    "columns": ("<H", 42),
    "type": ("<h", 108),
    "rows": ("<H", 656),
    "footer_at": ("<Q", 678),
    "count": ("<i", 1446),
    "regions": ("<h", 1510),
    "version": ("<f", 1992),
}
_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}
_PIXEL_FORMATS = {"MonochromeUnsigned16": "<u2", "MonochromeUnsigned32": "<u4", "MonochromeFloating32": "<f4"}
_MOST_METADATA_BYTES = 128
_EXPORT = "Export the frames from LightField or WinView as TIFF."


class _Layout(NamedTuple):
    frames: int
    stride: int
    dtype: np.dtype
    regions: list[tuple[int, Shape]]
    """Where each starts within a frame, and its size."""
    damage: str = ""


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    file = files.enter_context(path.open("rb"))
    data = file.read(_HEADER_BYTES)
    if len(data) < _HEADER_BYTES:
        raise EOFError
    header = {name: struct.unpack_from(form, data, place)[0] for name, (form, place) in _FIELDS.items()}
    has_footer = header["version"] >= 3 and _HEADER_BYTES <= header["footer_at"] < path.stat().st_size
    layout = (_from_footer(file, header) if has_footer else None) or _from_header(header, path.stat().st_size)
    regions = {str(number): region for number, region in enumerate(layout.regions)}
    if dataset not in regions and (dataset is not None or len(regions) > 1):
        choices = listing([f"{number} {shape}" for number, (_, shape) in regions.items()])
        raise InputError(f"it holds {len(regions)} region(s). Give --dataset a number from: {choices}.")
    start, shape = regions[dataset or "0"]
    return Planes(
        {"time": layout.frames},
        shape,
        layout.dtype,
        lambda index: read_raw(file, _HEADER_BYTES + index[0] * layout.stride + start, shape, layout.dtype),
        layout.damage,
    )


def _from_footer(file: IO[bytes], header: dict[str, int]) -> _Layout | None:
    file.seek(header["footer_at"])
    # The description of the data comes first, and megabytes of settings may follow.
    text, end, _ = file.read(2**18).decode(errors="replace").partition("</DataFormat>")
    if not end:
        return None
    tags = re.findall(r"<DataBlock\s[^>]*", text)
    frame, *blocks = (dict(re.findall(r"""(\w+)\s*=\s*["']([^"']*)""", tag)) for tag in tags)
    dtype = np.dtype(_PIXEL_FORMATS.get(frame.get("pixelFormat", "")) or _TYPES[header["type"]])
    regions, start = [], 0
    for block in blocks:
        regions.append((start, (int(block["height"]), int(block["width"]))))
        start += int(block["stride"])
    return _Layout(int(frame["count"]), int(frame["stride"]), dtype, regions)


def _from_header(header: dict[str, int], size: int) -> _Layout:
    count, shape = header["count"], (header["rows"], header["columns"])
    if header["type"] not in _TYPES or count < 1:
        raise InputError(f"its header is not that of a finished Princeton SPE file. {_EXPORT}")
    if header["regions"] > 1:
        raise InputError(f"this SPE file joins {header['regions']} regions into each frame. {_EXPORT}")
    dtype = np.dtype(_TYPES[header["type"]])
    frame_bytes = shape[0] * shape[1] * dtype.itemsize
    if header["version"] < 3:
        return _Layout(count, frame_bytes, dtype, [(0, shape)])
    # Where the footer was to start still tells the stride.
    stride, spare = divmod((header["footer_at"] or size) - _HEADER_BYTES, count)
    if spare or not 0 <= stride - frame_bytes <= _MOST_METADATA_BYTES * bool(header["footer_at"]):
        raise InputError("the footer of this SPE file, which gives its layout, is lost. Copy it again.")
    return _Layout(count, stride, dtype, [(0, shape)], "Its footer is missing.")
