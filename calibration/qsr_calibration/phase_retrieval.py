"""Fits the pupil and its wavefront to images of one source taken with known extra phases."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import laplace

from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import Geometry
from qsr_lab.optics.zernike import Mode, zernike

NOLL = range(2, 37)
SHAPE = 6
"""A parameter vector starts with the pupil's centre (x, y), radius and apodization; Noll modes follow."""
FLAT = np.array([0, 0, 1, 0, 0, 0] + [0.0] * len(NOLL))

_GRID_STEP, _GRID_REACH = 1 / 36, 1.35
_FINE_PIXEL = 0.15


@dataclass(frozen=True, eq=False)
class Retrieval:
    parameters: Array
    misfit: float
    """The RMS difference between measured and fitted field amplitudes, as a share of their RMS."""


class Retriever:
    """Lengths are in units of the assumed pupil. Its grid is turned to the camera's axes, so it separates."""

    def __init__(
        self,
        geometry: Geometry,
        carrier: Array,
        window: tuple[slice, slice],
        images: Array,
        extras: Sequence[Mode],
    ) -> None:
        """`images` are in photoelectrons, infinite where saturated, each taken with one of `extras` added."""
        pixel = 1 / geometry.camera_px_per_unit
        binning, self._parts = max(int(_FINE_PIXEL / pixel), 1), int(np.ceil(pixel / _FINE_PIXEL))
        rows, columns = (size // binning for size in images.shape[1:])
        images = images[:, : rows * binning, : columns * binning]
        images = images.reshape(-1, rows, binning, columns, binning).sum(axis=(2, 4))
        self._is_valid = np.isfinite(images)
        images = np.where(self._is_valid, images, 0)
        images = images / images.sum(axis=(1, 2), keepdims=True)
        # Taking the square root evens out shot noise; the floor does so for read noise.
        self._floor = 2e-3 * images.max(axis=(1, 2), keepdims=True)
        self._floor = np.maximum(self._floor, -2 * images.min(axis=(1, 2), keepdims=True))
        self._images, self._roots = images, np.sqrt(images + self._floor)

        grid = np.arange(-_GRID_REACH, _GRID_REACH, _GRID_STEP)
        to_pupil = (geometry.matrix / geometry.pupil_radius_px * pixel).T
        self._x, self._y = np.tensordot(to_pupil, np.meshgrid(grid, grid, indexing="ij"), 1)
        self._transforms = []
        for span, center, count in zip(window, geometry.to_camera(carrier), (rows, columns), strict=True):
            places = (
                span.start - 0.5 + (np.arange(count * self._parts) + 0.5) * binning / self._parts - center
            )
            self._transforms.append(np.exp(-2j * np.pi * pixel * places[:, None] * grid).astype(np.complex64))
        self._modes = np.array([zernike(j, self._x, self._y) for j in NOLL], dtype=np.float32)
        self._extras = [
            np.exp(1j * sum(rms * zernike(j, self._x, self._y) for j, rms in extra.items()))
            for extra in extras
        ]

    def search(self) -> Array:
        """A start for a wavefront that may be far from flat."""
        best = FLAT
        for j in (4, 5, 6, 4):
            trials = np.tile(best, (13, 1))
            trials[:, SHAPE + j - NOLL[0]] += np.linspace(-3, 3, 13)
            best = min(trials, key=lambda trial: self._normal_equations(trial, 0)[0])
        return best

    def fit(self, start: Array, last_noll: int = NOLL[-1]) -> Retrieval:
        """Levenberg-Marquardt."""
        count, parameters, damping = SHAPE + last_noll - NOLL[0] + 1, start.copy(), 1e-3
        cost, gradient, curvature = self._normal_equations(parameters, count)
        for _ in range(40):
            trial = parameters.copy()
            trial[:count] -= np.linalg.solve(
                curvature + damping * np.diag(np.diag(curvature) + 1e-9), gradient
            )
            trial[2] = np.clip(trial[2], 0.6, _GRID_REACH)
            if not (trial_cost := self._normal_equations(trial, 0)[0]) < cost:
                damping *= 8
                if damping > 1e3:
                    break
                continue
            parameters, damping, is_done = trial, damping / 5, trial_cost > 0.99 * cost
            cost = trial_cost
            if is_done:
                break
            cost, gradient, curvature = self._normal_equations(parameters, count)
        return Retrieval(parameters, float(np.sqrt(cost / len(self._images))))

    def _normal_equations(self, parameters: Array, count: int) -> tuple[float, Array, Array]:
        """The cost, with its gradient and curvature in the first `count` parameters."""
        fields = self._pupil_fields(parameters, count)
        down, across = self._transforms
        cost, gradient, curvature = 0.0, np.zeros(count), np.zeros((count, count))
        for extra, image, root, floor, is_valid in zip(
            self._extras, self._images, self._roots, self._floor, self._is_valid, strict=True
        ):
            focal = down @ (fields * extra.astype(np.complex64)) @ across.T
            light = self._integrate(focal.real * focal[0].real + focal.imag * focal[0].imag)[:, is_valid]
            # Each image has its own flux and background, which are solved for and projected out.
            weight = 1 / (2 * root[is_valid])
            nuisance = np.column_stack([light[0] / light[0].sum(), np.ones(light.shape[1])]) * weight[:, None]
            flux, background = np.linalg.lstsq(nuisance, image[is_valid] * weight)[0]
            flux = abs(flux) / light[0].sum()
            fitted = np.sqrt(np.maximum(flux * light[0] + background + floor.item(), floor.item() / 10))
            residual = fitted - root[is_valid]
            cost += float(residual @ residual)
            if count:
                jacobian = (flux * light[1:] / fitted).T
                basis = np.linalg.qr(nuisance / (weight * fitted)[:, None])[0]
                jacobian = jacobian - basis @ (basis.T @ jacobian)
                gradient += residual @ jacobian
                curvature += jacobian.T @ jacobian
        return cost, gradient, curvature

    def _pupil_fields(self, parameters: Array, count: int) -> Array:
        """The field, then its derivatives."""
        center_x, center_y, radius, a, b, c = parameters[:SHAPE]
        x, y = self._x, self._y
        distance = np.hypot(x - center_x, y - center_y) + 1e-9
        ramp = np.clip((radius - distance) / (1.5 * _GRID_STEP), -0.5, 0.5)
        beam = np.exp(
            a * x + b * y + c * (x**2 + y**2) + 1j * np.tensordot(parameters[SHAPE:], self._modes, 1)
        )
        field = beam * (0.5 + 0.5 * np.sin(np.pi * ramp))
        if not count:
            return field[None].astype(np.complex64)
        edge = beam * np.pi * np.cos(np.pi * ramp) / (3 * _GRID_STEP)
        shape = [edge * (x - center_x) / distance, edge * (y - center_y) / distance, edge]
        shape += [field * x, field * y, field * (x**2 + y**2)]
        return np.array([field, *shape, *(1j * field * self._modes[: count - SHAPE])], dtype=np.complex64)

    def _integrate(self, samples: Array) -> Array:
        """From values at points to means over pixels."""
        means = samples + laplace(samples, axes=(1, 2), mode="nearest") / 24
        count, rows, columns = means.shape
        parts = self._parts
        return means.reshape(count, rows // parts, parts, columns // parts, parts).sum(axis=(2, 4))


def on_fitted_pupil(parameters: Array) -> tuple[dict[int, float], tuple[float, float, float]]:
    """The Noll coefficients and the apodization, rewritten for the fitted centre and radius."""
    center_x, center_y, radius, a, b, c = parameters[:SHAPE].tolist()
    x, y = np.mgrid[-1:1:40j, -1:1:40j].reshape(2, -1)
    x, y = x[x**2 + y**2 < 1], y[x**2 + y**2 < 1]
    phase = parameters[SHAPE:] @ [zernike(j, center_x + radius * x, center_y + radius * y) for j in NOLL]
    coefficients = np.linalg.lstsq(np.array([zernike(j, x, y) for j in (1, *NOLL)]).T, phase)[0]
    apodization = (radius * (a + 2 * c * center_x), radius * (b + 2 * c * center_y), c * radius**2)
    return dict(zip(NOLL, coefficients[1:].tolist(), strict=True)), apodization
