"""The wavefront step: aberration through Noll 36, and the exact pupil and origin."""

from dataclasses import replace

import numpy as np

from qsr_calibration.blaze import Blaze, exposed_blaze, longest_carrier, panel_axes
from qsr_calibration.phase_retrieval import FLAT, Retrieval, Retriever, on_fitted_pupil
from qsr_calibration.probe import Probe, window_around
from qsr_lab.bench.calibration import StepResult
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.zernike import Mode, mode_on_grid

_DIVERSITY: list[Mode] = [{}] + [
    {j: sign * rms for j, rms in mode.items()}
    for mode in ({4: 0.8}, {4: 2.0}, {5: 1.2}, {6: 1.2}, {7: 0.4, 8: 0.4, 11: 0.3})
    for sign in (1, -1)
]
_HALF_WINDOW = 4.5
_ROUNDS = 5
_SETTLED_RAD = 0.08


def calibrate_wavefront(probe: Probe) -> StepResult:
    """Each round measures what the last one's correction left."""
    for turn in range(_ROUNDS):
        retrieval, blaze = _measure(probe, turn)
        change_rad = _correct(probe, retrieval)
        if turn and change_rad < _SETTLED_RAD:
            break
    else:
        raise CalibrationError(
            "The wavefront does not settle. Bring the camera into focus, check that only one source is on, "
            "and give the vendor's flatness bitmap in [slm] if the panel is strongly curved."
        )
    system, warnings = probe.state.system, []
    geometry = system.geometry
    clearance = np.minimum(
        geometry.pupil_center + 0.5, np.array(geometry.slm_shape) - 0.5 - geometry.pupil_center
    )
    if clearance.min() < geometry.pupil_radius_px - 1:
        warnings.append("The beam runs over the edge of the panel. Centre it, or close the iris a little.")
    if blaze.depth < 0.25:
        warnings.append("The source is too bright for the shortest exposure, which costs accuracy. Dim it.")
    if retrieval.misfit > 0.15:
        warnings.append(
            f"The images differ from a round pupil's by {retrieval.misfit:.0%}. "
            "Check that only one source is on, and that nothing clips the beam."
        )
    return StepResult(
        f"{np.linalg.norm(list(system.aberration.values())):.2f} rad RMS corrected, "
        f"{change_rad:.3f} in the last round; "
        f"pupil at ({geometry.pupil_center[0]:.1f}, {geometry.pupil_center[1]:.1f}), "
        f"radius {geometry.pupil_radius_px:.1f} px",
        {
            "aberration_rad": {str(j): rms for j, rms in system.aberration.items()},
            "apodization": list(system.apodization),
            "origin": geometry.origin.tolist(),
            "pupil_center": geometry.pupil_center.tolist(),
            "pupil_radius_px": geometry.pupil_radius_px,
            "misfit": retrieval.misfit,
        },
        warnings=tuple(warnings),
    )


def _measure(probe: Probe, turn: int) -> tuple[Retrieval, Blaze]:
    system = probe.state.system
    geometry, task = system.geometry, f"wavefront: round {turn + 1}"
    length = longest_carrier(geometry, geometry.origin, _HALF_WINDOW)
    carrier = length * np.array([0.77, 0.64])
    half_px = min(_HALF_WINDOW, 0.45 * length) * geometry.camera_px_per_unit
    window = window_around(geometry.to_camera(carrier), half_px, geometry.camera_shape)
    blaze, axes, images = exposed_blaze(probe, carrier, window), panel_axes(geometry), []
    correction = mode_on_grid(system.aberration, *axes)
    for done, extra in enumerate(_DIVERSITY):
        probe.progress(task, done / len(_DIVERSITY) / 2)
        phase = blaze.phase(geometry, mode_on_grid(extra, *axes) - correction)
        # Far outside the pupil the polynomials are steep, and would scatter any stray light.
        probe.show_phase(phase * (axes[0] ** 2 + axes[1][:, None] ** 2 < 1.5**2))
        probe.expose(window)
        images.append(probe.electrons(3)[window])
    probe.progress(task, 0.5)
    retriever = Retriever(geometry, carrier, window, np.array(images), _DIVERSITY)
    if turn == 0:
        rough = retriever.fit(retriever.search(), last_noll=10)
        return retriever.fit(rough.parameters, last_noll=21), blaze
    start = FLAT.copy()
    start[3:6] = system.apodization
    return retriever.fit(start), blaze


def _correct(probe: Probe, retrieval: Retrieval) -> float:
    """Takes the fit into the probe's state. Returns the RMS phase that it found."""
    system, parameters = probe.state.system, retrieval.parameters
    geometry = system.geometry
    found, _ = on_fitted_pupil(parameters)
    total = parameters.copy()
    total[-len(found) :] += [system.aberration.get(j, 0.0) for j in found]
    aberration, apodization = on_fitted_pupil(total)
    geometry = replace(
        geometry,
        pupil_center=geometry.pupil_center + parameters[1::-1] * geometry.pupil_radius_px,
        pupil_radius_px=float(geometry.pupil_radius_px * parameters[2]),
    )
    # Tilt is not an aberration: it is where the zero order lies.
    tilt = np.array([aberration.pop(2), aberration.pop(3)]) / np.pi
    geometry = replace(geometry, origin=geometry.to_camera(tilt))
    system = replace(system, geometry=geometry, aberration=aberration, apodization=apodization)
    probe.state = replace(probe.state, system=system)
    return float(np.linalg.norm(list(found.values())))
