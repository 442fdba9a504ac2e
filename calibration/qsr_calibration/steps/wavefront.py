"""The wavefront step: aberration through Noll 36, and the exact pupil, origin and map."""

from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.beam import find_beam
from qsr_calibration.fitting.phase_retrieval import Retrieval, Retriever
from qsr_calibration.fitting.pupil_model import (
    APODIZATION,
    CENTER,
    FLAT,
    MODES,
    RADIUS,
    PupilModel,
    on_fitted_pupil,
)
from qsr_calibration.gratings import (
    HALF_WINDOW,
    SINUSOID_EFFICIENCY,
    both_signs,
    fit_map,
    half_window_px,
    longest_carrier,
    panel_axes,
    ramp,
    sinusoid_amplitude,
)
from qsr_calibration.probe import Probe, corner, window_around
from qsr_calibration.steps.source_size import judge_source, source_size
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.zernike import Mode, mode_on_grid

_DIVERSITY: list[Mode] = [{}] + [
    {j: sign * rms for j, rms in mode.items()}
    for mode in ({4: 0.8}, {4: 2.0}, {5: 1.2}, {6: 1.2}, {7: 0.4, 8: 0.4, 11: 0.3})
    for sign in (1, -1)
]
_DIRECTION = np.array([0.77, 0.64])
_LONGEST_CARRIER = 13.0
"""A wide spectrum smears the spot in proportion to the carrier."""
_ROUNDS = 5
_SETTLED_RAD = 0.08
_FILL = 0.7
_WANTED_E = 1e5
_DOUBTFUL_MISFIT, _USELESS_MISFIT = 0.12, 0.4
_NOT_ONE_SOURCE = "Check that only one source is on, and that nothing clips the beam."


@dataclass(frozen=True)
class _Light:
    """How the gratings are shown and exposed."""

    amplitude: float
    frames: int


def calibrate_wavefront(probe: Probe) -> StepResult:
    """Each round measures what the last one's correction left."""
    light = _expose(probe)
    for turn in range(_ROUNDS):
        retrieval, blur = _measure(probe, light, turn)
        change_rad = _correct(probe, retrieval)
        if is_settled := turn and change_rad < _SETTLED_RAD:
            break
    if not is_settled:
        raise CalibrationError(
            "The wavefront does not settle. Bring the camera into focus, check that only one source is on, "
            "and give the vendor's flatness bitmap in [slm] if the panel is strongly curved."
        )
    width, relative_bandwidth = source_size(_carrier(probe), blur, _blur_across(probe, light))
    warnings = judge_source(probe.bench, width, relative_bandwidth, _carrier(probe))
    system = probe.state.system
    geometry = system.geometry
    # Sharp spots give the map more exactly than the geometry step's could.
    length = longest_carrier(geometry, geometry.origin, HALF_WINDOW)
    matrix, _ = fit_map(probe, geometry, length, "wavefront: map", -_aberration(probe), light.amplitude)
    # The origin was found from the spot at the carrier.
    origin = geometry.origin + (geometry.matrix - matrix) @ _carrier(probe) / geometry.pupil_radius_px
    clearance = np.minimum(
        geometry.pupil_center + 0.5, np.array(geometry.slm_shape) - 0.5 - geometry.pupil_center
    )
    if clearance.min() < geometry.pupil_radius_px - 1:
        warnings.append("The beam runs over the edge of the panel. Centre it, or close the iris a little.")
    if light.amplitude < 0.3:
        warnings.append("The source is too bright for the shortest exposure, which costs accuracy. Dim it.")
    if retrieval.misfit > _DOUBTFUL_MISFIT:
        warnings.append(
            f"The images differ from a round pupil's by {retrieval.misfit:.0%}. {_NOT_ONE_SOURCE}"
        )
    return StepResult(
        f"{np.linalg.norm(list(system.aberration.values())):.2f} rad RMS corrected, "
        f"{change_rad:.3f} in the last round; "
        f"pupil at ({geometry.pupil_center[0]:.1f}, {geometry.pupil_center[1]:.1f}), "
        f"radius {geometry.pupil_radius_px:.1f} px",
        {
            "aberration_rad": {str(j): rms for j, rms in system.aberration.items()},
            "apodization": list(system.apodization),
            "origin": origin.tolist(),
            "matrix": matrix.tolist(),
            "pupil_center": geometry.pupil_center.tolist(),
            "pupil_radius_px": geometry.pupil_radius_px,
            "misfit": retrieval.misfit,
            "seeming_pair": width,
            "bandwidth_nm": relative_bandwidth * probe.bench.optics.wavelength_nm,
        },
        warnings=tuple(warnings),
    )


def _expose(probe: Probe) -> _Light:
    """For a spot as sharp as it will be once corrected, so that no pattern of this step saturates."""
    probe.progress("wavefront: round 1", 0)
    probe.show_phase(np.zeros(1))
    beam, beam_ms = find_beam(probe), probe.rig.camera.exposure_ms
    system, full_e = probe.state.system, _FILL * probe.full_scale_e
    # Unmodulated light adds to a blank panel's spot, and not to a grating's.
    obeying = (
        abs(np.exp(1j * system.curve.phases[system.curve.levels(np.zeros(1))[0]]) + system.unmodulated) ** -2
    )
    peak_e_per_ms = SINUSOID_EFFICIENCY * beam.sharp_e_per_ms * obeying
    exposure_ms, amplitude = probe.set_exposure(full_e / peak_e_per_ms), sinusoid_amplitude(system.curve.span)
    if (excess := peak_e_per_ms * exposure_ms / full_e) > 1.3 or np.isinf(beam.image).any():
        # No exposure is short enough, so a shallower grating dims the spot.
        geometry, carrier = system.geometry, _carrier(probe)
        window = window_around(
            geometry.to_camera(carrier), geometry.camera_px_per_unit, geometry.camera_shape
        )
        amplitude = min(amplitude, 1.2 / np.sqrt(excess))
        while amplitude > 0.05:
            probe.show_phase(amplitude * np.cos(ramp(geometry, carrier)))
            if np.isfinite(probe.electrons(1, window)).all():
                break
            amplitude /= 1.6
    image_e = 2 * SINUSOID_EFFICIENCY * beam.total_e * exposure_ms / beam_ms
    return _Light(amplitude, int(np.clip(np.ceil(_WANTED_E / image_e), 1, 4)))


