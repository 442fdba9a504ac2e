"""Phase masks: a NumPy file for any program, followed by a line that states its version and checksum."""

import io
import re
import zlib
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.atomic import atomic_write

MASK_VERSION = 1
_SIDES = range(16, 4097)
_LAST_LINE = re.compile(rb"\nqsr-lab mask version (\d+)(?:, CRC-32 ([0-9a-f]{8})\n|\n)")


def write_mask(path: Path, mask: Array) -> None:
    np.save(array := io.BytesIO(), mask)
    last_line = f"\nqsr-lab mask version {MASK_VERSION}, CRC-32 {zlib.crc32(array.getvalue()):08x}\n"
    with atomic_write(path) as file:
        file.write(array.getvalue() + last_line.encode())


def read_mask(path: Path) -> Array:
    """Users' own files have no last line, and those of earlier releases no checksum."""
    remedy = "Use a file from `qsr design`, or a square array of radians saved with numpy.save."
    try:
        if path.stat().st_size > 8 * _SIDES[-1] ** 2 + 4096:
            raise ValueError("it is too large")
        file = io.BytesIO(content := path.read_bytes())
        mask = np.lib.format.read_array(file, allow_pickle=False)
        version = _checked_version(content[: file.tell()], content[file.tell() :])
    except Exception as error:
        # NumPy's parser raises errors of almost any type at a damaged header.
        raise InputError(f"Cannot read the mask {path}: {str(error)[:200]}. {remedy}") from error
    if version != MASK_VERSION:
        raise InputError(f"{path} is a mask of version {version}, which is newer. Upgrade qsr-lab.")
    is_square = mask.ndim == 2 and mask.shape[0] == mask.shape[1] and len(mask) in _SIDES
    if not is_square or mask.dtype.kind != "f" or not np.isfinite(mask).all():
        raise InputError(
            f"The mask {path} holds {mask.dtype} of shape {mask.shape}. It needs finite floats, "
            f"{_SIDES[0]} to {_SIDES[-1]} a side. {remedy}"
        )
    return mask.astype(float)


def _checked_version(array: bytes, rest: bytes) -> int:
    if not rest or rest.startswith(np.lib.format.MAGIC_PREFIX):
        return MASK_VERSION
    stated = _LAST_LINE.match(rest)
    if not stated or (stated[2] and int(stated[2], 16) != zlib.crc32(array)):
        raise ValueError("it is damaged")
    return int(stated[1])
