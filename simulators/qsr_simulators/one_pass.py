"""From a source to the field that leaves the SLM, after one reflection."""

import numpy as np

from qsr_lab.arrays import Array, Vector
from qsr_lab.bench.settings import Bench
from qsr_lab.optics.zernike import zernike
from qsr_simulators.panel import Panel, unit_phasor
from qsr_simulators.truth import Truth


class OnePass:
    width, tilt_only_shifts = 2.0, True

    def __init__(self, bench: Bench, truth: Truth, panel: Panel) -> None:
        radius_px = bench.pupil_radius_px * truth.pupil_radius_scale
        y, x = (
            (np.arange(size) - (size - 1) / 2 - offset) / radius_px
            for size, offset in zip(panel.shape, truth.pupil_offset_px, strict=True)
        )
        rows, columns = (slice(*np.searchsorted(u, np.array([-1, 1]) * (1 + 1 / radius_px))) for u in (y, x))
        self.x, self.y = x[columns], y[rows]
        self._panel, self._lit, self._beam = panel, (rows, columns), beam(truth, self.x, self.y, radius_px)

    def field(self, levels: Array, depth: float, r: Vector, scale: float = 1.0) -> Array:
        leaving = self._beam * self._panel.reflection(levels, self._lit, depth)
        return leaving * wavefront(r, self.x, self.y) if any(r) else leaving


def beam(truth: Truth, x: Array, y: Array, radius_px: float) -> Array:
    """One photon's field behind the iris, on the grid of rows y and columns x."""
    y = y.reshape(-1, 1)
    radius = np.hypot(x, y)
    amplitude = np.clip((1 - radius) * radius_px + 0.5, 0, 1) * truth.edge_intensity ** (radius**2 / 2)
    phase = sum(rms * zernike(j, x, y) for j, rms in truth.aberration.items())
    return (amplitude * np.exp(1j * phase) / (np.linalg.norm(amplitude) or 1)).astype(np.complex64)


def wavefront(r: Vector, x: Array, y: Array) -> Array:
    """The factor by which a source at r differs from one at the origin."""
    down, across = (unit_phasor(-np.pi * (2 * tilt * u + r[2] * u**2)) for tilt, u in ((r[1], y), (r[0], x)))
    return down.reshape(-1, 1) * across
