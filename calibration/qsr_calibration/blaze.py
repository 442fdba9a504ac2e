"""Blazed gratings, which carry the beam, with any extra phase, away from the zero order."""

from dataclasses import dataclass

import numpy as np

from qsr_calibration.probe import Probe, Window
from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Blaze:
    carrier: Array
    depth: float
    """A share of 2π. Less only dims the first order: its phase stays exact."""

    def phase(self, geometry: Geometry, extra: Array | float = 0.0) -> Array:
        """Panel-sized."""
        x, y = panel_axes(geometry)
        ramp = 2 * np.pi * (self.carrier[0] * x + self.carrier[1] * y[:, None]) + extra
        return self.depth * ((ramp + np.pi) % (2 * np.pi) - np.pi)


def panel_axes(geometry: Geometry) -> tuple[Array, Array]:
    return geometry.axes(radii=max(geometry.slm_shape))


def longest_carrier(geometry: Geometry, zero_order: Array, margin: float) -> float:
    """That keeps `margin` (in λf/R) on the sensor in any direction, and is well sampled by the SLM."""
    to_edge_px = min(*zero_order, *(np.array(geometry.camera_shape) - 1 - zero_order))
    return float(
        min(0.95 * to_edge_px / geometry.camera_px_per_unit - margin, geometry.pupil_radius_px / 8, 25)
    )


def exposed_blaze(probe: Probe, carrier: Array, where: Window | Array) -> Blaze:
    """Shows a grating and sets the exposure for it, dimming it if no exposure is short enough."""
    system = probe.state.system
    blaze = Blaze(carrier, min(0.9, system.curve.span / (2 * np.pi)))
    while True:
        probe.show_phase(blaze.phase(system.geometry))
        if probe.expose(where, fill=0.6) < 0.9 or blaze.depth < 0.1:
            return blaze
        blaze = Blaze(carrier, 0.55 * blaze.depth)
