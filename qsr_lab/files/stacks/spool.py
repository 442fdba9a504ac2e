"""Andor's spooled series: acquisitionmetadata.ini, and raw frames in files numbered with reversed digits.

sif_parser's reader of them loads all frames at once and needs the .sifx, so it reads only that header here.
"""

import configparser
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.npy_format import read_raw
from qsr_lab.files.stacks import sif
from qsr_lab.files.stacks.planes import Index, Planes, spool_files
from qsr_lab.files.text import read_text

_PACKED = "mono12packed"
_TYPES = {"mono16": "<u2", "mono12": "<u2", "mono32": "<u4", _PACKED: "<u2"}
_CONVERT = "Open the spool in Andor Solis, and save it as SIF, TIFF or FITS."


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    settings = _settings(path)
    try:
        rows, columns, stride, size = (
            int(settings[key]) for key in ("aoiheight", "aoiwidth", "aoistride", "imagesizebytes")
        )
        encoding, per_file = settings["pixelencoding"].lower(), int(settings.get("imagesperfile", 1))
        dtype = np.dtype(_TYPES[encoding])
    except (KeyError, ValueError) as error:
        raise InputError(f"this Andor spool's .ini lacks a known value for {error}. {_CONVERT}") from error
    row_bytes = 3 * -(-columns // 2) if encoding == _PACKED else columns * dtype.itemsize
    if per_file < 1 or stride < row_bytes or size < rows * stride:
        raise InputError(f"the sizes in this Andor spool's .ini contradict one another. {_CONVERT}")
    parts = spool_files(path)
    last = max(parts)
    in_last = min(per_file, max(1, -(-parts[last].stat().st_size // size)))
    stated = _stated_count(path)
    count = min(last * per_file + in_last, stated or 2**62)

    def read(index: Index) -> Array | None:
        part, place = divmod(index[0], per_file)
        if parts[part].stat().st_size < (place + 1) * size:
            return None
        with parts[part].open("rb") as file:
            data = read_raw(file, place * size, (rows, stride), np.dtype(np.uint8))[:, :row_bytes]
        return _unpacked(data)[:, :columns] if encoding == _PACKED else np.ascontiguousarray(data).view(dtype)

    damage = ""
    if stated and stated > count:
        damage = f"Its .sifx file states {stated} frames."
    elif not stated and in_last < per_file:
        damage = (
            f"Its last file holds {in_last} of {per_file} frames, and no .sifx file says that it ends there."
        )
    written = [range(part * per_file, min((part + 1) * per_file, count)) for part in sorted(parts)]
    return Planes({"time": count}, (rows, columns), dtype, read, damage, written={"time": written})


def _settings(folder: Path) -> dict[str, str]:
    found = [entry for entry in folder.iterdir() if entry.name.lower() == "acquisitionmetadata.ini"]
    if not found:
        raise InputError(
            f"this Andor spool has no acquisitionmetadata.ini to give the frames' size. {_CONVERT}"
        )
    parser = configparser.ConfigParser(interpolation=None, strict=False)
    parser.read_string(read_text(found[0], limit_mb=1))
    return {key: value for section in parser.values() for key, value in section.items()}


def _stated_count(folder: Path) -> int | None:
    for header in folder.glob("*.[sS][iI][fF][xX]"):
        # The frames can be read without it, whatever is wrong with it.
        with suppress(Exception), ExitStack() as files:
            return sif.read_planes(header, None, files).axes["time"]
    return None


def _unpacked(data: Array) -> Array:
    """Two pixels in three bytes: their high bits outside, and their low four bits shared in the middle."""
    first, shared, second = (data[:, i::3].astype(np.uint16) for i in range(3))
    return np.stack([first << 4 | shared & 15, second << 4 | shared >> 4], axis=-1).reshape(len(data), -1)
