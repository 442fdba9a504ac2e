"""What the two-pass steps share: the pixels that they fit, taking frames, and the result that they store."""

import numpy as np

from qsr_calibration.probe import Probe, window_around
from qsr_calibration.two_pass.fit import Shots
from qsr_lab.arrays import Array
from qsr_lab.bench.stored_path import stored_values
from qsr_lab.optics.geometry import Geometry
from qsr_lab.optics.train.path import TwoPassPath


def two_pass_path(probe: Probe) -> TwoPassPath:
    assert isinstance(probe.state.system, TwoPassPath)
    return probe.state.system


def show_exposed(probe: Probe, levels: Array, center: Array, half_px: float) -> None:
    """Shows a pattern, and sets the exposure for the light near `center`."""
    probe.show(levels)
    probe.expose(window_around(center, half_px, probe.rig.camera.shape))


def pixels_near_axis(geometry: Geometry, radius: float, per_unit: float) -> Array:
    """(n, 2) within `radius` λf/R of the origin, thinned to at least `per_unit` in each λf/R."""
    unit_px = geometry.camera_px_per_unit
    rows, columns = window_around(geometry.origin, radius * unit_px, geometry.camera_shape)
    stride = max(int(unit_px / per_unit), 1)
    pixels = np.mgrid[rows, columns][:, ::stride, ::stride].reshape(2, -1).T
    return pixels[np.linalg.norm(pixels - geometry.origin, axis=1) <= radius * unit_px]


def as_shots(probe: Probe, levels: list[Array], pixels: Array, electrons: Array) -> Shots:
    sensor = probe.state.sensor
    variance = float(np.mean(np.square(sensor.read_noise_e)) + sensor.rounding_variance_e2)
    return Shots(levels, pixels, np.where(sensor.is_bad(pixels), np.inf, electrons), variance)


def step_values(path: TwoPassPath) -> dict[str, object]:
    """The keys of a one-pass bench's steps, and the rest under "two_pass"."""
    geometry = path.geometry
    return {
        "origin": geometry.origin.tolist(),
        "matrix": geometry.matrix.tolist(),
        "pupil_center": geometry.pupil_center.tolist(),
        "pupil_radius_px": float(geometry.pupil_radius_px),
        "aberration_rad": {str(j): rms for j, rms in path.aberration.items()},
        "apodization": list(path.apodization),
        "two_pass": stored_values(path),
    }
