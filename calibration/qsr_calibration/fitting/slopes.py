"""How one pattern's image changes with each unknown, by propagating the screens' changes to the camera."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import source_phase
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.parts.parameters import Unknown
from qsr_lab.optics.parts.planes import plane_mode
from qsr_lab.optics.train.sampling import sample_path, squared
from qsr_lab.optics.waves import phasor, propagate

FRAME_STATE = (Unknown("pointing", 0), Unknown("pointing", 1), Unknown("depth"))
"""What differs from frame to frame."""
_ON_EVERY_PLANE = ("radius", "crosstalk", "curve", "depth")
_ON_THE_CAMERA = ("matrix", "blur")


@dataclass(frozen=True, eq=False)
class _Shown:
    """One pattern on one plane. The last two are on the coarse grid, and the rest on the plane's pixels."""

    levels: Array
    steady: Array
    """The retardance without flicker."""
    obeying: Array
    reflected: Array
    screen: Array
    by_depth: Array


class Slopes:
    """On the rough sampling: a fit needs exact residuals, but only fair slopes."""

    def __init__(self, path: LightPath, pixels: Array, unknowns: Sequence[Unknown]) -> None:
        self._path, self._unknowns = path, [*unknowns, *FRAME_STATE]
        self._sampling = sampling = sample_path(path, [pixels], is_rough=True)
        self._carriers = path.geometry.to_carrier(pixels).T.astype(np.float32)
        self._grids = [np.array(np.meshgrid(*grid), dtype=np.float32) for grid in sampling.grids]
        self._covers = [sampling.coarse(k, path.fixed[k] * cover) for k, cover in enumerate(path.covers)]
        self._unmodulated = [
            np.complex64(path.modulator.unmodulated + plane.unmodulated) * cover
            for plane, cover in zip(path.planes, self._covers, strict=True)
        ]
        self._mode = cache(lambda plane, j: plane_mode({j: 1.0}, sampling.grids[plane], plane))
        self._stepped = cache(lambda unknown: path.moved([(unknown, path.parameter(unknown.name).step)]))

    def of(self, levels: Array, state: Array) -> Array:
        """(unknowns, then `FRAME_STATE`; pixels), per incident photon."""
        (colour,), rows = self._sampling.colours, list[int]()
        arriving = phasor(source_phase((*state[:2], 0), *self._sampling.grids[0])) * self._sampling.emitter
        stack = arriving[None]
        for plane in range(len(self._path.planes)):
            if plane:
                stack = propagate(colour.hops[plane - 1], stack)
                arriving = stack[0]
            shown = self._shown(levels, plane, state[2])
            changes = {
                row: self._change(unknown, plane, shown)
                for row, unknown in enumerate(self._unknowns)
                if _acts_on(unknown, plane)
            }
            stack = stack * shown.screen
            for place, row in enumerate(rows, 1):
                if row in changes:
                    stack[place] += arriving * changes.pop(row)
            new = np.array(list(changes.values()), dtype=np.complex64).reshape(-1, 1, *shown.screen.shape)
            stack = np.concatenate([stack, arriving * new])
            rows += changes

        (window,) = colour.windows
        focal = propagate(window.lens, stack).reshape(*stack.shape[:2], -1)
        slopes = np.empty((len(self._unknowns), window.to_pixels.shape[0]), dtype=np.float32)
        slopes[rows] = 2 * (window.to_pixels @ (focal[1:] * focal[0].conj()).real.sum(axis=1).T).T
        shifts = [row for row, unknown in enumerate(self._unknowns) if unknown.name == "origin"]
        blurs = cache(lambda: window.blur_slopes(squared(focal[0]).sum(axis=0)))
        for row, (name, term, _, _) in enumerate(self._unknowns):
            if name == "matrix":
                slopes[row] = slopes[shifts[term // 2]] * self._carriers[term % 2]
            elif name == "blur":
                slopes[row] = window.to_pixels @ blurs()[term]
        return slopes

    def _shown(self, levels: Array, plane: int, depth: float) -> _Shown:
        path, coarse, levels = self._path, self._sampling.coarse, levels[self._path.box(plane)]
        steady = path.panel.retardance(levels) * path.phase_ranges[plane]
        retardance = steady * np.float32(1 + depth)
        steered = phasor(retardance)
        obeying = path.fixed[plane] * steered
        return _Shown(
            levels,
            steady,
            obeying,
            steered + path.unmodulated[plane],
            coarse(plane, obeying) + self._unmodulated[plane],
            1j * coarse(plane, obeying * retardance),
        )

    def _change(self, unknown: Unknown, plane: int, shown: _Shown) -> Array:
        """Of this plane's screen."""
        name, term, _, _ = unknown
        path, grid, coarse = self._path, self._grids[plane], self._sampling.coarse
        match name:
            case "aberration" | "figure":
                return 1j * shown.screen * self._mode(plane, term)
            case "cover":
                return -1j * self._unmodulated[plane] * self._mode(plane, term)
            case "phase_range":
                return shown.by_depth * self._mode(plane, term)
            case "depth":
                return shown.by_depth
            case "unmodulated":
                return 1j**term * self._covers[plane]
            case "apodization":
                return shown.screen * (grid[term] if term < 2 else (grid**2).sum(axis=0))
            case "pointing" | "origin":
                return (2j if name == "origin" else -2j) * np.pi * grid[term] * shown.screen
            case "walk":
                return self._spread(shown.screen, plane, (1, 1))
            case "center":
                gradient = np.gradient(shown.reflected, axis=1 - term)
                return coarse(plane, path.fixed[plane] * gradient) * path.aperture.radius_px
            case "radius":
                return coarse(plane, self._widening[plane] * shown.reflected)
            case "curve":
                error = path.panel.curve_error(term).astype(np.float32)
                return coarse(plane, 1j * shown.obeying * error.take(shown.levels))
        stepped, step = self._stepped(unknown), np.float32(path.parameter(name).step)
        if name == "crosstalk":
            change = stepped.panel.retardance(shown.levels) * path.phase_ranges[plane] - shown.steady
            return coarse(plane, 1j * shown.obeying * change) / step
        change = coarse(plane, (stepped.fixed[plane] - path.fixed[plane]) * shown.reflected) / step
        is_spread = (name, term) == ("stretch", 0) and path.walks
        return change + self._spread(shown.screen, plane, (2, -2)) if is_spread else change

    def _spread(self, screen: Array, plane: int, shares: tuple[float, float]) -> Array:
        """A way to the next plane that is longer by these shares, along x and y, is more diffraction here."""
        walk_x, walk_y = (self._path.axis_walks[plane] * shares).tolist()
        x, y = (_second_derivative(u) for u in self._sampling.grids[plane])
        return 1j / (4 * np.pi) * (walk_y * y @ screen + walk_x * screen @ x)

    @cached_property
    def _widening(self) -> list[Array]:
        """Of each fixed factor, for a relative change of the pupil's radius."""
        changes, radius_px = [], self._path.aperture.radius_px
        for plane, fixed in enumerate(self._path.fixed):
            (x, y), (down, across) = self._path.axes(plane), np.gradient(fixed)
            changes.append((-radius_px * (x * across + y[:, None] * down)).astype(np.complex64))
        return changes


def _acts_on(unknown: Unknown, plane: int) -> bool:
    if unknown.name == "walk":
        return plane == unknown.plane - 1
    return unknown.name not in _ON_THE_CAMERA and (plane == unknown.plane or unknown.name in _ON_EVERY_PLANE)


def _second_derivative(u: Array) -> Array:
    """The matrix for a field that the grid samples."""
    apart = np.subtract.outer(*[np.arange(len(u))] * 2)
    matrix = np.where(apart, -2 * (-1.0) ** apart / np.maximum(apart**2, 1), -(np.pi**2) / 3)
    return (matrix / (u[1] - u[0]) ** 2).astype(np.complex64)
