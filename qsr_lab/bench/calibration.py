"""A bench's calibration: the results of its steps, and whether they still match the bench file."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, is_dataclass
from pathlib import Path
from typing import Any, Literal

from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import calibration_bandwidth_nm, calibration_dipoles
from qsr_lab.designs import design_of
from qsr_lab.devices.camera_settings import changed_settings
from qsr_lab.errors import CalibrationError

STEPS = ("camera", "slm", "geometry", "wavefront", "response")

_BUILDS_ON = {"wavefront": {"geometry"}, "response": {"slm", "geometry", "wavefront"}}
_SENSOR_KEYS = ("camera.driver", "camera.binning", "camera.roi", "camera.shape")
_KEYS = {
    "camera": (
        *_SENSOR_KEYS,
        *("camera.device", "camera.properties", "camera.bit_depth", "camera.saturation_adu"),
        *("camera.gain_adu_per_e", "camera.offset_adu", "camera.read_noise_e", "camera.excess_noise_factor"),
        "camera.clock_induced_e",
    ),
    "slm": (
        *("optics.wavelength_nm", "slm.driver", "slm.device", "slm.properties", "slm.shape", "slm.bits"),
        *("slm.modulation", "slm.level_2pi", "slm.phase_sweep", "slm.reprogram"),
    ),
    "geometry": (
        *_SENSOR_KEYS,
        *("optics.wavelength_nm", "optics.focal_length_mm", "optics.pupil_radius_mm"),
        *("camera.pitch_um", "slm.pitch_um", "slm.shape", "optics.second_pass"),
    ),
    "wavefront": ("slm.flatness", "slm.flatness_level_2pi", "sources.calibration_emitter"),
    "response": (
        "hologram.design",
        "hologram.modes",
        "hologram.carriers",
        "hologram.weights",
        "hologram.mask",
        "hologram.focus_channel",
        "optics.calibration_bandwidth_nm",
    ),
}
"""The settings on which each step's result depends."""
_BEFORE_THEY_EXISTED = {
    "camera.clock_induced_e": None,
    "optics.second_pass": None,
    "sources.calibration_emitter": None,
    "hologram.focus_channel": False,
    "slm.reprogram": False,
    "optics.calibration_bandwidth_nm": 0.0,
}
"""What a calibration that does not name these settings was made with."""


@dataclass(frozen=True, eq=False)
class StepResult:
    """What one step of a calibration found.

    Attributes:
        summary: One line for people.
        values: Numbers and lists of them, as JSON holds them. Their names carry their units.
        arrays: Maps, curves and traces, by name.
        warnings: What costs accuracy, each with its remedy.
        settings: What the bench file said when the step ran.
        finished: The ISO date and time.
    """

    summary: str
    values: dict[str, Any]
    arrays: dict[str, Array] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    finished: str = ""

    @property
    def verdict(self) -> Literal["pass", "warning"]:
        """A step that fails has no result."""
        return "warning" if self.warnings else "pass"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(" ".join([f"{self.verdict}: {self.summary}", *self.warnings]))


Calibration = Mapping[str, StepResult]


def step_settings(step: str, bench: Bench, slm_shape: Shape, camera_shape: Shape) -> dict[str, Any]:
    known: dict[str, Any] = {"slm.shape": slm_shape, "camera.shape": camera_shape}
    known["optics.calibration_bandwidth_nm"] = calibration_bandwidth_nm(bench)
    known["sources.calibration_emitter"] = calibration_dipoles(bench)
    if (
        bench.path
        and (own_design := bench.path.parent / bench.hologram.design).suffix
        and own_design.is_file()
    ):
        known["hologram.design"] = own_design
    if design_of(bench).tuning is None:
        known["hologram.mask"] = None
    settings = {}
    for key in _KEYS[step]:
        section, name = key.split(".")
        value = known.get(key, getattr(getattr(bench, section), name))
        settings[key] = file_digest(value) if isinstance(value, Path) else value
    return json.loads(json.dumps(settings, default=lambda v: vars(v) if is_dataclass(v) else str(v)))


def response_settings(bench: Bench) -> dict[str, Any]:
    """What tells one design's response from another's. The devices' shapes are no part of it."""
    return step_settings("response", bench, (0, 0), (0, 0))


def changed_keys(result: StepResult, settings: Mapping[str, Any]) -> list[str]:
    """Those of a step's `settings` that are not as they were for this result."""
    then = _BEFORE_THEY_EXISTED | result.settings
    return [key for key in settings if key in then and settings[key] != then[key]]


def builds_on(step: str) -> set[str]:
    """The steps whose new result discards this one's."""
    return _BUILDS_ON.get(step, set())


def stale_steps(
    calibration: Calibration, bench: Bench, slm_shape: Shape, camera_shape: Shape
) -> dict[str, str]:
    """The steps that must be run, in order, each with the reason."""
    stale: dict[str, str] = {}
    for step in STEPS:
        if step not in calibration:
            stale[step] = "it has not been run"
            continue
        if changed := changed_keys(calibration[step], step_settings(step, bench, slm_shape, camera_shape)):
            stale[step] = f"{', '.join(changed)} changed"
        elif earlier := [name for name in stale if name in builds_on(step)]:
            stale[step] = f"it builds on {earlier[0]}"
    return stale


def camera_changes(calibration: Calibration, settings: Mapping[str, str]) -> list[str]:
    """How the open camera's `camera_settings` differ from those calibrated, like "Gain was 1 and is 4"."""
    then = calibration["camera"].values.get("device", {}) if "camera" in calibration else {}
    return changed_settings(then, settings)


def check_camera(calibration: Calibration, settings: Mapping[str, str]) -> None:
    """Refuses a camera that is not set as it was calibrated, which the bench file alone cannot show."""
    if changes := camera_changes(calibration, settings):
        raise CalibrationError(
            f"The camera is not set as it was calibrated: {'; '.join(changes)}. "
            "Set it back, or run `qsr calibrate --step camera`."
        )


def recorded_shapes(calibration: Calibration) -> tuple[Shape | None, Shape | None]:
    """Of the SLM and the camera that were calibrated."""
    settings = {key: value for result in calibration.values() for key, value in result.settings.items()}
    slm, camera = (settings.get(key) for key in ("slm.shape", "camera.shape"))
    return slm and tuple(slm), camera and tuple(camera)


def file_digest(path: Path) -> str:
    """Files count by their content, so a bench's folder can be moved."""
    if not path.is_file():
        return "missing"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
