"""A morning's trim: pointing, focus, pupil and low-order aberration, and a short response step on them."""

from dataclasses import replace

import numpy as np

from qsr_calibration.fitting.field_fit import FieldFit
from qsr_calibration.fitting.frame_states import frames_of
from qsr_calibration.probe import Probe, corner
from qsr_calibration.steps.displaced import measure_displaced
from qsr_calibration.steps.response import Plan, measure_response, planned_instrument
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import Calibration, StepResult
from qsr_lab.errors import CalibrationError, InputError
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.correction import Shared
from qsr_lab.instrument.measured_response import measured_correction, measured_layout, stored_systematics
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.run import Instrument
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.zernike import Mode, mode_on_grid

_PROBES = np.array([[0, 0, 0.8], [0, 0, -0.8], [0.3, 0.2, 0.4], [-0.2, 0.3, -0.4], *[[0, 0, 0]] * 4])
_EXTRAS: list[Mode] = [{}, {}, {}, {}, {11: 0.4}, {11: -0.4}, {7: 0.3, 8: 0.3}, {7: -0.3, 8: 0.3}]
"""With each probe. Off its centre a defocus is only a tilt, which one spot cannot tell from pointing."""
_OVERSIZE = 1.15
_QUICK = Plan(
    fitted=(((0.2, 0.2, 0.35), 1), ((0.5, 0.5, 0.6), 2), ((0.7, 0.7, 0.8), 2)), held_out=(1, 0, 2), effort=3
)
_FARTHEST = 3.0
"""In λf/R: how far the pattern is looked for. Any farther, one spot could pass for its neighbour."""
_LARGEST_PUPIL_MOVE, _LARGEST_CHANGE_RAD = 0.13, 0.8
_SMALL_MODEL_ERROR = 0.0015
_REMEDY = "Run a full `qsr calibrate`."


def trim_calibration(probe: Probe, calibration: Calibration) -> dict[str, StepResult]:
    """New results of the wavefront and response steps. The probe has the whole calibration's state."""
    if probe.bench.optics.second_pass is not None:
        raise InputError(f"A quick trim cannot follow two passes. {_REMEDY}")
    before, old = probe.state.system, calibration["response"]
    correction, carriers = measured_correction(old), np.array(old.values["carriers"])
    known = correction.shared if correction else Shared.unchanged(before)

    hologram = plan_hologram(probe.bench, probe.state, carriers=carriers)
    origin = before.geometry.origin + _shift_px(probe, Instrument(probe.bench, probe.state, hologram, old))
    probe.state = replace(probe.state, system=_with_origin(before, origin))
    found = _fit_changes(probe, known)
    system = found.applied_to(probe.state.system)
    # A source at r appears at -r.
    system = _with_origin(system, system.geometry.to_camera(-found.place))
    probe.state = replace(probe.state, system=system)
    wavefront = _wavefront(calibration["wavefront"], known.applied_to(before), system, known.place)

    instrument = planned_instrument(probe)
    start = replace(found, aberration=np.zeros_like(found.aberration), place=np.zeros(2))
    gains = _known_gains(measured_layout(old), correction.gains, instrument.layout) if correction else None
    response = measure_response(probe, instrument, _QUICK, start, gains, stored_systematics(old))
    # A trim that has misread the change leaves far more for the spots' own fields to make up.
    if response.values["model_error"] > 3 * max(old.values.get("model_error", np.inf), _SMALL_MODEL_ERROR):
        raise CalibrationError(f"The bench has changed in a way that a trim cannot follow. {_REMEDY}")
    return {"wavefront": wavefront, "response": response}


def _shift_px(probe: Probe, instrument: Instrument) -> Array:
    """Whole pixels by which the pattern has moved."""
    layout, system = instrument.layout, instrument.state.system
    probe.progress("quick: pointing", 0)
    probe.show(instrument.levels)
    pixels = layout.pixels[layout.spot_index.ravel()]
    probe.expose((pixels[:, 0], pixels[:, 1]), fill=0.5)
    image = np.sqrt(np.clip(probe.electrons(2, probe.region), 0, probe.full_scale_e))
    expected = np.sqrt(np.abs(system.photons(instrument.levels, layout.window_pixels[:-1])[0]))
    unit_px = system.geometry.camera_px_per_unit
    reach, stride = round(_FARTHEST * unit_px), max(round(unit_px / 10), 1)
    shifts = np.mgrid[-reach : reach + 1 : stride, -reach : reach + 1 : stride].reshape(2, -1).T
    image, places = np.pad(image, reach, mode="edge"), pixels[::stride] - corner(probe.region) + reach
    places = np.clip(places, reach, np.array(image.shape) - reach - 1)
    likeness = [np.corrcoef(image[tuple((places + shift).T)], expected[::stride])[0, 1] for shift in shifts]
    if not np.nanmax([0, *likeness]) > 0.6:
        raise CalibrationError(
            f"The hologram's spots are not within {reach} pixels of where they were, or no longer look as "
            f"they did. Check that one source is on. {_REMEDY}"
        )
    return shifts[np.nanargmax(likeness)]


