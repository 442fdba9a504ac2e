"""Gratings that carry the beam, with any extra phase, away from the zero order."""

import numpy as np

from qsr_calibration.probe import Probe, window_around
from qsr_calibration.registration import cut_out, displacement
from qsr_calibration.spots import clipped
from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import Geometry

STEADY_AMPLITUDE = 1.84
"""In radians. A sinusoid's first orders are brightest here, so flicker and crosstalk hardly change them."""
SINUSOID_EFFICIENCY = 0.34
HALF_WINDOW = 4.5
"""In λf/R: holds a spot with some radians of aberration."""


def panel_axes(geometry: Geometry) -> tuple[Array, Array]:
    return geometry.axes(radii=max(geometry.slm_shape))


def ramp(geometry: Geometry, carrier: Array) -> Array:
    """Panel-sized and unwrapped."""
    x, y = panel_axes(geometry)
    across, down = ((2 * np.pi * nu * u).astype(np.float32) for nu, u in zip(carrier, (x, y), strict=True))
    return across + down[:, None]


def blazed(phase: Array, span: float) -> Array:
    """Wrapped into what the panel reaches. Less than 2π only dims the first order: its phase stays exact."""
    return min(1, span / (2 * np.pi)) * (phase - 2 * np.pi * np.rint(phase / (2 * np.pi)))


def sinusoid_amplitude(span: float) -> float:
    return min(STEADY_AMPLITUDE, span / 2)


def longest_carrier(geometry: Geometry, zero_order: Array, margin: float) -> float:
    """That keeps `margin` (in λf/R) on the sensor in any direction, and is well sampled by the SLM."""
    to_edge_px = min(*zero_order, *(np.array(geometry.camera_shape) - 1 - zero_order))
    return float(
        min(0.95 * to_edge_px / geometry.camera_px_per_unit - margin, geometry.pupil_radius_px / 8, 18)
    )


def half_window_px(geometry: Geometry, carrier: Array) -> int:
    return round(min(HALF_WINDOW, 0.45 * float(np.linalg.norm(carrier))) * geometry.camera_px_per_unit)


def fit_map(
    probe: Probe,
    geometry: Geometry,
    length: float,
    task: str,
    correction: Array | float = 0.0,
    amplitude: float = STEADY_AMPLITUDE,
) -> tuple[Array, Array]:
    """A better matrix than the geometry's, and each spot's error from it in pixels.

    A sinusoid's two first orders have one shape and are in one frame, so neither aberration nor pointing
    changes the distance between them.
    """
    angles = 0.3 + np.pi * np.arange(5) / 5
    carriers, arms = length * np.column_stack([np.cos(angles), np.sin(angles)]), []
    half_px = half_window_px(geometry, carriers[0])
    reach_px = length * geometry.camera_px_per_unit + half_px + 2
    window = window_around(geometry.origin, reach_px, geometry.camera_shape)
    for done, carrier in enumerate(carriers):
        probe.progress(task, done / len(carriers))
        image = clipped(both_signs(probe, amplitude * np.cos(ramp(geometry, carrier)), window, correction))
        plus, minus = np.rint(geometry.to_camera([carrier, -carrier])) - [side.start for side in window]
        shift = displacement(cut_out(image, minus, half_px), cut_out(image, plus, half_px))
        arms.append((plus - minus + shift) / 2)
    design = carriers / geometry.pupil_radius_px
    matrix = np.linalg.lstsq(design, np.array(arms))[0]
    return matrix.T, arms - design @ matrix


def both_signs(
    probe: Probe, sinusoid: Array, window: tuple[slice, slice], plain: Array | float = 0.0, frames: int = 1
) -> Array:
    """The images with a grating and its negative, added, so that odd and even orders do not interfere."""
    images = []
    for sign in (1, -1):
        probe.show_phase(plain + sign * sinusoid)
        images.append(probe.electrons(frames, window))
    return images[0] + images[1]
