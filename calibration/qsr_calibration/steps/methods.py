"""Which procedures calibrate a light path. Only here does calibration ask how many reflections it has."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from qsr_calibration.probe import Probe
from qsr_calibration.steps.camera.step import calibrate_camera
from qsr_calibration.steps.geometry import calibrate_geometry
from qsr_calibration.steps.response import spots, train
from qsr_calibration.steps.response.step import measure_response
from qsr_calibration.steps.slm.step import calibrate_slm
from qsr_calibration.steps.train import geometry as train_geometry
from qsr_calibration.steps.train import wavefront as train_wavefront
from qsr_calibration.steps.train.last_reflection import on_last_reflection
from qsr_calibration.steps.train.pointing import centred_response
from qsr_calibration.steps.train.trim import trim_train
from qsr_calibration.steps.trim import trim_calibration
from qsr_calibration.steps.wavefront import calibrate_wavefront
from qsr_lab.bench.calibration import Calibration, StepResult
from qsr_lab.optics.light_path import LightPath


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
        "response": partial(measure_response, plan=spots.FULL, fit=spots.fit_spots),
    },
    trim_calibration,
    {"camera": 0, "slm": 170, "geometry": 43, "wavefront": 65, "response": 101},
    {"response": 15},
)
_TRAIN = Method(
    {
        "camera": partial(on_last_reflection, calibrate_camera),
        "slm": partial(on_last_reflection, calibrate_slm),
        "geometry": train_geometry.calibrate_geometry,
        "wavefront": train_wavefront.calibrate_wavefront,
        "response": partial(centred_response, plan=train.FULL),
    },
    trim_train,
    {**_ONE_REFLECTION.patterns, "geometry": 20, "wavefront": 52, "response": 98},
    {"geometry": 10, "wavefront": 30, "response": 50},
)


def method_for(path: LightPath) -> Method:
    return _TRAIN if path.walks else _ONE_REFLECTION