def _carrier(probe: Probe) -> Array:
    geometry = probe.state.system.geometry
    return min(longest_carrier(geometry, geometry.origin, HALF_WINDOW), _LONGEST_CARRIER) * _DIRECTION


def _aberration(probe: Probe, extra: Mode | None = None) -> Array:
    """Panel-sized: what has been found so far, less an `extra`."""
    system = probe.state.system
    (x, y), mode = panel_axes(system.geometry), dict(system.aberration)
    for j, rms in (extra or {}).items():
        mode[j] = mode.get(j, 0.0) - rms
    # Far outside the pupil the polynomials are steep, and would scatter any stray light.
    return (mode_on_grid(mode, x, y) * (x**2 + y[:, None] ** 2 < 1.5**2)).astype(np.float32)


def _measure(probe: Probe, light: _Light, turn: int) -> tuple[Retrieval, Array]:
    """Also returns the covariance (x, y) of the images' blur."""
    task, reach = f"wavefront: round {turn + 1}", 1.15 if turn else 1.35
    retriever, to_pupil = _photograph(probe, light, _carrier(probe), _DIVERSITY, reach, task)
    if turn == 0:
        rough = retriever.fit(retriever.search(), last_noll=10, smear=False)
        retrieval = retriever.fit(rough.parameters, last_noll=21, smear=False)
    else:
        retrieval = retriever.fit(retriever.start(_corrected_pupil(probe)))
    pupil = retrieval.pupil
    is_astray = not 0.62 < pupil[RADIUS] < 1.34 or np.abs([*pupil[CENTER] * 8, *pupil[MODES]]).max() > 8
    if is_astray or not retrieval.misfit < _USELESS_MISFIT * (1 if turn else 2):
        raise CalibrationError(
            f"The images are not those of one point source through a round pupil. {_NOT_ONE_SOURCE} "
            "If the spot is very large, bring the camera into focus."
        )
    return retrieval, to_pupil @ retrieval.blur @ to_pupil.T


def _blur_across(probe: Probe, light: _Light) -> Array:
    """As `_measure` gives it, on a carrier at right angles."""
    carrier = _carrier(probe)[::-1] * [-1, 1]
    retriever, to_pupil = _photograph(probe, light, carrier, _DIVERSITY[:3], 1.15, "wavefront: the source")
    return (
        to_pupil @ retriever.fit(retriever.start(_corrected_pupil(probe)), 3, pupil=False).blur @ to_pupil.T
    )


def _corrected_pupil(probe: Probe) -> Array:
    pupil = FLAT.copy()
    pupil[APODIZATION] = probe.state.system.apodization
    return pupil


def _photograph(
    probe: Probe, light: _Light, carrier: Array, extras: list[Mode], reach: float, task: str
) -> tuple[Retriever, Array]:
    """Also returns the turn from the camera's axes to the pupil's.

    The correction and the extra phases ride on a sinusoid's phase. Its first order carries them exactly,
    and it has no wraps for flicker or crosstalk to spoil.
    """
    geometry, images = probe.state.system.geometry, []
    spot = geometry.to_camera(carrier)
    window = window_around(spot, half_window_px(geometry, carrier), geometry.camera_shape)
    for done, extra in enumerate(extras):
        probe.progress(task, 0.8 * done / len(extras))
        sinusoid = light.amplitude * np.cos(ramp(geometry, carrier) - _aberration(probe, extra))
        images.append(both_signs(probe, sinusoid, window, frames=light.frames))
    probe.progress(task, 0.8)
    model = PupilModel(geometry, spot - corner(window), images[0].shape, extras, reach)
    return Retriever(model, np.array(images), pointing_rms=0.004), model.to_pupil


def _correct(probe: Probe, retrieval: Retrieval) -> float:
    """Takes the fit into the probe's state. Returns the RMS phase that it found, apart from tilt."""
    system, pupil = probe.state.system, retrieval.pupil
    geometry = system.geometry
    found, _ = on_fitted_pupil(pupil)
    total = pupil.copy()
    total[MODES] += [system.aberration.get(j, 0.0) for j in found]
    aberration, apodization = on_fitted_pupil(total)
    geometry = replace(
        geometry,
        pupil_center=geometry.pupil_center + pupil[CENTER][::-1] * geometry.pupil_radius_px,
        pupil_radius_px=float(geometry.pupil_radius_px * pupil[RADIUS]),
    )
    # Tilt is not an aberration: it is where the zero order lies.
    tilt = np.array([aberration.pop(2), aberration.pop(3)]) / np.pi
    geometry = replace(geometry, origin=geometry.to_camera(tilt))
    system = replace(system, geometry=geometry, aberration=aberration, apodization=apodization)
    probe.state = replace(probe.state, system=system)
    return float(np.linalg.norm([rms for j, rms in found.items() if j > 3]))
