"""The geometry step: the map from carrier to camera, and the pupil's place on the SLM."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from qsr_calibration.beam import Beam, find_beam
from qsr_calibration.gratings import (
    HALF_WINDOW,
    blazed,
    fit_map,
    half_window_px,
    longest_carrier,
    ramp,
    sinusoid_amplitude,
)
from qsr_calibration.probe import Probe, corner, window_around
from qsr_calibration.registration import cut_out, likeness
from qsr_calibration.spots import clipped
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.geometry import Geometry

_LEAST_CARRIER = 4.0
_USUAL_FALLOFF, _FALLOFF_WEIGHT = 0.5, 0.02
"""The beam's intensity goes as exp(-falloff u²). An edge can hardly tell more of it from a smaller pupil."""


def calibrate_geometry(probe: Probe) -> StepResult:
    nominal, warnings = probe.state.system.geometry, []
    probe.progress("geometry: spots", 0)
    probe.show_phase(np.zeros(1))
    beam = find_beam(probe)
    length = longest_carrier(nominal, beam.center, margin=5)
    if length < _LEAST_CARRIER:
        raise CalibrationError(
            "No light near the middle of the sensor: the zero order is missing or too close to its edge. "
            "Centre it, or use more of the sensor."
        )
    geometry = _rough_map(probe, nominal, beam, length)
    length = max(min(length, longest_carrier(geometry, beam.center, HALF_WINDOW)), _LEAST_CARRIER)
    matrix, errors_px = fit_map(
        probe,
        geometry,
        length,
        "geometry: spots",
        amplitude=sinusoid_amplitude(probe.state.system.curve.span),
    )
    geometry, error_px = replace(geometry, matrix=matrix), float(np.sqrt(np.mean(errors_px**2)))
    if error_px > 1.5:
        raise CalibrationError(
            f"The spots do not follow the gratings: they scatter by {error_px:.1f} pixels. "
            "Check that only one source is on, and that the SLM's screen is not scaled."
        )
    if error_px > max(0.1, 0.015 * geometry.camera_px_per_unit):
        warnings.append(f"The spots scatter by {error_px:.2f} pixels. Is the lens good, and centred?")
    scale = geometry.camera_px_per_unit / nominal.camera_px_per_unit
    if abs(scale - 1) > 0.1:
        warnings.append(
            f"The scale is {scale:.2f} times nominal. Check the focal length, wavelength and pitches."
        )

    scans = [_knife_edge(probe, geometry, length, axis) for axis in range(2)]
    (row, column), (row_radius, column_radius) = _fit_pupil(scans, nominal.pupil_radius_px)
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


def _rough_map(probe: Probe, nominal: Geometry, beam: Beam, length: float) -> Geometry:
    """To a pixel, from two blazed gratings, which alone tell +ν from -ν."""
    center, unit_px = beam.center - corner(probe.region), nominal.camera_px_per_unit
    carriers = length * np.array([[0.96, 0.28], [-0.28, 0.96]])
    template, arms = cut_out(clipped(beam.image), center, half_window_px(nominal, carriers[0])), []
    steps = np.indices(beam.image.shape).reshape(2, -1).T - np.rint(center)
    is_away = np.hypot(*steps.T) > 0.4 * length * unit_px
    for carrier in carriers:
        probe.show_phase(blazed(ramp(nominal, carrier), probe.state.system.curve.span))
        image = clipped(probe.electrons(1, probe.region))
        arms.append(
            steps[(likeness(image - np.median(image[::3, ::3]), template).ravel() * is_away).argmax()]
        )
    matrix = np.linalg.solve(carriers / nominal.pupil_radius_px, arms).T
    geometry = replace(nominal, matrix=matrix, origin=beam.center)
    if not 0.42 < geometry.camera_px_per_unit / unit_px < 2.5 or np.linalg.cond(matrix) > 2:
        raise CalibrationError(
            "No response to the SLM at the expected scale: gratings do not move the spot as they should. "
            "Check the SLM, focal_length_mm, wavelength_nm and both pitches."
        )
    return geometry


def _knife_edge(probe: Probe, geometry: Geometry, length: float, axis: int) -> tuple[Array, Array]:
    """Places of an edge along one axis, and the share of the beam before each.

    The two sides of an edge send their light along different diagonals, so each frame gives its own share.
    """
    size, radius = geometry.slm_shape[axis], geometry.pupil_radius_px
    carriers = length * np.sqrt(0.5) * np.array([[1, 1], [1, -1]])
    half_px = half_window_px(geometry, carriers[0])
    window = window_around(
        geometry.origin, length * geometry.camera_px_per_unit + half_px, geometry.camera_shape
    )
    spots = [geometry.to_camera([carrier, -carrier]) - corner(window) for carrier in carriers]
    amplitude = sinusoid_amplitude(probe.state.system.curve.span)
    gratings = [amplitude * np.cos(ramp(geometry, carrier)) for carrier in carriers]
    place, shares = np.indices(geometry.slm_shape, sparse=True)[axis], dict[int, float]()

    def measure(edge: int) -> float:
        probe.progress("geometry: pupil", min((axis + len(shares) / 16) / 2, 1))
        probe.show_phase(np.where(place < edge, *gratings))
        image = clipped(probe.electrons(1, window))
        image -= np.median(image[::3, ::3])
        before, beyond = (
            sum(float(cut_out(image, spot, half_px).sum(dtype=float)) for spot in pair) for pair in spots
        )
        shares[edge] = before / max(before + beyond, 1e-9)
        return shares[edge]

    low, high = 0, size
    while high - low > radius / 2:
        middle = (low + high) // 2
        low, high = (middle, high) if measure(middle) < 0.5 else (low, middle)
    for edge in np.clip((low + high) / 2 + radius * np.linspace(-1.3, 1.3, 12), 0, size):
        measure(round(edge))
    return np.array(list(shares)) - 0.5, np.array(list(shares.values()))


def _fit_pupil(scans: list[tuple[Array, Array]], radius_px: float) -> tuple[list[float], list[float]]:
    """The centre and the radius along each axis, with one Gaussian profile for both."""
    u = np.linspace(-1, 1, 201)
    across = np.sqrt(1 - u**2)[:, None] * np.linspace(0.05, 0.95, 10)

    def misfit(parameters: Array) -> Array:
        falloff, per_axis = parameters[0], parameters[1:].reshape(2, -1)
        profile = np.sqrt(1 - u**2) * np.exp(-falloff * (u[:, None] ** 2 + across**2)).mean(axis=1)
        below = (np.cumsum(profile) - profile / 2) / profile.sum()
        errors = [
            floor + height * np.interp((edges / radius_px - center) / radius, u, below) - shares
            for (edges, shares), (center, radius, floor, height) in zip(scans, per_axis, strict=True)
        ]
        return np.concatenate([*errors, [_FALLOFF_WEIGHT * (falloff - _USUAL_FALLOFF)]])

    starts = [(edges[np.abs(shares - 0.5).argmin()] / radius_px, 1, 0, 1) for edges, shares in scans]
    fitted = least_squares(misfit, np.append(_USUAL_FALLOFF, starts)).x[1:].reshape(2, -1)
    return (radius_px * fitted[:, 0]).tolist(), (radius_px * np.abs(fitted[:, 1])).tolist()
