"""A morning's trim: pointing, focus, pupil and low-order aberration, and a short response step on them."""

from dataclasses import replace
from functools import partial

import numpy as np

from qsr_calibration.fitting.spots.field_fit import FieldFit
from qsr_calibration.fitting.spots.frame_states import frames_of
from qsr_calibration.probe import Probe, corner
from qsr_calibration.steps.displaced import measure_displaced
from qsr_calibration.steps.response.spots import QUICK, fit_spots
from qsr_calibration.steps.response.step import measure_response
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import Calibration, StepResult
from qsr_lab.bench.stored_path import path_values
from qsr_lab.errors import CalibrationError
from qsr_lab.instrument.measured_response import fitted_path, measured_layout, stored_systematics
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.run import Instrument
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.zernike import Mode, mode_on_grid

_PROBES = np.array([[0, 0, 0.8], [0, 0, -0.8], [0.3, 0.2, 0.4], [-0.2, 0.3, -0.4], *[[0, 0, 0]] * 4])
_EXTRAS: list[Mode] = [{}, {}, {}, {}, {11: 0.4}, {11: -0.4}, {7: 0.3, 8: 0.3}, {7: -0.3, 8: 0.3}]
"""With each probe. Off its centre a defocus is only a tilt, which one spot cannot tell from pointing."""
_OVERSIZE = 1.15
_FARTHEST = 3.0
"""In λf/R: how far the pattern is looked for. Any farther, one spot could pass for its neighbour."""
_LARGEST_PUPIL_MOVE, _LARGEST_CHANGE_RAD = 0.13, 0.8
_SMALL_MODEL_ERROR = 0.0015
REMEDY = "Run a full `qsr calibrate`."


def trim_calibration(probe: Probe, calibration: Calibration) -> dict[str, StepResult]:
    """New results of the wavefront and response steps. The probe has the whole calibration's state."""
    before, old = probe.state.system, calibration["response"]
    known, correction = fitted_path(before, old)
    known = replace(known, source=replace(before.source, spectrum=known.source.spectrum))
    hologram = plan_hologram(probe.bench, probe.state, carriers=np.array(old.values["carriers"]))
    origin = before.camera.origin + _shift_px(probe, Instrument(probe.bench, probe.state, hologram, old))
    probe.state = replace(probe.state, system=before.with_part("camera", origin=origin))

    fit = _fit_changes(probe, known.with_part("camera", origin=origin))
    # A source at r appears at -r.
    found = fit.path.with_part("camera", origin=fit.path.geometry.to_camera(-fit.place))
    found = found.with_part("aperture", shapes_modes=True)
    system = replace(before, aperture=found.aperture).with_plane(0, center=found.planes[0].center)
    probe.state = replace(probe.state, system=system.with_part("camera", origin=found.camera.origin))
    old_origin = known.geometry.to_camera(-old.arrays.get("place", np.zeros(2)))
    wavefront = trimmed_wavefront(
        calibration["wavefront"], known.with_part("camera", origin=old_origin), found
    )

    pixels = map(tuple, measured_layout(old).pixels.tolist())
    gains = dict(zip(pixels, correction.gains.tolist(), strict=False)) if correction else None
    fitter = partial(fit_spots, start=found, known_gains=gains)
    response = measure_response(probe, QUICK, fitter, stored_systematics(old))
    # A trim that has misread the change leaves far more for the spots' own fields to make up.
    if response.values["model_error"] > 3 * max(old.values.get("model_error", np.inf), _SMALL_MODEL_ERROR):
        raise CalibrationError(f"The bench has changed in a way that a trim cannot follow. {REMEDY}")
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
            f"they did. Check that one source is on. {REMEDY}"
        )
    return shifts[np.nanargmax(likeness)]


def _fit_changes(probe: Probe, known: LightPath) -> FieldFit:
    # The old carriers may no longer suit the sensor's edges and bad pixels.
    instrument = Instrument(probe.bench, probe.state, plan_hologram(probe.bench, probe.state))
    layout = instrument.layout
    patterns = [_oversized(instrument, *probed) for probed in zip(_PROBES, _EXTRAS, strict=True)]
    data = measure_displaced(probe, instrument, _PROBES, "quick: pupil and aberration", patterns=patterns)
    frames, every = frames_of(data, layout, probe.state.sensor), np.arange(len(_PROBES))
    fit = FieldFit(known, layout, frames)
    is_settled = fit.fit_shared(every, is_far=True) and fit.fit_shared(every)
    widened_px = fit.path.aperture.radius_px - known.aperture.radius_px
    moved = (
        np.linalg.norm([*fit.path.planes[0].center - known.planes[0].center, widened_px])
        / known.aperture.radius_px
    )
    change_rad = np.linalg.norm(list(_aberration_change(known, fit.path).values()))
    if not is_settled or moved > _LARGEST_PUPIL_MOVE or change_rad > _LARGEST_CHANGE_RAD:
        raise CalibrationError(
            f"The bench has changed too much for a trim: the pupil by about {moved:.0%} of its radius, and "
            f"the wavefront by about {change_rad:.1f} rad RMS. {REMEDY}"
        )
    return fit


def _oversized(instrument: Instrument, place: Array, extra: Mode) -> Array:
    """Grey levels for a hologram that is wider than the beam was, so that it still holds all of it."""
    system, hologram = instrument.state.system, instrument.hologram
    wide = replace(system.geometry, pupil_radius_px=_OVERSIZE * system.geometry.pupil_radius_px, sine=0.0)
    imitated = tuple((place * _OVERSIZE ** np.array([1, 1, 2])).tolist())
    scaled = replace(
        hologram, carriers=_OVERSIZE * hologram.carriers, tilt=_OVERSIZE * hologram.tilt, imitated=imitated
    )
    x, y = (_OVERSIZE * axis for axis in wide.axes())
    phase = scaled.phase(wide) + mode_on_grid(extra, x, y) - mode_on_grid(system.aperture.aberration, x, y)
    return system.encode(phase * wide.inside, wide.box())


def trimmed_wavefront(old: StepResult, before: LightPath, after: LightPath) -> StepResult:
    changes = _aberration_change(before, after)
    pointing_px = np.linalg.norm(after.camera.origin - before.camera.origin)
    pupil_px = np.linalg.norm(after.planes[0].center - before.planes[0].center)
    return StepResult(
        f"trimmed: pointing by {pointing_px:.2f} camera px, focus by {changes.pop(4):.3f} rad RMS, "
        f"other aberration by {np.linalg.norm(list(changes.values())):.3f}, "
        f"the pupil by {pupil_px:.1f} SLM px",
        old.values | path_values(after),
        old.arrays,
        old.warnings,
    )


def _aberration_change(before: LightPath, after: LightPath) -> dict[int, float]:
    return {j: rms - before.aperture.aberration.get(j, 0.0) for j, rms in after.aperture.aberration.items()}
