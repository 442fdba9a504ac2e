"""The calibration files beside a bench: the one in force, its backup, and an unfinished successor."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from qsr_lab.bench.archive import Archive, DamagedCalibration, read_archive, write_archive
from qsr_lab.bench.calibration import Calibration, StepResult, file_digest, response_settings
from qsr_lab.bench.experiment_settings import HologramSettings
from qsr_lab.bench.settings import Bench
from qsr_lab.designs import design_of
from qsr_lab.errors import CalibrationError, InputError
from qsr_lab.files.atomic import atomic_write


def calibration_path(bench: Bench) -> Path:
    if bench.path is None:
        raise InputError(
            "A calibration is kept beside its bench file. Write one with `qsr init` and load that."
        )
    return bench.path.with_suffix(".calibration.npz")


def previous_path(path: Path) -> Path:
    """The backup of a calibration or of a mask's file."""
    return path.with_suffix(f".previous{path.suffix}")


def unfinished_path(path: Path) -> Path:
    """Where the successor of a calibration or of a mask's file waits until the calibration is whole."""
    return path.with_suffix(f".unfinished{path.suffix}")


def stored_calibration(bench: Bench) -> Calibration:
    """The steps in force, with the response of the bench's design. Empty if the bench has none."""
    archive = stored_archive(calibration_path(bench)) if bench.path else Archive()
    return archive.for_design(response_settings(bench) if len(archive.responses) > 1 else {})


def stored_archive(path: Path) -> Archive:
    """What is in force, for a bench's `calibration_path`."""
    if not (in_force := path_in_force(path)).exists():
        return Archive()
    try:
        return read_archive(in_force)
    except DamagedCalibration as error:
        remedy = "Run `qsr calibrate` again."
        if (backup := _whole_archive(previous_path(path))) is not None:
            remedy = (
                f"To use the backup of {backup.responses[-1].finished[:10]}, copy "
                f"{previous_path(path).name} over it. Or run `qsr calibrate` again."
            )
        raise DamagedCalibration(f"{error} {remedy}") from error


def unfinished_archive(path: Path) -> Archive | None:
    """What an interrupted recalibration had done. A damaged one is not worth mending."""
    try:
        return read_archive(unfinished_path(path)) if unfinished_path(path).exists() else None
    except DamagedCalibration:
        return None


def path_in_force(path: Path) -> Path:
    """`path`, unless `put_in_force` was cut short between replacing a mask and replacing this file."""
    if (successor := _whole_archive(_successor_path(path))) is not None:
        response = successor.responses[-1]
        if file_digest(path.parent / _hologram_keys(response)["mask"]) == response.settings["hologram.mask"]:
            return _successor_path(path)
    return path


def put_in_force(path: Path, archive: Archive, tuned_mask: Path | None = None) -> None:
    """Replace the calibration, and `tuned_mask` by its unfinished successor, as one act.

    A crash at any moment leaves both old or both new in force. Only a whole calibration becomes the backup.
    """
    successor = _successor_path(path)
    if path_in_force(path) == successor:
        _copy(successor, path)
    if _whole_archive(path) is not None:
        _copy(path, previous_path(path))
    if tuned_mask:
        write_archive(successor, archive)
        if tuned_mask.exists():
            _copy(tuned_mask, previous_path(tuned_mask))
        _copy(unfinished_path(tuned_mask), tuned_mask)
    write_archive(path, archive)
    successor.unlink(missing_ok=True)
    if tuned_mask:
        unfinished_path(tuned_mask).unlink()


def calibrated_designs(bench: Bench) -> list[str]:
    """The designs whose responses the bench's calibration holds."""
    responses = stored_archive(calibration_path(bench)).responses if bench.path else ()
    return list(dict.fromkeys(_hologram_keys(response)["design"] for response in responses))


def with_design(bench: Bench, name: str) -> Bench:
    """The bench with another design: as that was last calibrated, or else with its defaults."""
    own = bench.hologram
    if name == own.design:
        return bench
    responses = stored_archive(calibration_path(bench)).responses if bench.path else ()
    stored = [keys for keys in map(_hologram_keys, responses) if keys["design"] == name]
    keys = stored[-1] if stored else {"design": name, "focus_channel": own.focus_channel}
    tuning = design_of(replace(bench, hologram=HologramSettings(name))).tuning
    if tuning and not keys.get("mask"):
        suits = own.mask is not None and own.mask.suffix.lower() == tuning.suffix
        keys["mask"] = own.mask if suits else Path(name).stem + tuning.suffix
    return bench.replace(hologram={field.name: keys.get(field.name) for field in fields(own)})


def _hologram_keys(response: StepResult) -> dict[str, Any]:
    """The [hologram] section that was measured. Its settings know a file only by the content."""
    section = "hologram."
    keys = {k.removeprefix(section): value for k, value in response.settings.items() if k.startswith(section)}
    return keys | {"mask": None} | response.values.get("files", {})


def _successor_path(path: Path) -> Path:
    return path.with_suffix(".next.npz")


def _whole_archive(path: Path) -> Archive | None:
    try:
        return archive if path.exists() and (archive := read_archive(path)).is_whole else None
    except CalibrationError:
        return None


def _copy(source: Path, target: Path) -> None:
    with atomic_write(target) as file:
        file.write(source.read_bytes())
