"""Andor Solis's ASCII export.

A line is one column of the sensor, behind that column's number or wavelength, which starts again with each
frame. The settings stand above or below as "name: value", if they were exported.
"""

import codecs
import re
from array import array
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.stacks.planes import Index, Planes

_LIMIT_MB = 2000
_LONGEST_LINE, _MOST_SETTINGS = 2**20, 1000
_PADDING = b" \t\r\n,;"
_SAVE_SIF = "Save the raw frames from Solis as SIF."


class _Contents(NamedTuple):
    starts: array
    """Where in the file each frame starts."""
    labels: list[bytes]
    """The first cell of each line of a frame."""
    separator: bytes | None
    settings: dict[str, str]


def is_solis_export(path: Path) -> bool:
    with path.open("rb") as file:
        ends = file.read(4096)
        file.seek(max(0, path.stat().st_size - 4096))
        ends += file.read()
    return path.suffix.lower() == ".asc" or (b"Date and Time:" in ends and b"Acquisition Mode:" in ends)


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    if path.stat().st_size > _LIMIT_MB * 1e6:
        raise InputError(f"it is larger than the limit of {_LIMIT_MB} MB for an ASCII export. {_SAVE_SIF}")
    file = files.enter_context(path.open("rb"))
    starts, labels, separator, settings = _contents(file)
    _check_settings(settings)
    file.seek(starts[0])
    rows = len(_cells(file.readline(), separator)) - 1

    def read(index: Index) -> Array:
        file.seek(starts[index[0]])
        pixels = np.empty((rows, len(labels)), np.float32)
        for column, label in enumerate(labels):
            while (line := file.readline(_LONGEST_LINE)) and not line.strip(_PADDING):
                pass
            if not line.endswith(b"\n"):
                raise EOFError
            cells = _cells(line, separator)
            if cells[:1] != [label] or len(cells) != rows + 1:
                raise InputError(f"line {column + 1} of frame {index[0]} is unlike the others. {_SAVE_SIF}")
            pixels[:, column] = list(map(float, cells[1:]))
        if (pixels != np.rint(pixels)).any():
            raise InputError(f"frame {index[0]} has values that are not whole counts. {_SAVE_SIF}")
        return pixels

    stated = settings.get("Number in Kinetics Series", "")
    # A series that is exported to one file for each frame states the whole count in all of them.
    is_short = stated.isdecimal() and 1 < len(starts) < int(stated)
    damage = f"The series was to have {stated} frames." if is_short else ""
    return Planes({"time": len(starts)}, (rows, len(labels)), np.dtype(np.float32), read, damage)


def _contents(file: IO[bytes]) -> _Contents:
    starts, separator, settings = array("Q"), None, {}
    labels: list[bytes] = []
    if file.read(3) != codecs.BOM_UTF8:
        file.seek(0)
    while line := file.readline(_LONGEST_LINE):
        if not re.match(rb" *-?\d", line):
            name, _, value = line.decode("latin-1").partition(":")
            settings[name.strip()] = value.strip(_PADDING.decode())
        else:
            if not starts:
                # Beside any other separator, a comma is a decimal mark.
                separator = next((s for s in (b"\t", b";") if s in line), None)
                separator = separator or (None if re.search(rb"\d +-?\d", line) else b",")
            label = _cells(line, separator, most=1)[0]
            if not starts or label == labels[0]:
                starts.append(file.tell() - len(line))
            if len(starts) == 1:
                labels.append(label)
        if len(settings) > _MOST_SETTINGS or len(labels) > 16384 or len(line) == _LONGEST_LINE:
            labels.clear()
            break
    steps = np.diff([float(label) for label in labels])
    if len(labels) < 5 or not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            "it is not an image as Andor Solis exports it in ASCII, with a numbered line for each column of "
            f"the sensor. {_SAVE_SIF} For a table of counts, use `qsr estimate`."
        )
    return _Contents(starts, labels, separator, settings)


def _cells(line: bytes, separator: bytes | None, most: int = -1) -> list[bytes]:
    line = line.strip(_PADDING)
    return (line if separator == b"," else line.replace(b",", b".")).split(separator, most)


def _check_settings(settings: dict[str, str]) -> None:
    kind, mode = settings.get("Data Type", "Counts"), settings.get("Readout Mode", "Image")
    if kind.lower() != "counts":
        raise InputError(f"this Andor export holds {kind[:60]!r}, and not raw counts. {_SAVE_SIF}")
    if re.search(r"(?i)vertical|fvb|track", mode):
        raise InputError(f"this Andor export holds spectra ({mode[:60]!r}). Use the readout mode Image.")