def _fit_changes(probe: Probe, known: Shared) -> Shared:
    # The old carriers may no longer suit the sensor's edges and bad pixels.
    instrument = Instrument(probe.bench, probe.state, plan_hologram(probe.bench, probe.state))
    system, layout = probe.state.system, instrument.layout
    patterns = [_oversized(instrument, *probed) for probed in zip(_PROBES, _EXTRAS, strict=True)]
    data = measure_displaced(probe, instrument, _PROBES, "quick: pupil and aberration", patterns=patterns)
    frames, every = frames_of(data, layout, probe.state.sensor), np.arange(len(_PROBES))
    fit = FieldFit(system, layout, frames, replace(known, place=np.zeros(2)))
    is_settled, found = fit.fit_shared(every, is_far=True) and fit.fit_shared(every), fit.shared
    moved = np.linalg.norm(found.pupil - known.pupil) / known.pupil[2]
    change_rad = np.linalg.norm(found.aberration - known.aberration)
    if not is_settled or moved > _LARGEST_PUPIL_MOVE or change_rad > _LARGEST_CHANGE_RAD:
        raise CalibrationError(
            f"The bench has changed too much for a trim: the pupil by about {moved:.0%} of its radius, and "
            f"the wavefront by about {change_rad:.1f} rad RMS. {_REMEDY}"
        )
    return found


def _oversized(instrument: Instrument, place: Array, extra: Mode) -> Array:
    """Grey levels for a hologram that is wider than the beam was, so that it still holds all of it."""
    system, hologram = instrument.state.system, instrument.hologram
    wide = replace(system.geometry, pupil_radius_px=_OVERSIZE * system.geometry.pupil_radius_px)
    imitated = tuple((place * _OVERSIZE ** np.array([1, 1, 2])).tolist())
    scaled = replace(
        hologram, carriers=_OVERSIZE * hologram.carriers, tilt=_OVERSIZE * hologram.tilt, imitated=imitated
    )
    x, y = (_OVERSIZE * axis for axis in wide.axes())
    phase = scaled.phase(wide) + mode_on_grid(extra, x, y) - mode_on_grid(system.aberration, x, y)
    return system.encode(phase * wide.inside, wide.box())


def _wavefront(old: StepResult, before: LightPath, after: LightPath, old_place: Array) -> StepResult:
    geometry = after.geometry
    changes = {j: rms - before.aberration.get(j, 0.0) for j, rms in after.aberration.items()}
    pointing_px = np.linalg.norm(geometry.origin - before.geometry.to_camera(-old_place))
    pupil_px = np.linalg.norm(geometry.pupil_center - before.geometry.pupil_center)
    return StepResult(
        f"trimmed: pointing by {pointing_px:.2f} camera px, focus by {changes.pop(4):.3f} rad RMS, "
        f"other aberration by {np.linalg.norm(list(changes.values())):.3f}, "
        f"the pupil by {pupil_px:.1f} SLM px",
        old.values
        | {
            "aberration_rad": {str(j): rms for j, rms in after.aberration.items()},
            "apodization": list(after.apodization),
            "origin": geometry.origin.tolist(),
            "pupil_center": geometry.pupil_center.tolist(),
            "pupil_radius_px": geometry.pupil_radius_px,
        },
        old.arrays,
        old.warnings,
    )


def _with_origin(system: LightPath, origin: Array) -> LightPath:
    return replace(system, geometry=replace(system.geometry, origin=origin))


def _known_gains(old: Layout, gains: Array, new: Layout) -> Array:
    """(spots, n) for the new layout: 1 for a pixel that was not read before."""
    known = dict(
        zip(map(tuple, old.pixels[old.spot_index.ravel()].tolist()), gains.ravel().tolist(), strict=True)
    )
    found = [known.get(tuple(pixel), 1.0) for pixel in new.pixels[new.spot_index.ravel()].tolist()]
    return np.reshape(found, (-1, len(new.offsets)))
