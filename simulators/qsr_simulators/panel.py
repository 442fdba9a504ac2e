"""What the SLM's panel does to the light that it reflects."""

import cmath
import math

import numpy as np
from scipy.ndimage import gaussian_filter

from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.settings import Bench
from qsr_lab.optics.encoding import plate_transmittances
from qsr_simulators.truth import Truth

Window = tuple[slice, slice]


class Panel:
    def __init__(self, bench: Bench, truth: Truth, shape: Shape) -> None:
        self.shape, self._truth = shape, truth
        top = 2**bench.slm.bits - 1
        self._plate = plate_transmittances(bench.slm.bits) if bench.slm.modulation == "plate" else None
        stated = 2 * top / (bench.slm.level_2pi or top + 1)
        range_pi = stated if truth.phase_range_pi is None else truth.phase_range_pi
        self._curve = (np.pi * range_pi * (np.arange(top + 1) / top) ** truth.phase_exponent).astype("f4")
        rows, columns = (np.arange(size) - (size - 1) / 2 for size in shape)
        self._range = _range_map(truth, columns / max(shape), rows[:, None] / max(shape))
        radius_px = bench.pupil_radius_px
        self._backplane = _backplane(truth, columns / radius_px, rows[:, None] / radius_px)
        self._last: tuple[Array | None, Array] = (None, np.empty(0))

    def reflection(self, levels: Array, window: Window, depth: float = 1.0) -> Array:
        """The factor on the field in this part of the panel. `depth` scales the phase, as flicker does."""
        truth, backplane = self._truth, self._backplane[window]
        if self._plate is None:
            obeying = unit_phasor(np.float32(depth) * self._phase(levels)[window] + backplane)
        else:
            obeying = self._plate[levels[window]].astype(np.float32) * unit_phasor(backplane)
        if share := truth.unmodulated_power:
            is_flat = truth.unmodulated_from_cover or not truth.backplane_rad
            obeying *= math.sqrt(1 - share)
            obeying += cmath.rect(math.sqrt(share), truth.unmodulated_phase_rad) * (
                1 if is_flat else unit_phasor(backplane)
            )
        return obeying

    def _phase(self, levels: Array) -> Array:
        last_levels, phase = self._last
        if levels is not last_levels or levels.flags.writeable:
            phase = gaussian_filter(self._curve.take(levels), self._truth.crosstalk_px) * self._range
            self._last = (levels, phase)
        return phase


def unit_phasor(phase: Array) -> Array:
    """exp(i phase) in single precision, several times as fast as `np.exp`."""
    phase, phasor = np.asarray(phase, dtype=np.float32), np.empty(np.shape(phase), dtype=np.complex64)
    phasor.real, phasor.imag = np.cos(phase), np.sin(phase)
    return phasor


def _range_map(truth: Truth, x: Array, y: Array) -> Array:
    """A wedge and a bowl in the liquid crystal's thickness."""
    wedge_x, wedge_y, bowl = truth.random("phase range").normal(size=3)
    shape = wedge_x * x + wedge_y * y + 3 * bowl * (x**2 + y**2)
    return (1 + truth.phase_range_variation * shape / np.abs(shape).max()).astype(np.float32)


def _backplane(truth: Truth, x: Array, y: Array) -> Array:
    weights = np.array([1, *truth.random("backplane").uniform(-0.5, 0.5, 2)])
    defocus, upright, oblique = truth.backplane_rad * weights / np.linalg.norm(weights)
    astigmatism = upright * (x**2 - y**2) + oblique * 2 * x * y
    return (defocus * math.sqrt(12) * (x**2 + y**2) + math.sqrt(6) * astigmatism).astype(np.float32)
