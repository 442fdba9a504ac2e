"""The wavefront step: aberration through Noll 36, and the pupil as it is, with the exact origin and map."""

from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.beam import find_beam
from qsr_calibration.fitting.path_fit import Fit, Shots, compare, refine
from qsr_calibration.fitting.pupil_fit import detailed_pupil, fine_pupil, rough_pupil
from qsr_calibration.fitting.unknowns import unknowns_of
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
from qsr_calibration.steps.first_order import FirstOrder
from qsr_calibration.steps.pupil_words import describe_pupil
from qsr_calibration.steps.shooting import read_variance
from qsr_calibration.steps.source_size import judge_source, source_size
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.bench.stored_path import path_values
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.geometry import stretch_of
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.zernike import Mode, mode_on_grid

_CURVATURES: tuple[Mode, ...] = ({4: 0.8}, {4: 2.0}, {5: 1.2}, {6: 1.2})
_FIRST_EXTRAS: tuple[Mode, ...] = (*_CURVATURES, {7: 0.4, 8: 0.4, 11: 0.3})
_LATER_EXTRAS: tuple[Mode, ...] = (*_CURVATURES, {7: 0.7, 8: 0.7}, {11: 0.7})
"""Off its centre a curvature is only a tilt, like the pointing. It takes higher orders to place the pupil."""
_DIRECTION = np.array([0.77, 0.64])
_LONGEST_CARRIER = 13.0
"""A wide spectrum smears the spot in proportion to the carrier."""
_ROUNDS = 5
_SETTLED_RAD = 0.08
_SAME_STRETCH = 0.003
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
    light, start = _expose(probe), probe.state.system
    _believe(probe, start.with_part("aperture", stretch=stretch_of(start.camera.matrix)))
    for turn in range(_ROUNDS):
        before = probe.state.system
        view, shots = _photograph(
            probe,
            light,
            _carrier(probe),
            _LATER_EXTRAS if turn else _FIRST_EXTRAS,
            f"wavefront: round {turn + 1}",
        )
        fit = fine_pupil(view.path, shots) if turn else rough_pupil(view.path, shots)
        _believe(probe, view.on_real_panel(fit.path))
        _refuse_astray(before, probe.state.system, fit.misfit / (1 if turn else 2))
        change_rad = _change_rad(before, probe.state.system)
        if is_settled := turn and change_rad < _SETTLED_RAD:
            break
    if not is_settled:
        raise CalibrationError(
            "The wavefront does not settle. Bring the camera into focus, check that only one source is on, "
            "and give the vendor's flatness bitmap in [slm] if the panel is strongly curved."
        )
    probe.progress("wavefront: the pupil", 0.5)
    fit = detailed_pupil(fit, shots)
    _believe(probe, view.on_real_panel(fit.path))
    width, relative_bandwidth = source_size(_carrier(probe), _blur(fit), _blur_across(probe, light))
    warnings = judge_source(probe.bench, width, relative_bandwidth, _carrier(probe))
    system, geometry = probe.state.system, probe.state.system.geometry
    # Sharp spots give the map more exactly than the geometry step's could.
    length = longest_carrier(geometry, geometry.origin, HALF_WINDOW)
    matrix, _ = fit_map(probe, geometry, length, "wavefront: map", -_aberration(probe), light.amplitude)
    # The origin was found from the spot at the carrier.
    origin = geometry.origin + (geometry.matrix - matrix) @ _carrier(probe) / geometry.pupil_radius_px
    system = system.with_part("camera", origin=origin, matrix=matrix)
    # A tilted panel stretches the map as it does the outline, and the map is known better.
    if np.abs(np.subtract(stretch_of(matrix), system.aperture.stretch)).max() < _SAME_STRETCH:
        system = system.with_part("aperture", stretch=stretch_of(matrix))
    clearance = np.minimum(
        geometry.pupil_center + 0.5, np.array(geometry.slm_shape) - 0.5 - geometry.pupil_center
    )
    if (clearance < geometry.pupil_radius_px * geometry.half_widths[::-1] - 1).any():
        warnings.append("The beam runs over the edge of the panel. Centre it, or close the iris a little.")
    if light.amplitude < 0.3:
        warnings.append("The source is too bright for the shortest exposure, which costs accuracy. Dim it.")
    if fit.misfit > _DOUBTFUL_MISFIT:
        warnings.append(f"The images differ from the fitted pupil's by {fit.misfit:.0%}. {_NOT_ONE_SOURCE}")
    return StepResult(
        f"{np.linalg.norm(list(system.aperture.aberration.values())):.2f} rad RMS corrected, "
        f"{change_rad:.3f} in the last round; "
        f"pupil at ({geometry.pupil_center[0]:.1f}, {geometry.pupil_center[1]:.1f}), "
        f"radius {geometry.pupil_radius_px:.1f} px{describe_pupil(system.aperture)}",
        path_values(system)
        | {
            "misfit": fit.misfit,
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
        abs(
            np.exp(1j * system.curve.phases[system.curve.levels(np.zeros(1))[0]])
            + system.modulator.unmodulated
        )
        ** -2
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
    (x, y), mode = panel_axes(system.geometry), dict(system.aperture.aberration)
    for j, rms in (extra or {}).items():
        mode[j] = mode.get(j, 0.0) - rms
    # Far outside the pupil the polynomials are steep, and would scatter any stray light.
    return (mode_on_grid(mode, x, y) * (x**2 + y[:, None] ** 2 < 1.5**2)).astype(np.float32)


def _photograph(
    probe: Probe, light: _Light, carrier: Array, modes: tuple[Mode, ...], task: str
) -> tuple[FirstOrder, Shots]:
    """The correction rides on a sinusoid's phase: alone, and then with ± each mode."""
    extras = [{}, *({j: sign * rms for j, rms in mode.items()} for mode in modes for sign in (1, -1))]
    geometry, images = probe.state.system.geometry, []
    window = window_around(
        geometry.to_camera(carrier), half_window_px(geometry, carrier), geometry.camera_shape
    )
    phases = [-_aberration(probe, extra) for extra in extras]
    for done, phase in enumerate(phases):
        probe.progress(task, 0.8 * done / len(extras))
        sinusoid = light.amplitude * np.cos(ramp(geometry, carrier) + phase)
        images.append(both_signs(probe, sinusoid, window, frames=light.frames))
    probe.progress(task, 0.8)
    view = FirstOrder(probe.state.system, carrier, corner(window))
    return view, view.shots(
        phases, light.frames * np.array(images), 2 * light.frames * read_variance(probe.state.sensor)
    )


def _believe(probe: Probe, path: LightPath) -> None:
    probe.state = replace(probe.state, system=path)


def _refuse_astray(before: LightPath, after: LightPath, misfit: float) -> None:
    radius_px = before.aperture.radius_px
    moved = np.abs(after.planes[0].center - before.planes[0].center).max() / radius_px
    is_near = 0.62 < after.aperture.radius_px / radius_px < 1.34 and moved < 1
    if not (is_near and misfit < _USELESS_MISFIT):
        raise CalibrationError(
            f"The images are not those of one point source through a pupil. {_NOT_ONE_SOURCE} "
            "If the spot is very large, bring the camera into focus."
        )


def _change_rad(before: LightPath, after: LightPath) -> float:
    """The RMS change of the aberration, where there is light."""
    old, new = before.aperture.aberration, after.aperture.aberration
    u, fields, _ = after.sampled_pupil(48)
    change = mode_on_grid({j: rms - old.get(j, 0.0) for j, rms in new.items()}, u, u)
    return float(np.sqrt(np.cov(change.ravel(), aweights=(fields**2).sum(axis=0).ravel())))


def _blur(fit: Fit) -> Array:
    """(2, 2): the covariance, along x and y, of what smears every image."""
    xx, yy, xy = fit.path.camera.blur
    return np.array([[xx, xy], [xy, yy]])


def _blur_across(probe: Probe, light: _Light) -> Array:
    """On a carrier at right angles."""
    view, shots = _photograph(
        probe, light, _carrier(probe)[::-1] * [-1, 1], _CURVATURES[:1], "wavefront: the source"
    )
    return _blur(refine(compare(view.path, shots), shots, unknowns_of(view.path, "origin", "blur"), 6))
