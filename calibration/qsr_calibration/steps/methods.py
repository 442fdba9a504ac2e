"""Which procedures calibrate a light path. Only here does calibration ask how many reflections it has."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from qsr_calibration.probe import Probe
from qsr_calibration.steps.camera.step import calibrate_camera
from qsr_calibration.steps.geometry import calibrate_geometry
from qsr_calibration.steps.response import calibrate_response
from qsr_calibration.steps.slm.step import calibrate_slm
from qsr_calibration.steps.trim import trim_calibration
from qsr_calibration.steps.wavefront import calibrate_wavefront
from qsr_calibration.two_pass.procedures import two_pass_procedures
from qsr_lab.bench.calibration import Calibration, StepResult
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.train.path import TwoPassPath


@dataclass(frozen=True)
class Method:
    procedures: Mapping[str, Callable[[Probe], StepResult]]
    trim: Callable[[Probe, Calibration], dict[str, StepResult]]
    """New results of the wavefront and response steps, from a whole calibration."""
    patterns: Mapping[str, int]
    """How many each step usually shows."""
    fit_s: Mapping[str, float]
    """Roughly how long the steps compute. That of a sorter's response includes its tuning."""


_ONE_REFLECTION = Method(
    {
        "camera": calibrate_camera,
        "slm": calibrate_slm,
        "geometry": calibrate_geometry,
        "wavefront": calibrate_wavefront,
        "response": calibrate_response,
    },
    trim_calibration,
    {"camera": 0, "slm": 150, "geometry": 43, "wavefront": 61, "response": 101},
    {"response": 15},
)
_TRAIN = Method(
    two_pass_procedures(_ONE_REFLECTION.procedures),
    trim_calibration,
    {**_ONE_REFLECTION.patterns, "geometry": 20, "wavefront": 52, "response": 94},
    {"geometry": 10, "wavefront": 30, "response": 50},
)


def method_for(path: LightPath) -> Method:
    return _TRAIN if isinstance(path, TwoPassPath) else _ONE_REFLECTION
