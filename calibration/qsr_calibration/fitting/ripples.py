"""Fits what no smooth mode describes, such as dust, a ragged iris or a wavy mirror, without fitting noise.

There are thousands of unknowns, so they are found by conjugate gradients through the adjoint. Frames
that are held back say when to stop: on a bench that the modes describe, at once.
"""

import numpy as np

from qsr_calibration.fitting.path_fit import Fit, Shots, compare, frame_screens
from qsr_lab.arrays import Array
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.parts.planes import ripple_basis, ripple_factor
from qsr_lab.optics.train.sampling import sample_path
from qsr_lab.optics.waves import Train, backpropagate, propagate

_FIRST_KNOTS, _LATER_KNOTS = 29, 49
_MOST_STEPS, _PATIENCE = 60, 6
_LEAST_GAIN = 0.997
_LEAST_POWER = 0.02
_EVERY = 5
"""One frame in this many is held back."""


class _Linearised:
    """How the residuals change with the ripples, which are listed plane by plane."""

    def __init__(self, fit: Fit, shots: Shots) -> None:
        path = fit.path
        sampling = sample_path(path, [shots.pixels], is_rough=True)
        (colour,), self._weights = sampling.colours, 2 * fit.weights.astype(np.float32)
        (window,) = colour.windows
        self._train, self._to_pixels = Train((*colour.hops, window.lens)), window.to_pixels
        by_frame = [
            frame_screens(path, sampling, *frame) for frame in zip(shots.levels, fit.states, strict=True)
        ]
        first, *self._screens = (np.array(screens)[:, None] for screens in zip(*by_frame, strict=True))
        *leaving, self._focal = self._train.leaving(first * sampling.emitter, self._screens)
        # New ripples add to those that there are. Where those leave little light, they show little.
        factors = map(ripple_factor, _ripples(path), sampling.grids)
        self._leaving = [
            field * np.conj(factor) / (np.abs(factor) ** 2 + _LEAST_POWER)
            for field, factor in zip(leaving, factors, strict=True)
        ]
        self._leaving = [field.astype(np.complex64) for field in self._leaving]
        self.knots = [_LATER_KNOTS if plane else _FIRST_KNOTS for plane in range(len(path.planes))]
        self._bases = [
            (ripple_basis(x, knots), ripple_basis(y, knots))
            for (x, y), knots in zip(sampling.grids, self.knots, strict=True)
        ]
        self._nuisances = np.linalg.qr(fit.nuisances.swapaxes(1, 2))[0].astype(np.float32)

    def split(self, ripples: Array) -> list[Array]:
        parts = np.split(ripples, np.cumsum(np.square(self.knots))[:-1])
        return [part.reshape(knots, knots) for part, knots in zip(parts, self.knots, strict=True)]

    def forward(self, ripples: Array) -> Array:
        changes = [
            propagate(basis, part) for basis, part in zip(self._bases, self.split(ripples), strict=True)
        ]
        field = self._leaving[0] * changes[0]
        for plane, screen in enumerate(self._screens, 1):
            field = (
                propagate(self._train.hops[plane - 1], field) * screen + self._leaving[plane] * changes[plane]
            )
        light = (
            (propagate(self._train.hops[-1], field) * self._focal.conj())
            .real.sum(axis=1)
            .reshape(len(field), -1)
        )
        return self._projected((self._to_pixels @ light.T).T * self._weights)

    def backward(self, residuals: Array) -> Array:
        light = (self._to_pixels.T @ (self._projected(residuals) * self._weights).T).T
        returning = self._train.returning(
            self._focal * light.reshape(len(light), 1, *self._focal.shape[2:]), self._screens
        )
        return np.concatenate(
            [
                backpropagate(basis, (back * forth.conj()).sum(axis=(0, 1))).ravel()
                for basis, back, forth in zip(self._bases, returning, self._leaving, strict=True)
            ]
        )

    def _projected(self, residuals: Array) -> Array:
        """Without what each frame's flux and background can take up."""
        return residuals - (self._nuisances @ (residuals[:, None] @ self._nuisances).swapaxes(1, 2))[..., 0]


def with_ripples(fit: Fit, shots: Shots) -> Fit:
    model, residuals = _Linearised(fit, shots), fit.residuals.astype(np.float32)
    is_fitted = (np.arange(len(residuals)) % _EVERY != _EVERY // 2)[:, None]

    def judged() -> float:
        return float(np.square(residuals * ~is_fitted, dtype=float).sum())

    direction = -model.backward(residuals * is_fitted)
    ripples, size = np.zeros_like(direction), np.vdot(direction, direction).real
    best, least, waited = None, _LEAST_GAIN * judged(), 0
    for _ in range(_MOST_STEPS):
        change = model.forward(direction)
        length = size / np.square(change * is_fitted).sum()
        ripples, residuals, waited = ripples + length * direction, residuals + length * change, waited + 1
        if judged() < least:
            best, least, waited = ripples, 0.9995 * judged(), 0
        if waited == _PATIENCE:
            break
        gradient = model.backward(residuals * is_fitted)
        size, before = np.vdot(gradient, gradient).real, size
        direction = size / before * direction - gradient
    if best is None:
        return fit
    first, *later = (old + new for old, new in zip(_ripples(fit.path), model.split(best), strict=True))
    path = fit.path.with_part("aperture", ripples=first)
    for plane, found in enumerate(later, 1):
        path = path.with_plane(plane, ripples=found)
    return min(fit, compare(path, shots, fit.states), key=lambda one: one.cost)


def _ripples(path: LightPath) -> list[Array]:
    """On the first plane they are the aperture's."""
    return [path.aperture.ripples, *(plane.ripples for plane in path.planes[1:])]
