"""From a source to the field that leaves the SLM, after one reflection."""

import numpy as np

from qsr_lab.arrays import Array, Vector
from qsr_lab.bench.settings import Bench
from qsr_simulators.panel import Panel
from qsr_simulators.pupil import Pupil, footprint
from qsr_simulators.truth import Truth


class OnePass:
    width, tilt_only_shifts = 2.0, True

    def __init__(self, bench: Bench, truth: Truth, panel: Panel, dipole: int | None = None) -> None:
        radius_px = bench.pupil_radius_px * truth.pupil_radius_scale
        y, x = (
            (np.arange(size) - (size - 1) / 2 - offset) / radius_px
            for size, offset in zip(panel.shape, truth.pupil_offset_px, strict=True)
        )
        reaches = np.linalg.norm(footprint(truth), axis=1) * (1 + 1 / radius_px)
        columns, rows = (
            slice(*np.searchsorted(u, [-reach, reach])) for u, reach in zip((x, y), reaches, strict=True)
        )
        self.x, self.y = x[columns], y[rows]
        self._panel, self._lit = panel, (rows, columns)
        self._pupil = Pupil(bench, truth, self.x, self.y, dipole)

    def field(self, levels: Array, depth: float, r: Vector, scale: float = 1.0) -> Array:
        return self._pupil.field(r) * self._panel.reflection(levels, self._lit, depth)
