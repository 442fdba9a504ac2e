"""What a recording holds. See docs/recording.md; a change of meaning needs a new VERSION."""

from __future__ import annotations

from datetime import UTC, datetime
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.result import ADVICE, Estimate
from qsr_lab.readout.watch import CLEAR, Verdict
from qsr_lab.recording.stored_readout import readout_arrays

if TYPE_CHECKING:
    from qsr_lab.instrument.run import Reading, RunSetup
    from qsr_lab.readout.readout import Readout

FORMAT = "qsr-lab recording"
VERSION = 2
NOTE_BYTES = 256


def row_type(readout: Readout, pixel_type: np.dtype, whole_frames: bool) -> np.dtype:
    """An estimate's fields under their own names, and then what it was made from."""
    special: dict[str, tuple[Any, ...]] = {
        "frame": ("<i8",),
        "lost_frames": ("<i8",),
        "status": ("S16",),
        "signs": ("S8",),
        "time": ("S32",),
        "counts": ("<f8", (len(readout.labels),)),
    }
    fields = [(name, *special.get(name, ("<f8",))) for name in Estimate._fields]
    fields += [("gap", "<i8"), ("exposure_ms", "<f8"), ("steering", "<f8", (2,)), ("note", f"S{NOTE_BYTES}")]
    fields += [("verdict", "S16"), ("verdict_error", "<f8", (3,))]
    fields += [("pixels", pixel_type, (len(readout.pixels),))]
    return np.dtype(fields + ([("image", pixel_type, readout.shape)] if whole_frames else []))


def row_values(reading: Reading, gap: int, pixels: Array) -> tuple[Any, ...]:
    """In the order of `row_type`, up to the whole image."""
    note = reading.note.encode(errors="replace")[:NOTE_BYTES]
    return (*reading.estimate, gap, reading.exposure_ms, reading.steering, note, *reading.verdict, pixels)


def notes(rows: Array) -> list[str]:
    if "note" not in rows.dtype.fields:  # type: ignore[operator]
        return [""] * len(rows)
    return [note.decode(errors="ignore") for note in rows["note"].tolist()]


def verdicts(rows: Array) -> list[Verdict | None]:
    """What the watch made of each frame. Version 1 had no watch."""
    if "verdict" not in rows.dtype.fields:  # type: ignore[operator]
        return [None] * len(rows)
    stored = zip(rows["verdict"].astype(str).tolist(), rows["verdict_error"].tolist(), strict=True)
    return [
        Verdict(status if status in ADVICE else "", tuple(error)) if status or any(error) else CLEAR
        for status, error in stored
    ]


def write_setup(file: h5py.File, setup: RunSetup) -> None:
    readout = setup.readout
    file.attrs["format"], file.attrs["version"] = FORMAT, VERSION
    file.attrs["software"] = f"qsr-lab {version('qsr-lab')}"
    file.attrs["created"] = datetime.now(UTC).isoformat(timespec="milliseconds")
    file.attrs["frame_shape"], file.attrs["channels"] = readout.shape, list(readout.labels)
    file["bench"] = setup.bench_text.replace("\0", "")
    file["calibration"] = np.frombuffer(setup.calibration, np.uint8)
    file.create_dataset("hologram", data=setup.levels, chunks=setup.levels.shape, compression=1)
    file["pixel_positions"], file["spots"] = readout.pixels, readout.spots
    file["systematic"] = np.full(3, np.nan) if setup.systematic is None else np.array(setup.systematic, float)
    for name, array in readout_arrays(readout).items():
        file[f"readout/{name}"] = array
