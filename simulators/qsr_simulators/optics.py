"""Scalar diffraction from the grey levels on the SLM to every pixel of the camera.

It shares no propagation code with the response that the estimator uses.
"""

import math

import numpy as np
from numba import njit

from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.settings import Bench
from qsr_lab.optics.encoding import plate_transmittances
from qsr_lab.optics.zernike import zernike
from qsr_simulators.truth import Truth

_STEP = 1 / 8
"""Of the grid on which the intensity is computed, in λf/R: twice as fine as it needs to be."""
_TAPS, _PHASES = 12, 1024


class Optics:
    def __init__(self, bench: Bench, truth: Truth, slm_shape: Shape, camera_shape: Shape) -> None:
        self._camera_shape = camera_shape
        radius_px = bench.pupil_radius_px * truth.pupil_radius_scale
        y, x = (
            (np.arange(size) - (size - 1) / 2 - offset) / radius_px
            for size, offset in zip(slm_shape, truth.pupil_offset_px, strict=True)
        )
        lit_rows, lit_columns = (np.flatnonzero(np.abs(axis) < 1 + 1 / radius_px) for axis in (y, x))
        self._lit = np.ix_(lit_rows, lit_columns)
        self._x, self._y = x[lit_columns], y[lit_rows]
        self._beam = _beam(truth, self._x, self._y[:, None], radius_px)
        self._transmission = _transmission(bench, truth)

        pixel = truth.pupil_radius_scale / (bench.camera_px_per_unit * truth.focal_length_scale)
        angle = math.radians(truth.camera_rotation_deg)
        # Columns: how (x, y) in the focal plane changes with one row and with one column.
        steps = pixel * np.array([[-math.sin(angle), math.cos(angle)], [math.cos(angle), math.sin(angle)]])
        steps[:, 1] *= -1 if truth.camera_mirrored else 1
        axis_px = np.array(camera_shape) // 2 + np.array(truth.camera_shift_px)
        rows, columns = camera_shape
        corners = (np.array([[-1, -1], [-1, columns], [rows, -1], [rows, columns]]) - axis_px) @ steps.T
        first, last = corners.min(axis=0) - _TAPS * _STEP, corners.max(axis=0) + _TAPS * _STEP
        self._transforms = []
        for start, stop, u in zip(first, last, (self._x, self._y), strict=True):
            nu = np.arange(start, stop, _STEP)[:, None]
            kernel = math.sqrt(pixel / radius_px) * np.exp(-2j * np.pi * nu * u)
            self._transforms.append((nu, kernel.astype(np.complex64)))
        self._radius_px = radius_px
        self._to_grid = np.column_stack([steps, -steps @ axis_px - first]) / _STEP
        self._parts = math.ceil(pixel / 0.13)
        self._kernel = _integrating_kernel(pixel / self._parts / _STEP)

    def image(self, levels: Array, sources: list[tuple[float, Array]]) -> Array:
        """Photons in each pixel from incoherent sources, each given as (photons, r)."""
        leaving = self._beam * self._transmission[levels[self._lit]]
        intensity = np.zeros([len(nu) for nu, _ in self._transforms[::-1]], dtype=np.float32)
        for photons, (rx, ry, rz) in sources:
            field = self._propagator(1, ry, rz) @ leaving @ self._propagator(0, rx, rz).T
            intensity += np.float32(photons) * (field.real**2 + field.imag**2)
        image = np.empty(self._camera_shape, dtype=np.float32)
        _integrate_pixels(intensity, self._to_grid, self._kernel, self._parts, image)
        return image

    def _propagator(self, axis: int, lateral: float, axial: float) -> Array:
        """Along one axis: the source's wavefront, the lens, and the envelope of the SLM's square pixels."""
        (nu, kernel), u = self._transforms[axis], (self._x, self._y)[axis]
        wavefront = np.exp(-1j * np.pi * (2 * lateral * u + axial * u**2))
        return (
            kernel
            * wavefront.astype(np.complex64)
            * np.sinc((nu + lateral) / self._radius_px).astype(np.float32)
        )


def _beam(truth: Truth, x: Array, y: Array, radius_px: float) -> Array:
    radius = np.hypot(x, y)
    amplitude = np.clip((1 - radius) * radius_px + 0.5, 0, 1) * truth.edge_intensity ** (radius**2 / 2)
    phase = sum(rms * zernike(j, x, y) for j, rms in truth.aberration.items())
    return (amplitude * np.exp(1j * phase) / (np.linalg.norm(amplitude) or 1)).astype(np.complex64)


def _transmission(bench: Bench, truth: Truth) -> Array:
    """What each grey level does to the field."""
    top = 2**bench.slm.bits - 1
    if bench.slm.modulation == "plate":
        modulated = plate_transmittances(bench.slm.bits)
    else:
        stated = 2 * top / (bench.slm.level_2pi or top + 1)
        range_pi = stated if truth.phase_range_pi is None else truth.phase_range_pi
        modulated = np.exp(1j * np.pi * range_pi * (np.arange(top + 1) / top) ** truth.phase_exponent)
    share = truth.unmodulated_power
    return (math.sqrt(1 - share) * modulated + math.sqrt(share)).astype(np.complex64)


def _integrating_kernel(width: float) -> Array:
    """Taps, for each fractional position, that give the mean over `width` grid steps.

    They are fitted by least squares over the band that an intensity can hold.
    """
    frequencies = 2 * _STEP * np.cos(np.linspace(0, np.pi, 64))[:, None]
    taps, places = np.arange(_TAPS) - (_TAPS // 2 - 1), np.arange(_PHASES + 1) / _PHASES
    weight = 1.02 - np.abs(frequencies) / (2 * _STEP)
    wanted = weight * np.sinc(frequencies * width) * np.exp(2j * np.pi * frequencies * places)
    kernel = np.linalg.lstsq(weight * np.exp(2j * np.pi * frequencies * taps), wanted)[0]
    return np.ascontiguousarray(kernel.real.T, dtype=np.float32)


@njit(cache=True, nogil=True, error_model="numpy", fastmath=True)
def _integrate_pixels(intensity: Array, to_grid: Array, kernel: Array, parts: int, image: Array) -> None:
    taps = np.empty((2, _TAPS), dtype=np.float32)
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            total = np.float32(0)
            for part in range(parts * parts):
                down, across = (
                    row + (part // parts + 0.5) / parts - 0.5,
                    column + (part % parts + 0.5) / parts - 0.5,
                )
                x = to_grid[0, 0] * down + to_grid[0, 1] * across + to_grid[0, 2]
                y = to_grid[1, 0] * down + to_grid[1, 1] * across + to_grid[1, 2]
                # Unsigned indices spare Numba the check for negative ones.
                left, top = np.uint64(int(x) - (_TAPS // 2 - 1)), np.uint64(int(y) - (_TAPS // 2 - 1))
                for axis, place in enumerate((x, y)):
                    phase = (place - int(place)) * _PHASES
                    below, share = np.uint64(phase), np.float32(phase - int(phase))
                    for j in range(np.uint64(_TAPS)):
                        step = kernel[below + np.uint64(1), j] - kernel[below, j]
                        taps[axis, j] = kernel[below, j] + share * step
                for i in range(np.uint64(_TAPS)):
                    line = np.float32(0)
                    for j in range(np.uint64(_TAPS)):
                        line += taps[0, j] * intensity[top + i, left + j]
                    total += taps[1, i] * line
            image[row, column] = (total if total > 0 else np.float32(0)) / (parts * parts)
