"""From a sorter's masks to the screens that its bound is computed on, and the gradient back."""

from collections.abc import Sequence

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.parts.modulator import Modulator
from qsr_lab.optics.parts.planes import plane_mode
from qsr_lab.optics.sorter import Sorter, SorterHologram
from qsr_lab.optics.waves import Axes, even_axis, phasor, pixel_resampling, resample

_MASK_RATE, _SCREEN_RATE = 48, 20
"""Samples in a pupil radius. A screen is coarser, since finer detail sends light past the pixels read."""
_KNOT_SPACING, _LEAST_KNOT_PX = 0.04, 3.0
_FIRST_REACH = 1.125
_BLAZE_RAD_PER_PX = 0.3
_GENTLE_RAD_PER_SAMPLE = 0.05
"""Rounds the loss's corner at zero slope."""


class Screens:
    """A smooth model of the panel, which `match` makes exact for the masks as they then are."""

    def __init__(self, path: LightPath) -> None:
        self._path, walks = path, np.cumsum(np.abs(path.walks))
        reaches = [_FIRST_REACH, *np.clip(1 + 3.2 * walks, 1.4, 2.8)]
        self.mask_axes = [even_axis(-reach, reach, 1 / _MASK_RATE) for reach in reaches]
        self.grids: list[Axes] = [(even_axis(u[0], u[-1], 1 / _SCREEN_RATE),) * 2 for u in self.mask_axes]
        self._coarsening = [
            pixel_resampling(u, grid[0]) for u, grid in zip(self.mask_axes, self.grids, strict=True)
        ]
        self._carried = [
            self._from_pixels(k, path.amplitudes[k], (u, u)) for k, u in enumerate(self.mask_axes)
        ]
        self._losses = _blaze_losses(path.modulator) * _MASK_RATE / path.aperture.radius_px
        figures = [path.aperture.aberration, *(plane.figure for plane in path.planes[1:])]
        self._figures = [plane_mode(figures[k], (u, u), k) for k, u in enumerate(self.mask_axes)]
        self._added: list[Array | float] = [0.0 for _ in path.planes]
        spacing = max(_KNOT_SPACING, _LEAST_KNOT_PX / path.geometry.pupil_radius_px)
        self.bases = [_bumps(u, spacing) for u in self.mask_axes]
        """(mask's samples, knots): a mask changes by basis @ heights @ basis.T."""
        self.beam = np.abs(self._from_pixels(0, path.amplitudes[0], self.grids[0]))

    def sorter(self, masks: Sequence[Array]) -> Sorter:
        return Sorter(tuple(masks), tuple(float(u[-1]) for u in self.mask_axes), tuple(self._path.walks))

    def steered(self, masks: Sequence[Array]) -> list[Array]:
        """A steep mask wraps often, and the panel scatters light at each wrap."""
        return [
            carried * phasor(mask) * np.exp(-self._loss(mask - figure)[0], dtype=np.float32)
            for carried, mask, figure in zip(self._carried, masks, self._figures, strict=True)
        ]

    def screens(self, steered: Sequence[Array]) -> list[Array]:
        return [
            resample((matrix, matrix), field) + added
            for matrix, field, added in zip(self._coarsening, steered, self._added, strict=True)
        ]

    def by_masks(
        self, masks: Sequence[Array], steered: Sequence[Array], by_screens: Sequence[Array]
    ) -> list[Array]:
        gradients = []
        for plane, matrix in enumerate(self._coarsening):
            by_field = resample((matrix.T, matrix.T), by_screens[plane]) * steered[plane].conj()
            gradient = by_field.imag.copy()
            for axis, by_slope in enumerate(self._loss(masks[plane] - self._figures[plane])[1]):
                by_slope = (by_field.real * by_slope).swapaxes(0, axis)[:-1]
                gradient.swapaxes(0, axis)[:-1] += by_slope
                gradient.swapaxes(0, axis)[1:] -= by_slope
            gradients.append(gradient)
        return gradients

    def _loss(self, shown: Array) -> tuple[Array, list[Array]]:
        """Of the field's logarithm, and its slopes in the phase's steps down and across."""
        steps = [
            rate * np.diff(shown, axis=axis, append=shown.take([-1], axis))
            for axis, rate in enumerate(self._losses.tolist())
        ]
        loss = np.sqrt(
            steps[0] ** 2
            + steps[1] ** 2
            + np.float32((_GENTLE_RAD_PER_SAMPLE * self._losses.max()) ** 2 + 1e-12)
        )
        return loss, [rate * step / loss for rate, step in zip(self._losses.tolist(), steps, strict=True)]

    def match(self, masks: Sequence[Array]) -> None:
        """Takes in what the panel really makes of these masks: wraps, crosstalk and unmodulated light."""
        path = self._path
        levels = path.levels(
            SorterHologram(carriers=np.zeros((1, 2)), tilt=np.zeros(2), sorter=self.sorter(masks))
        )
        self._added = [0.0 for _ in path.planes]
        added = []
        for plane, smooth in enumerate(self.screens(self.steered(masks))):
            real = self._from_pixels(plane, path.screen(levels, plane), self.grids[plane])
            overlap = np.vdot(real, smooth)
            added.append(real * (overlap / abs(overlap)) - smooth)
        self._added = list(added)

    def _from_pixels(self, plane: int, field: Array, grid: Axes) -> Array:
        x, y = (pixel_resampling(pixels, u) for pixels, u in zip(self._path.axes(plane), grid, strict=True))
        return resample((x, y), field.astype(np.complex64))


def _blaze_losses(modulator: Modulator) -> Array:
    """Down and across: the share of the field that a blaze loses for each radian per pixel."""
    ramp = np.tile(_BLAZE_RAD_PER_PX * np.arange(2000.0), (3, 1))
    kept = [
        abs(np.mean(modulator.transmittance(modulator.encode(one)) * phasor(-one))) for one in (ramp.T, ramp)
    ]
    return -np.log(kept) / _BLAZE_RAD_PER_PX


def _bumps(u: Array, spacing: float) -> Array:
    weights = np.exp(-0.5 * ((u[:, None] - even_axis(u[0], u[-1], spacing)) / (0.7 * spacing)) ** 2)
    # Tiny weights would be denormal in single precision, which is very slow.
    return (weights / weights.sum(axis=1, keepdims=True) * (weights > 1e-6)).astype(np.float32)
