"""What a recording holds. See docs/recording.md; a change of meaning needs a new VERSION."""

import math
import zlib
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib.metadata import version
from operator import attrgetter
from typing import Any, NamedTuple

import h5py
import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.result import ADVICE, Estimate
from qsr_lab.instrument.run import RunSetup
from qsr_lab.readout.readout import Readout
from qsr_lab.readout.watch import CLEAR, Verdict
from qsr_lab.recording.stored_readout import readout_arrays

FORMAT = "qsr-lab recording"
VERSION = 3
NOTE_BYTES = 256
SKIPPED, SUMMED = "skipped", "summed"
"""The statuses of rows without an estimate: the run did not get to it, or it is part of a later row's sum."""
CHECKSUM = "checksum"
WARNINGS, MOST_WARNINGS = "warnings", 32
_WARNING = np.dtype([("text", "S1020"), (CHECKSUM, "<u4")])
_SETUP = ("calibration", "hologram", "pixel_positions", "spots", "systematic")


class Stamp(NamedTuple):
    """What is known of a frame before it is estimated. The first five are fields of its `Estimate`."""

    frame: int
    timestamp_s: float
    time: str
    lost_frames: int
    power_w: float
    exposure_ms: float
    steering: tuple[float, float]
    note: str = ""


_ESTIMATED = tuple(name for name in Estimate._fields if name not in Stamp._fields)
_estimated, _judged = attrgetter(*_ESTIMATED), attrgetter("status", "error", "onset")


def row_parts(readout: Readout, pixel_type: np.dtype, whole_frames: bool) -> np.dtype:
    """A row in the order of writing: the frame, its estimate, and the CRC-32 of both."""
    frame: list[tuple[Any, ...]] = [("frame", "<i8"), ("timestamp_s", "<f8"), ("time", "S32")]
    frame += [("lost_frames", "<i8"), ("power_w", "<f8"), ("exposure_ms", "<f8"), ("steering", "<f8", (2,))]
    frame += [("note", f"S{NOTE_BYTES}"), ("gap", "<i8"), ("pixels", pixel_type, (len(readout.pixels),))]
    frame += [("image", pixel_type, readout.shape)] * whole_frames
    special = {"status": ("S24",), "signs": ("S8",), "counts": ("<f8", (len(readout.labels),))}
    estimate: list[tuple[Any, ...]] = [(name, *special.get(name, ("<f8",))) for name in _ESTIMATED]
    estimate += [("verdict", "S24"), ("verdict_error", "<f8", (3,)), ("verdict_onset", "<i8")]
    return np.dtype([("frame", frame), ("estimate", estimate), (CHECKSUM, "<u4")])


def row_type(parts: np.dtype) -> np.dtype:
    """The same bytes as plain columns, which is how the file has them."""
    return np.dtype([*parts["frame"].descr, *parts["estimate"].descr, (CHECKSUM, "<u4")])


def frame_part(stamp: Stamp, gap: int, *pixels: Array) -> tuple[Any, ...]:
    return (*stamp[:-1], stamp.note.encode(errors="replace")[:NOTE_BYTES], gap, *pixels)


def estimate_part(estimate: Estimate, verdict: Verdict) -> tuple[Any, ...]:
    return (*_estimated(estimate), *_judged(verdict))


def no_estimate(status: str) -> tuple[Any, ...]:
    texts = {"status": status, "signs": ""}
    return (*(texts.get(name, math.nan) for name in _ESTIMATED), *_judged(CLEAR))


def warning_entry(text: str) -> bytes:
    padded = np.array(text.encode(errors="replace"), _WARNING["text"]).tobytes()
    return np.array((padded, zlib.crc32(padded)), _WARNING).tobytes()


def is_intact(rows: Array) -> Array:
    """For each row, whether it ends in the checksum of all before it. Versions 1 and 2 have none."""
    if CHECKSUM not in (rows.dtype.names or ()):
        return np.ones(len(rows), bool)
    content = rows.view(np.uint8).reshape(len(rows), rows.itemsize)[:, :-4]
    return np.array([zlib.crc32(row) for row in content]) == rows[CHECKSUM]


