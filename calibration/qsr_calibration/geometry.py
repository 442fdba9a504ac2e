"""The geometry step: the map from carrier to camera, and the pupil's place on the SLM."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from qsr_calibration.blaze import Blaze, exposed_blaze, longest_carrier
from qsr_calibration.probe import Probe, window_around
from qsr_calibration.spots import centroid, clipped, find_spots
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.geometry import Geometry

_DIRECTIONS = 0.3 + 2 * np.pi * np.arange(10) / 10
_LEAST_CARRIER = 4.0


def calibrate_geometry(probe: Probe) -> StepResult:
    nominal, warnings = probe.state.system.geometry, []
    geometry, blaze, errors_px = _map_carriers(probe, nominal)
    error_px = float(np.sqrt(np.mean(errors_px**2)))
    if error_px > 1.5:
        raise CalibrationError(
            f"The spots do not follow the gratings: they scatter by {error_px:.1f} pixels. "
            "Check that only one source is on, that it holds still, and that the SLM's screen is not scaled."
        )
    if error_px > 0.1:
        warnings.append(f"The spots scatter by {error_px:.2f} pixels. Is the beam steady, and the lens good?")
    scale = geometry.camera_px_per_unit / nominal.camera_px_per_unit
    if abs(scale - 1) > 0.1:
        warnings.append(
            f"The scale is {scale:.2f} times nominal. Check the focal length, wavelength and pitches."
        )

    (row, row_radius), (column, column_radius) = (
        _knife_edge(probe, geometry, blaze, axis) for axis in range(2)
    )
    radius = (row_radius + column_radius) / 2
    if not 0.7 < radius / nominal.pupil_radius_px < 1.3 or abs(row_radius - column_radius) > 0.25 * radius:
        pitch_mm = probe.bench.slm.pitch_um / 1e3
        raise CalibrationError(
            f"The beam's radius on the SLM is about {row_radius * pitch_mm:.2f} mm down and "
            f"{column_radius * pitch_mm:.2f} mm across, not {probe.bench.optics.pupil_radius_mm:g} mm. "
            "Limit it with a round iris, or correct pupil_radius_mm."
        )
    (row_x, row_y), (column_x, column_y) = geometry.matrix
    is_mirrored = bool(column_x * row_y - row_x * column_y < 0)
    return StepResult(
        f"zero order at ({geometry.origin[0]:.1f}, {geometry.origin[1]:.1f}), scale {scale:.4f} × nominal, "
        f"x axis at {np.degrees(np.arctan2(row_x, column_x)):.2f}°{', mirrored' * is_mirrored}, "
        f"spots within {error_px:.3f} px RMS",
        {
            "origin": geometry.origin.tolist(),
            "matrix": geometry.matrix.tolist(),
            "pupil_center": [row, column],
            "pupil_radius_px": radius,
        },
        {"errors_px": errors_px},
        tuple(warnings),
    )


def _map_carriers(probe: Probe, nominal: Geometry) -> tuple[Geometry, Blaze, Array]:
    unit_px = nominal.camera_px_per_unit
    probe.progress("geometry: spots", 0)
    probe.show_phase(np.zeros(1))
    probe.expose()
    zero_order = find_spots(probe.electrons(2), 1, unit_px / 2)
    length = longest_carrier(nominal, zero_order[0], margin=5) if len(zero_order) else 0
    if length < _LEAST_CARRIER:
        raise CalibrationError(
            "No light near the middle of the sensor: the zero order is missing or too close to its edge. "
            "Centre it, or use more of the sensor."
        )
    rows, columns = np.indices(nominal.camera_shape) - zero_order[0][:, None, None]
    is_away = np.hypot(rows, columns) > 0.4 * length * unit_px
    carriers = length * np.column_stack([np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)])
    blaze, spots = exposed_blaze(probe, carriers[0], is_away), []
    for done, carrier in enumerate(carriers):
        probe.progress("geometry: spots", done / len(carriers))
        probe.show_phase(replace(blaze, carrier=carrier).phase(nominal))
        image = probe.electrons(4)
        brightest = find_spots(np.where(is_away, image, 0), 1, unit_px / 2)
        # An aberrated spot has the same shape at every carrier, so differences are exact.
        spots.append(centroid(image, brightest[0] if len(brightest) else zero_order[0], unit_px))
    design = np.column_stack([carriers / nominal.pupil_radius_px, np.ones(len(carriers))])
    solution = np.linalg.lstsq(design, np.array(spots))[0]
    geometry = replace(nominal, matrix=solution[:2].T, origin=solution[2])
    if not 0.4 < geometry.camera_px_per_unit / unit_px < 2.5:
        raise CalibrationError(
            "No response to the SLM at the expected scale: gratings do not move the spot as they should. "
            "Check the SLM, focal_length_mm, wavelength_nm and both pitches."
        )
    return geometry, blaze, spots - design @ solution


def _knife_edge(probe: Probe, geometry: Geometry, blaze: Blaze, axis: int) -> tuple[float, float]:
    """The pupil's centre and radius along one axis, from the light that a grating on one side diverts."""
    size, radius = geometry.slm_shape[axis], geometry.pupil_radius_px
    half_px = min(4.0, 0.45 * float(np.linalg.norm(blaze.carrier))) * geometry.camera_px_per_unit
    window = window_around(geometry.to_camera(blaze.carrier), half_px, geometry.camera_shape)
    grating, place = blaze.phase(geometry), np.indices(geometry.slm_shape, sparse=True)[axis]
    diverted: dict[int, float] = {}

    def measure(edge: int) -> float:
        probe.progress("geometry: pupil", min((axis + len(diverted) / 18) / 2, 1))
        probe.show_phase(grating * (place < edge))
        diverted[edge] = float(clipped(probe.electrons(2)[window]).sum(dtype=float))
        return diverted[edge]

    low, high = 0, size
    none, whole = measure(low), measure(high)
    while high - low > radius / 2:
        middle = (low + high) // 2
        low, high = (middle, high) if measure(middle) < (none + whole) / 2 else (low, middle)
    for edge in np.clip((low + high) / 2 + radius * np.linspace(-1.2, 1.2, 11), 0, size):
        measure(round(edge))
    edges, light = np.array(list(diverted)) - 0.5, (np.array(list(diverted.values())) - none) / (whole - none)

    def misfit(pupil: Array) -> Array:
        u = np.clip((edges - pupil[0]) / pupil[1], -1, 1)
        return pupil[2] + pupil[3] * (0.5 + (np.arcsin(u) + u * np.sqrt(1 - u**2)) / np.pi) - light

    center, radius, *_ = least_squares(
        misfit, [(low + high) / 2, radius, 0, 1], x_scale=[radius, radius, 1, 1]
    ).x
    return float(center), float(abs(radius))
