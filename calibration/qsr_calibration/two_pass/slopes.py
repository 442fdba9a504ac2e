"""How one pattern's image changes with each unknown, by carrying the changes of the screens to the camera."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsr_calibration.two_pass.unknowns import Unknown, curve_term, moved
from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import source_phase
from qsr_lab.optics.train.path import TwoPassPath
from qsr_lab.optics.train.planes import plane_mode
from qsr_lab.optics.train.waves import carry, phasor

OWN = tuple(
    Unknown(kind, 0, term, scale)
    for kind, term, scale in (("point", 0, 0.05), ("point", 1, 0.05), ("flicker", 0, 0.05))
)
"""What differs from frame to frame: the pointing along x and y, and the depth of modulation."""
_BLUR_STEP, _EDGE_STEP = 0.01, 0.1
_ON_EVERY_PLANE = ("radius", "blur", "curve", "flicker")


@dataclass(frozen=True, eq=False)
class _Plane:
    """One pattern on one plane. The levels are the whole panel's; the rest is on its pixels, or coarse."""

    levels: Array
    steady: Array
    """The retardance without flicker."""
    obeying: Array
    reflected: Array
    coarse: Array
    coarse_depth: Array


class Slopes:
    """On the rough sampling: a fit needs exact residuals, but only fair slopes."""

    def __init__(self, path: TwoPassPath, pixels: Array, unknowns: Sequence[Unknown]) -> None:
        self._path, self._unknowns = path, [*unknowns, *OWN]
        self._sampling = path.new_sampling([pixels], is_rough=True)
        self._carriers = path.geometry.to_carrier(pixels).T.astype(np.float32)
        self._grids = [np.array(np.meshgrid(*grid), dtype=np.float32) for grid in self._sampling.grids]
        self._blurred = [moved(path, [(Unknown("blur", 0, axis, 0), _BLUR_STEP)]) for axis in range(2)]
        self._modes: dict[tuple[int, int], Array] = {}
        self._idle = [self._sampling.coarse(k, path.fixed[k] * path.idle[k]) for k in path.planes]
        self._unit_idle = [
            self._sampling.coarse(k, path.fixed[k] * phasor(-path.mode(surface.cover, k)))
            for k, surface in enumerate(path.surfaces)
        ]

    def of(self, levels: Array, own: Array) -> Array:
        """(unknowns, then `OWN`; pixels), per incident photon."""
        colour, rows, stack = self._sampling.colours[0], list[int](), np.empty(0)
        for plane in self._path.planes:
            shown = self._plane(levels, plane, own[2])
            changes = {
                row: self._change(unknown, plane, shown)
                for row, unknown in enumerate(self._unknowns)
                if _acts_on(unknown, plane)
            }
            if plane == 0:
                arriving = phasor(source_phase((*own[:2], 0), *self._sampling.grids[0]))
                stack = (arriving * shown.coarse)[None]
            else:
                stack = carry(colour.hops[plane - 1], stack)
                arriving = stack[0].copy()
                stack *= shown.coarse
            for place, row in enumerate(rows, 1):
                if row in changes:
                    stack[place] += arriving * changes.pop(row)
            stack = np.concatenate(
                [
                    stack,
                    arriving
                    * np.array(list(changes.values()), dtype=np.complex64).reshape(-1, *arriving.shape),
                ]
            )
            rows += changes
        lens, to_pixels = colour.lenses[0]
        focal = carry(lens, stack).reshape(len(stack), -1)
        slopes = np.empty((len(self._unknowns), to_pixels.shape[0]), dtype=np.float32)
        slopes[rows] = 2 * (to_pixels @ (focal[1:] * focal[0].conj()).real.T).T
        shifts = [row for row, unknown in enumerate(self._unknowns) if unknown.kind == "origin"]
        for row, (kind, _, term, _) in enumerate(self._unknowns):
            if kind == "matrix":
                slopes[row] = slopes[shifts[term // 2]] * self._carriers[term % 2]
        return slopes

    def _plane(self, levels: Array, plane: int, depth: float) -> _Plane:
        path, coarse = self._path, self._sampling.coarse
        steady = path.retardance(levels, plane)
        retardance = steady * np.float32(1 + depth)
        steered = phasor(retardance)
        obeying = path.fixed[plane] * steered
        return _Plane(
            levels,
            steady,
            obeying,
            steered + path.idle[plane],
            coarse(plane, obeying) + self._idle[plane],
            1j * coarse(plane, obeying * retardance),
        )

    def _change(self, unknown: Unknown, plane: int, shown: _Plane) -> Array:
        """Of this plane's screen."""
        kind, _, term, _ = unknown
        path, grid, axis = self._path, self._grids[plane], 1 - term
        match kind:
            case "phase":
                return 1j * shown.coarse * self._mode(plane, term)
            case "cover":
                return -1j * self._idle[plane] * self._mode(plane, term)
            case "depth":
                return shown.coarse_depth * self._mode(plane, term)
            case "flicker":
                return shown.coarse_depth
            case "idle":
                return 1j**term * self._unit_idle[plane]
            case "beam":
                return shown.coarse * (grid[term] if term < 2 else (grid**2).sum(axis=0))
            case "point" | "origin":
                return (2j if kind == "origin" else -2j) * np.pi * grid[term] * shown.coarse
            case "walk":
                x, y = (_second_derivative(u) for u in self._sampling.grids[plane])
                return 1j / (4 * np.pi) * (y @ shown.coarse + shown.coarse @ x)
            case "center":
                fine = path.fixed[plane] * np.gradient(shown.reflected, axis=axis)
            case "radius":
                fine = self._widening[plane] * shown.reflected
            case "edge":
                fine = self._softening * shown.reflected
            case "blur":
                change = self._blurred[term].retardance(shown.levels, plane) - shown.steady
                fine = 1j / _BLUR_STEP * shown.obeying * change
            case _:
                error = curve_term(path.curve, term).astype(np.float32)
                fine = 1j * shown.obeying * error.take(shown.levels[path.box(plane)])
        return self._sampling.coarse(plane, fine)

    def _mode(self, plane: int, j: int) -> Array:
        if (plane, j) not in self._modes:
            self._modes[plane, j] = plane_mode({j: 1.0}, self._sampling.grids[plane], plane)
        return self._modes[plane, j]

    @cached_property
    def _widening(self) -> list[Array]:
        """Of each fixed factor, for a pixel more of the pupil's radius."""
        changes = []
        for plane, fixed in enumerate(self._path.fixed):
            (x, y), (down, across) = self._path.axes(plane), np.gradient(fixed)
            changes.append((-x * across - y[:, None] * down).astype(np.complex64))
        return changes

    @cached_property
    def _softening(self) -> Array:
        """Of the beam, for a square pixel more of blur at the iris's edge."""
        softer = moved(self._path, [(Unknown("edge", 0, 0, 0), _EDGE_STEP)])
        return (softer.fixed[0] - self._path.fixed[0]) / np.float32(_EDGE_STEP)


def _acts_on(unknown: Unknown, plane: int) -> bool:
    if unknown.kind == "walk":
        # A longer way to a plane is the same as more diffraction just after the one before it.
        return plane == unknown.plane - 1
    return unknown.kind != "matrix" and (plane == unknown.plane or unknown.kind in _ON_EVERY_PLANE)


def _second_derivative(u: Array) -> Array:
    """The matrix for a field that the grid samples."""
    apart = np.subtract.outer(*[np.arange(len(u))] * 2)
    matrix = np.where(apart, -2 * (-1.0) ** apart / np.maximum(apart**2, 1), -(np.pi**2) / 3)
    return (matrix / (u[1] - u[0]) ** 2).astype(np.complex64)
