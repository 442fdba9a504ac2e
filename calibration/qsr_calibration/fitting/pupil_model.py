"""The images of one source through a pupil of unknown place, profile and wavefront."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import correlate1d

from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import Geometry
from qsr_lab.optics.zernike import Mode, zernike

NOLL = range(2, 37)
CENTER, RADIUS, APODIZATION, MODES = slice(0, 2), 2, slice(3, 6), slice(6, 6 + len(NOLL))
"""The slots of a pupil's parameters. Lengths are in units of the assumed pupil."""
FLAT = np.array([0, 0, 1, 0, 0, 0] + [0.0] * len(NOLL))

_GRID_STEP = 1 / 36
_FINE_PIXEL = 0.15
_COARSE_PIXEL = 0.3
_SLOPE = np.array([1, -8, 0, 8, -1]) / 12
_BEND = np.array([-1, 16, -30, 16, -1]) / 12


class PupilModel:
    """Its grid is turned to the camera's axes, so the transform separates."""

    def __init__(
        self,
        geometry: Geometry,
        center_px: Array,
        shape: tuple[int, ...],
        extras: Sequence[Mode],
        reach: float,
    ) -> None:
        """Images have this `shape`, with the spot at `center_px`. The pupil lies within `reach`."""
        pixel = 1 / geometry.camera_px_per_unit
        self.binning, self._parts = max(int(_FINE_PIXEL / pixel), 1), int(np.ceil(pixel / _FINE_PIXEL))
        self.shape = tuple(size // self.binning for size in shape)
        self._step = pixel * self.binning / self._parts
        self.stride = max(int(_COARSE_PIXEL / (pixel * self.binning)), 1)
        self._grid = grid = np.arange(-reach, reach, _GRID_STEP)
        self.to_pupil = (geometry.matrix / geometry.pupil_radius_px * pixel).T
        self._x, self._y = np.tensordot(self.to_pupil, np.meshgrid(grid, grid, indexing="ij"), 1)
        self._transforms = []
        for center, count in zip(center_px, self.shape, strict=True):
            places = (np.arange(count * self._parts) + 0.5) * self.binning / self._parts - 0.5 - center
            self._transforms.append(np.exp(-2j * np.pi * pixel * places[:, None] * grid).astype(np.complex64))
        self._modes = np.array([zernike(j, self._x, self._y) for j in NOLL], dtype=np.float32)
        phases = [
            sum(rms * self._modes[j - NOLL[0]] for j, rms in extra.items()) + 0 * self._x for extra in extras
        ]
        self._extras = np.exp(1j * np.array(phases)).astype(np.complex64)

    def fields(self, pupil: Array, count: int = 0) -> Array:
        """The field, then its derivatives in the first `count` parameters."""
        (center_x, center_y), (a, b, c), x, y = pupil[CENTER], pupil[APODIZATION], self._x, self._y
        distance = np.hypot(x - center_x, y - center_y) + 1e-9
        ramp = np.clip((pupil[RADIUS] - distance) / (1.5 * _GRID_STEP), -0.5, 0.5)
        phase = np.tensordot(pupil[MODES].astype(np.float32), self._modes, 1)
        beam = np.exp(a * x + b * y + c * (x**2 + y**2)) * (np.cos(phase) + 1j * np.sin(phase))
        field = (beam * (0.5 + 0.5 * np.sin(np.pi * ramp))).astype(np.complex64)
        if not count:
            return field[None]
        edge = beam * np.pi * np.cos(np.pi * ramp) / (3 * _GRID_STEP)
        shape = [edge * (x - center_x) / distance, edge * (y - center_y) / distance, edge]
        shape += [field * x, field * y, field * (x**2 + y**2)]
        by_mode = 1j * field * self._modes[: count - MODES.start]
        return np.concatenate([[field, *shape], by_mode], dtype=np.complex64)

    def screens(self, shifts: Array) -> Array:
        """Each image's extra phase as a factor, with the tilt that moves it by (rows, columns) in λf/R."""
        down, across = np.exp(2j * np.pi * shifts.T[..., None] * self._grid).astype(np.complex64)
        return self._extras * down[:, :, None] * across[:, None, :]

    def tilts(self, field: Array) -> Array:
        """The field's derivatives in those shifts."""
        return (2j * np.pi * np.array([field * self._grid[:, None], field * self._grid])).astype(np.complex64)

    def focal(self, fields: Array) -> Array:
        down, across = self._transforms
        return down @ fields @ across.T

    def back(self, focal: Array) -> Array:
        """The transpose of `focal`."""
        down, across = self._transforms
        return down.T @ focal @ across

    def coarse_slopes(self, fields: Array) -> Array:
        """The intensity's derivatives in every `stride`-th pixel, roughly: enough for a fit's curvature."""
        middle = slice(self._parts // 2, None, self.stride * self._parts)
        down, across = (transform[middle] for transform in self._transforms)
        focal = down @ (fields.reshape(-1, fields.shape[-1]) @ across.T).reshape(*fields.shape[:2], -1)
        return 2 * self._parts**2 * (focal[1:] * focal[0].conj()).real

    def bends(self, samples: Array) -> Array:
        """What a blur of unit variance adds: along rows, along columns, and of their covariance."""
        down, across = (correlate1d(samples, _BEND / 2, axis, mode="nearest") for axis in (-2, -1))
        mixed = correlate1d(correlate1d(samples, _SLOPE, -2, mode="nearest"), _SLOPE, -1, mode="nearest")
        return np.array([down, across, mixed]) / self._step**2

    def with_pixel(self, blur: Array) -> Array:
        """A pixel's own width blurs too."""
        return (blur + np.array([1, 1, 0]) * self._step**2 / 12).astype(np.float32)

    def pooled(self, samples: Array) -> Array:
        """From samples to pixels."""
        return binned(samples, self._parts)

    def unpooled(self, pixels: Array) -> Array:
        """The transpose of `pooled`."""
        return pixels.repeat(self._parts, axis=-2).repeat(self._parts, axis=-1)


def binned(images: Array, factor: int) -> Array:
    if factor == 1:
        return images
    rows, columns = (size // factor for size in images.shape[-2:])
    whole = images[..., : rows * factor, : columns * factor]
    return whole.reshape(*images.shape[:-2], rows, factor, columns, factor).sum(axis=(-3, -1))


def on_fitted_pupil(pupil: Array) -> tuple[dict[int, float], tuple[float, float, float]]:
    """The Noll coefficients and the apodization, rewritten for the fitted centre and radius."""
    center_x, center_y, radius, a, b, c = pupil[: MODES.start].tolist()
    x, y = np.mgrid[-1:1:40j, -1:1:40j].reshape(2, -1)
    x, y = x[x**2 + y**2 < 1], y[x**2 + y**2 < 1]
    phase = pupil[MODES] @ [zernike(j, center_x + radius * x, center_y + radius * y) for j in NOLL]
    coefficients = np.linalg.lstsq(np.array([zernike(j, x, y) for j in (1, *NOLL)]).T, phase)[0]
    apodization = (radius * (a + 2 * c * center_x), radius * (b + 2 * c * center_y), c * radius**2)
    return dict(zip(NOLL, coefficients[1:].tolist(), strict=True)), apodization
