"""From a source to the field that leaves the SLM, after two reflections with free space between them.

It shares no propagation code with the light path that calibration fits: every pixel is a sample, and
the angular spectrum is carried by a long padded FFT.
"""

import numpy as np
from scipy import fft

from qsr_lab.arrays import Array, Vector
from qsr_lab.bench.settings import Bench
from qsr_lab.errors import InputError
from qsr_lab.optics.zernike import MAX_NOLL, zernike
from qsr_simulators.panel import Panel, Window, unit_phasor
from qsr_simulators.pupil import Pupil, footprint
from qsr_simulators.truth import Truth

_FIGURE_RADII = 2.0
_STEEPEST_RAY = 12.0
"""In cycles per pupil radius. Where only steeper light would land, the second reflection is left dark."""


class TwoPass:
    """The mirror and the camera are aligned, so the backplane's slope at each reflection has no effect."""

    tilt_only_shifts = False

    def __init__(self, bench: Bench, truth: Truth, panel: Panel, dipole: int | None = None) -> None:
        second = bench.optics.second_pass
        assert second is not None
        self._panel, offset = panel, np.array(second.offset_px)
        radius_px = bench.pupil_radius_px * truth.pupil_radius_scale
        middle = (np.array(panel.shape) - 1) / 2
        centers = (middle - offset / 2 + truth.pupil_offset_px, middle + offset / 2 + truth.second_offset_px)
        distance_mm = second.distance_mm * truth.distance_scale
        self._walk_px = bench.optics.wavelength_nm * distance_mm / bench.slm.pitch_um**2

        self._stretch = np.diag(footprint(truth))
        if abs(footprint(truth)[0, 1]) > 1e-9:
            raise InputError("With two passes, simulation.panel_tilt_azimuth_deg must be 0 or 90.")
        reach = self._stretch[::-1] * radius_px + 1
        lit = _window(centers[0] - reach, centers[0] + reach, panel.shape)
        low, high = _region(middle, offset, truth.second_region_px)
        reach = 1.5 * radius_px + _STEEPEST_RAY * abs(self._walk_px) / radius_px
        passed = _window(
            np.maximum(low, centers[1] - reach), np.minimum(high, centers[1] + reach), panel.shape
        )
        self._windows, self._radius_px = (lit, passed), radius_px
        self._first_axes, (self.x, self.y) = (
            [
                (np.arange(span.start, span.stop) - c) / radius_px
                for span, c in zip(window, center, strict=True)
            ][::-1]
            for window, center in zip(self._windows, centers, strict=True)
        )
        self.width = min(
            float(max(np.ptp(self.x), np.ptp(self.y))), 2 + 8 * abs(self._walk_px) / radius_px**2
        )
        x, y = self._first_axes
        self._pupil, self._levelled = Pupil(bench, truth, x, y, dipole), _levelling(panel, lit, centers[0])
        self._figure = unit_phasor(_figure(truth, self.x, self.y)) * _levelling(panel, passed, centers[1])
        self._hops: dict[float, list[Array]] = {}

    def field(self, levels: Array, depth: float, r: Vector, scale: float = 1.0) -> Array:
        """`scale` is the wavelength over the central one."""
        if scale not in self._hops:
            self._hops[scale] = [
                _free_space(
                    start * self._radius_px, end * self._radius_px, scale * self._walk_px * stretch**2
                )
                for start, end, stretch in zip(self._first_axes, (self.x, self.y), self._stretch, strict=True)
            ]
        (along_x, along_y), (lit, passed) = self._hops[scale], self._windows
        leaving = self._pupil.field(r) * self._levelled * self._panel.reflection(levels, lit, depth)
        return along_y @ leaving @ along_x.T * self._figure * self._panel.reflection(levels, passed, depth)


def _region(middle: Array, offset: Array, size: tuple[float, float] | None) -> tuple[Array, Array]:
    """The corners of what passes light: by default, the half of the panel that the offset points to."""
    if size is not None:
        return middle + (offset - size) / 2, middle + (offset + size) / 2
    low, high, axis = np.full(2, -0.5), 2 * middle + 0.5, np.abs(offset).argmax()
    (low if offset[axis] > 0 else high)[axis] = middle[axis]
    return low, high


def _window(low: Array, high: Array, shape: tuple[int, int]) -> Window:
    first, stop = np.clip(np.ceil([low, high]), 0, shape).astype(int)
    if (stop - first).min() < 4:
        raise InputError("A reflection misses the simulated panel. Check offset_px in [optics.second_pass].")
    return slice(first[0], stop[0]), slice(first[1], stop[1])


def _free_space(start: Array, end: Array, walk_px: float) -> Array:
    """(end, start) along one axis, in pixels. The steepest light moves by half of `walk_px`."""
    size = fft.next_fast_len(int(8 * (abs(walk_px) + len(start) + len(end))))
    cycles = fft.fftfreq(size)
    transfer = np.sinc(cycles) * np.exp(1j * np.pi * cycles * (2 * (end[0] - start[0]) - walk_px * cycles))
    return fft.ifft(transfer).astype(np.complex64)[np.arange(len(end))[:, None] - np.arange(len(start))]


def _levelling(panel: Panel, window: Window, center: Array) -> Array:
    """The tilt that cancels the backplane's slope at a reflection's centre."""
    rows, columns = (np.arange(span.start, span.stop) - c for span, c in zip(window, center, strict=True))
    blank = panel.reflection(np.zeros(panel.shape, dtype=np.uint8), window)
    near = np.exp(-(rows[:, None] ** 2 + columns**2) / 200)
    down = np.angle((blank[1:] * blank[:-1].conj() * (near[1:] + near[:-1])).sum())
    across = np.angle((blank[:, 1:] * blank[:, :-1].conj() * (near[:, 1:] + near[:, :-1])).sum())
    return unit_phasor(-down * rows[:, None] - across * columns)


def _figure(truth: Truth, x: Array, y: Array) -> Array:
    names, phase = {f"Z{j}": j for j in range(1, MAX_NOLL + 1)}, np.zeros((len(y), len(x)))
    for name, rms in truth.second_figure_rad.items():
        if name not in names:
            raise InputError(
                f"simulation.second_figure_rad has {name!r}. Name Noll modes from Z1 to Z{MAX_NOLL}."
            )
        phase += rms * zernike(names[name], x / _FIGURE_RADII, y[:, None] / _FIGURE_RADII)
    return phase
