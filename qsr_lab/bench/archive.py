"""What a calibration file holds, and its format: a NumPy archive of plain arrays, with a JSON index."""

import io
import json
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import STEPS, Calibration, StepResult, builds_on, changed_keys
from qsr_lab.errors import CalibrationError
from qsr_lab.files.atomic import atomic_write

CALIBRATION_VERSION = 3
"""Version 2 holds one response. Version 1 also lacks some values, and its response has an older form."""
MOST_RESPONSES = 32
"""The oldest makes room for a further one."""
_FORMAT = "qsr-lab calibration"
_MOST_BYTES = 2**31


class DamagedCalibration(CalibrationError):
    """The file cannot be read, so calibrating again may replace it."""


@dataclass(frozen=True, eq=False)
class Archive:
    shared: Calibration = field(default_factory=dict)
    """The steps that hold for every design."""
    responses: tuple[StepResult, ...] = ()
    """One for each design, the newest last."""
    tuning: dict[str, Any] | None = None
    """Of an unfinished calibration: the `l` and `photons` for which it was to tune the masks."""

    @property
    def is_whole(self) -> bool:
        return bool(self.responses) and all(step in self.shared for step in STEPS[:-1])

    def for_design(self, settings: Mapping[str, Any]) -> Calibration:
        """With the response that has these settings. Failing that, the nearest shows what has changed."""

        def distance(response: StepResult) -> tuple[bool, int]:
            changed = changed_keys(response, settings)
            return "hologram.design" in changed, len(changed)

        steps = {step: self.shared[step] for step in STEPS if step in self.shared}
        return steps | {"response": min(self.responses[::-1], key=distance)} if self.responses else steps

    def without(self, steps: Iterable[str], settings: Mapping[str, Any]) -> "Archive":
        """Nor with what is built on them. The step "response" is that of the design with these settings."""
        steps = set(steps)
        shared = {
            name: result for name, result in self.shared.items() if not steps & {name, *builds_on(name)}
        }
        responses = () if steps & builds_on("response") else self.responses
        if "response" in steps:
            responses = tuple(response for response in responses if changed_keys(response, settings))
        return replace(self, shared=shared, responses=responses)

    def with_result(self, step: str, result: StepResult) -> "Archive":
        kept = self.without([step], result.settings)
        if step == "response":
            return replace(kept, responses=(*kept.responses, result)[-MOST_RESPONSES:])
        return replace(kept, shared={**kept.shared, step: result})


def read_archive(path: Path) -> Archive:
    """Raises `DamagedCalibration` with the cause alone, for the caller to add a remedy."""
    try:
        with zipfile.ZipFile(path) as file:
            if sum(member.file_size for member in file.infolist()) > _MOST_BYTES:
                raise ValueError("it claims to hold over 2 GB")
            index = json.loads(_array(file, "index").tobytes())
            if index["format"] != _FORMAT:
                raise ValueError("it is another kind of file")
            if index["version"] > CALIBRATION_VERSION:
                raise CalibrationError(
                    f"{path} has version {index['version']}, and this release reads up to "
                    f"{CALIBRATION_VERSION}. Upgrade qsr-lab."
                )
            results = {name: _result(file, name, entry) for name, entry in index["steps"].items()}
            return Archive(
                {name: result for name, result in results.items() if name in STEPS[:-1]},
                tuple(result for name, result in results.items() if name.startswith("response")),
                index.get("tuning"),
            )
    except CalibrationError:
        raise
    except OSError as error:
        if isinstance(error, PermissionError):
            raise CalibrationError(
                f"Cannot open the calibration {path}: {error.strerror}. Close whatever holds it."
            ) from error
        raise DamagedCalibration(f"The calibration {path} is damaged ({error}).") from error
    except Exception as error:
        # A damaged directory makes zipfile and its decompressors raise errors of almost any type.
        cause = f"{error.args[0]} is missing" if isinstance(error, KeyError) else error
        raise DamagedCalibration(f"The calibration {path} is damaged ({str(cause)[:200]}).") from error


def write_archive(path: Path, archive: Archive) -> None:
    results = {step: archive.shared[step] for step in STEPS if step in archive.shared}
    for age, response in reversed(list(enumerate(archive.responses[::-1]))):
        results[f"response.{age}" if age else "response"] = response
    index = {
        "format": _FORMAT,
        "version": CALIBRATION_VERSION,
        "steps": {name: _entry(result) for name, result in results.items()},
        "tuning": archive.tuning,
    }
    arrays = {
        f"{step}/{name}": array for step, result in results.items() for name, array in result.arrays.items()
    }
    arrays["index"] = np.frombuffer(json.dumps(index, indent=1).encode(), dtype=np.uint8)
    with atomic_write(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def _array(file: zipfile.ZipFile, name: str) -> Array:
    # The member's checksum is tested only once all of it is read, which a damaged header could prevent.
    return np.lib.format.read_array(io.BytesIO(file.read(f"{name}.npy")), allow_pickle=False)


def _result(file: zipfile.ZipFile, step: str, entry: Mapping[str, Any]) -> StepResult:
    return StepResult(
        summary=entry["summary"],
        values=dict(entry["values"]),
        arrays={name: _array(file, f"{step}/{name}") for name in entry["arrays"]},
        warnings=tuple(entry["warnings"]),
        settings=dict(entry["settings"]),
        finished=entry["finished"],
    )


def _entry(result: StepResult) -> dict[str, Any]:
    return {
        "summary": result.summary,
        "values": result.values,
        "arrays": list(result.arrays),
        "warnings": list(result.warnings),
        "settings": result.settings,
        "finished": result.finished,
    }
