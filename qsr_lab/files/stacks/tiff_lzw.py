"""Decodes LZW pages with Pillow, for those who have not installed tifffile's large package of codecs.

Pillow knows few types of pixel, and opens only whole files. So it is handed the page's compressed bytes as a
file of one 8-bit image, and what it returns is read as the page's own type.
"""

import io
import struct
from typing import Any

import numpy as np
from tifffile import COMPRESSION, PREDICTOR, TiffPage

from qsr_lab.arrays import Array

_LONG = 4


def pillow_can_decode(page: TiffPage) -> bool:
    return (
        page.compression == COMPRESSION.LZW
        and page.dtype is not None
        and page.bitspersample == 8 * page.dtype.itemsize
        and page.predictor in (PREDICTOR.NONE, PREDICTOR.HORIZONTAL, PREDICTOR.FLOATINGPOINT)
        and page.axes in ("YX", "YXS")
    )


def decoded_by_pillow(page: Any) -> Array:
    from PIL import Image

    key = page.keyframe
    size, samples = key.dtype.itemsize, key.samplesperpixel
    # The predictor starts afresh in each tile, and runs on into the padding of the last.
    run = key.tilewidth if key.is_tiled else key.imagewidth
    width = -(-key.imagewidth // run) * run
    with Image.open(io.BytesIO(_as_bytes_image(page, width, size * samples)), formats=("TIFF",)) as image:
        data: Array = np.array(image).reshape(key.imagelength, -1, run * samples * size)
    if key.predictor == PREDICTOR.FLOATINGPOINT:
        # Differences of bytes, with the most significant bytes of a whole run first.
        data = data.reshape(*data.shape[:2], -1, samples).cumsum(axis=2, dtype=np.uint8)
        data = data.reshape(*data.shape[:2], size, -1).swapaxes(2, 3).copy()
        values = data.view(f">u{size}").astype(f"u{size}")
    else:
        values = data.view(f"{page.parent.byteorder}u{size}").astype(f"u{size}")
    if key.predictor == PREDICTOR.HORIZONTAL:
        values = values.reshape(*data.shape[:2], run, samples).cumsum(axis=2, dtype=values.dtype)
    pixels = values.view(key.dtype).reshape(key.imagelength, width, samples)
    return pixels[:, : key.imagewidth].reshape(key.shape)


def _as_bytes_image(page: Any, width: int, pixel_bytes: int) -> bytes:
    key, file = page.keyframe, page.parent.filehandle
    body, offsets = bytearray(8), []
    for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
        offsets.append(len(body))
        file.seek(offset)
        body += file.read(count)
    # By their numbers in TIFF 6.0: width, length, bits, compression, black is zero; then tiles or strips.
    tags = {256: [width * pixel_bytes], 257: [key.imagelength], 258: [8], 259: [COMPRESSION.LZW], 262: [1]}
    if key.is_tiled:
        tags |= {322: [key.tilewidth * pixel_bytes], 323: [key.tilelength], 324: offsets}
        tags[325] = page.databytecounts
    else:
        tags |= {273: offsets, 278: [key.rowsperstrip], 279: page.databytecounts}
    directory = struct.pack("<H", len(tags))
    for code, values in tags.items():
        directory += struct.pack("<HHII", code, _LONG, len(values), len(body) if values[1:] else values[0])
        body += struct.pack(f"<{len(values)}I", *values)
    body[:8] = struct.pack("<2sHI", b"II", 42, len(body))
    return bytes(body) + directory + bytes(4)
