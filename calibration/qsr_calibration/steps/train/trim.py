"""A morning's trim of several reflections: where they and the camera are, and the lowest aberrations."""

from dataclasses import replace
from itertools import islice

import numpy as np

from qsr_calibration.fitting.path_fit import centred, compare, refine
from qsr_calibration.fitting.unknowns import unknowns_of
from qsr_calibration.probe import Probe, corner
from qsr_calibration.registration import likeness
from qsr_calibration.spots import clipped
from qsr_calibration.steps.response.train import QUICK
from qsr_calibration.steps.train.pointing import centred_response
from qsr_calibration.steps.train.wavefront import random_masks, take_shots
from qsr_calibration.steps.trim import REMEDY, trimmed_wavefront
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import Calibration, StepResult
from qsr_lab.errors import CalibrationError
from qsr_lab.instrument.measured_response import stored_systematics

_PATTERNS = 15
_SPOT_RADIUS = 1.5
"""In λf/R."""


def trim_train(probe: Probe, calibration: Calibration) -> dict[str, StepResult]:
    """New results of the wavefront and response steps. The probe has the whole calibration's state."""
    before, old = probe.state.system, calibration["wavefront"]
    path = before.with_part("camera", origin=before.camera.origin + _shift_px(probe))
    probe.state = replace(probe.state, system=path)
    _, shots = take_shots(probe, islice(random_masks(path), _PATTERNS), "quick: pupil and aberration")

    last = len(path.planes) - 1
    unknowns = unknowns_of(path, "origin", plane=last) + unknowns_of(path, "radius", "apodization", "center")
    unknowns += unknowns_of(path, "aberration", last=15) + unknowns_of(
        path, "center", "figure", plane=last, last=6
    )
    probe.progress("quick: fit", 0)
    fit = refine(compare(path, shots, is_rough=True), shots, unknowns, 15, is_rough=True)
    fit = centred(refine(compare(fit.path, shots, fit.states), shots, unknowns, 5))
    if fit.misfit > 1.5 * old.values["misfit"] + 0.01:
        raise CalibrationError(f"The bench has changed in a way that a trim cannot follow. {REMEDY}")

    probe.state = replace(probe.state, system=fit.path.with_part("aperture", shapes_modes=True))
    response = centred_response(probe, QUICK, stored_systematics(calibration["response"]))
    return {"wavefront": trimmed_wavefront(old, before, fit.path), "response": response}


def _shift_px(probe: Probe) -> Array:
    """Whole pixels by which the corrected spot has moved."""
    path = probe.state.system
    probe.progress("quick: pointing", 0)
    probe.show(levels := path.flat_levels())
    probe.expose()
    half = round(_SPOT_RADIUS * path.geometry.camera_px_per_unit)
    center, offsets = np.rint(path.camera.origin), np.mgrid[-half : half + 1, -half : half + 1]
    spot = path.photons(levels, [center + offsets.reshape(2, -1).T]).reshape(offsets.shape[1:])
    match = likeness(clipped(probe.electrons(2, probe.region)), spot)
    return np.unravel_index(match.argmax(), match.shape) + corner(probe.region) - center