def notes(rows: Array) -> list[str]:
    return _texts(rows, "note")


def times(rows: Array) -> list[str]:
    return _texts(rows, "time")


def verdicts(rows: Array) -> list[Verdict | None]:
    """What the watch made of each frame, if it saw it. Version 1 had no watch."""
    if "verdict" not in (columns := rows.dtype.names or ()):
        return [None] * len(rows)
    onsets = rows["verdict_onset"].tolist() if "verdict_onset" in columns else [CLEAR.onset] * len(rows)
    stored = zip(_texts(rows, "verdict"), rows["verdict_error"].tolist(), onsets, strict=True)
    found = [
        Verdict(status if status in ADVICE else "", tuple(error), onset) if status or any(error) else CLEAR
        for status, error, onset in stored
    ]
    statuses = _texts(rows, "status")
    return [None if s in (SKIPPED, SUMMED) else verdict for s, verdict in zip(statuses, found, strict=True)]


def run_warnings(file: h5py.File) -> tuple[str, ...]:
    entries = file[WARNINGS][()] if file.attrs["version"] >= 3 else np.empty(0, _WARNING)
    texts = zip(_texts(entries, "text"), is_intact(entries), strict=True)
    found = (text if is_whole else "The list of the run's warnings is damaged." for text, is_whole in texts)
    return tuple(dict.fromkeys(filter(None, found)))


def _texts(rows: Array, column: str) -> list[str]:
    if column not in (rows.dtype.names or ()):
        return [""] * len(rows)
    return [text.decode(errors="ignore") for text in rows[column].tolist()]


def write_setup(file: h5py.File, setup: RunSetup, summed: int, rows: np.dtype) -> int:
    """Returns where in the file the warnings go."""
    readout = setup.readout
    file.attrs["format"], file.attrs["version"] = FORMAT, VERSION
    file.attrs["software"] = f"qsr-lab {version('qsr-lab')}"
    file.attrs["created"] = datetime.now(UTC).isoformat(timespec="milliseconds")
    file.attrs["frame_shape"], file.attrs["channels"] = readout.shape, list(readout.labels)
    file.attrs["sum"] = summed
    file["bench"] = setup.bench_text.replace("\0", "")
    file["calibration"] = np.frombuffer(setup.calibration, np.uint8)
    file.create_dataset("hologram", data=setup.levels, chunks=setup.levels.shape, compression=1)
    file["pixel_positions"], file["spots"] = readout.pixels, readout.spots
    file["systematic"] = np.full(3, np.nan) if setup.systematic is None else np.array(setup.systematic, float)
    for name, array in readout_arrays(readout).items():
        file[f"readout/{name}"] = array
    file.attrs[CHECKSUM] = setup_checksum(setup_arrays(file), rows)
    file[WARNINGS] = np.frombuffer(warning_entry("") * MOST_WARNINGS, _WARNING)
    return int(file[WARNINGS].id.get_offset())


def setup_arrays(file: h5py.File) -> dict[str, Array]:
    """All that is written before the first frame and that an analysis reads, by its name in the file."""
    arrays = {name: file[name][()] for name in (*_SETUP, *(f"readout/{name}" for name in file["readout"]))}
    numbers = {name: np.array(file.attrs.get(name, 1), "<i8") for name in ("version", "sum")}
    return arrays | numbers | {"bench": np.frombuffer(file["bench"][()], np.uint8)}


def setup_checksum(arrays: Mapping[str, Array], rows: np.dtype) -> int:
    """Of the content and not of the file's bytes, so that users may add to a recording or repack it."""
    kinds = [(name, rows[name].base.str, rows[name].shape) for name in rows.names or ()]
    checksum = 0
    for name, array in sorted(arrays.items()):
        kinds.append((name, array.dtype.str, array.shape))
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return zlib.crc32(repr(kinds).encode(), checksum)
