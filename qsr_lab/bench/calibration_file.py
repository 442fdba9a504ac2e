"""The calibration file: a NumPy archive of plain arrays, with a JSON index."""

import json
import zipfile
import zlib
from pathlib import Path

import numpy as np

from qsr_lab.bench.calibration import STEPS, Calibration, StepResult
from qsr_lab.bench.settings import Bench
from qsr_lab.errors import CalibrationError, InputError
from qsr_lab.files.atomic import atomic_write

CALIBRATION_VERSION = 2
"""Version 1 has the same index. Its steps lack some values, and its response has an older form."""
_FORMAT = "qsr-lab calibration"


class DamagedCalibration(CalibrationError):
    """The file cannot be read, so calibrating again may replace it."""


def calibration_path(bench: Bench) -> Path:
    if bench.path is None:
        raise InputError(
            "A calibration is kept beside its bench file. Write one with `qsr init` and load that."
        )
    return bench.path.with_suffix(".calibration.npz")


def previous_path(path: Path) -> Path:
    return path.with_suffix(".previous.npz")


def stored_calibration(bench: Bench) -> Calibration:
    """Empty if the bench has none."""
    if bench.path is None or not calibration_path(bench).exists():
        return {}
    return read_calibration(calibration_path(bench))


def read_calibration(path: Path) -> Calibration:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            index = json.loads(archive["index"].tobytes())
            if index["format"] != _FORMAT:
                raise ValueError("it is another kind of file")
            if index["version"] > CALIBRATION_VERSION:
                raise CalibrationError(
                    f"{path} has version {index['version']}, and this release reads up to "
                    f"{CALIBRATION_VERSION}. Upgrade qsr-lab."
                )
            return {
                step: StepResult(
                    summary=entry["summary"],
                    values=entry["values"],
                    arrays={name: archive[f"{step}/{name}"] for name in entry["arrays"]},
                    warnings=tuple(entry["warnings"]),
                    settings=entry["settings"],
                    finished=entry["finished"],
                )
                for step, entry in index["steps"].items()
            }
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DamagedCalibration(
            f"Cannot read the calibration {path} ({error}). Run `qsr calibrate` again, "
            f"or put {previous_path(path).name} in its place."
        ) from error


def write_calibration(path: Path, calibration: Calibration) -> None:
    steps = {step: calibration[step] for step in STEPS if step in calibration}
    index = {
        "format": _FORMAT,
        "version": CALIBRATION_VERSION,
        "steps": {
            step: {
                "summary": result.summary,
                "values": result.values,
                "arrays": list(result.arrays),
                "warnings": list(result.warnings),
                "settings": result.settings,
                "finished": result.finished,
            }
            for step, result in steps.items()
        },
    }
    arrays = {
        f"{step}/{name}": array for step, result in steps.items() for name, array in result.arrays.items()
    }
    arrays["index"] = np.frombuffer(json.dumps(index, indent=1).encode(), dtype=np.uint8)
    with atomic_write(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def keep_previous(path: Path) -> None:
    """Copy the file aside before it is replaced. An unfinished one never displaces an earlier copy."""
    if not path.exists():
        return
    try:
        is_complete = set(read_calibration(path)) == set(STEPS)
    except DamagedCalibration:
        is_complete = False
    if is_complete or not previous_path(path).exists():
        with atomic_write(previous_path(path)) as file:
            file.write(path.read_bytes())
