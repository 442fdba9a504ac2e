"""Takes the frames to which a light path is fitted."""

import numpy as np

from qsr_calibration.fitting.path_fit import Shots
from qsr_calibration.probe import Probe, window_around
from qsr_lab.arrays import Array
from qsr_lab.extraction.sensor import Sensor
from qsr_lab.optics.geometry import Geometry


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
    return Shots(levels, pixels, np.where(sensor.is_bad(pixels), np.inf, electrons), read_variance(sensor))


def read_variance(sensor: Sensor) -> float:
    """Of a typical pixel, in e²."""
    return float(np.mean(np.square(sensor.read_noise_e)) + sensor.rounding_variance_e2)
