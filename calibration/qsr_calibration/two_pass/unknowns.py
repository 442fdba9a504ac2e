"""The numbers that describe a two-pass bench, and the light path after they change."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from qsr_lab.arrays import Array
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.train.path import TwoPassPath
from qsr_lab.optics.train.planes import Surface
from qsr_lab.optics.zernike import Mode, noll_indices

_BLURS_PX = np.linspace(0.2, 3, 141)
_VARIANCES_PX2 = np.array(
    [gaussian_filter1d(np.eye(41)[20], sigma) @ np.arange(-20, 21) ** 2 for sigma in _BLURS_PX]
)
"""Of the sampled Gaussians. Crosstalk acts in proportion to this, which for a narrow one is not σ²."""


class Unknown(NamedTuple):
    kind: str
    plane: int
    term: int
    """A Noll index, an axis (0 for x), or a running number."""
    scale: float
    """How far it may plausibly be from where a fit starts."""


def unknowns(path: TwoPassPath, detail: int) -> list[Unknown]:
    """What to fit. `detail` runs from 0, the layout and the lowest aberrations, to 2, everything."""
    last, found = path.planes[-1], list[Unknown]()

    def add(kind: str, plane: int, indices: Iterable[int], scale: float) -> None:
        found.extend(Unknown(kind, plane, term, scale) for term in indices)

    add("radius", 0, [0], 0.1 * path.geometry.pupil_radius_px)
    add("beam", 0, range(3), 0.5)
    add("origin", last, range(2), 1.0)
    add("matrix", last, range(4), 0.1)
    for plane in path.planes:
        add("center", plane, range(2), 0.2 * path.geometry.pupil_radius_px)
        # Tilts are left out: they only move the next reflection's centre, or the camera's origin.
        # High orders at a later reflection need beams that reach its edges, or they run wild there.
        for j in range(4, ((15, 15, 28) if plane else (15, 28, 36))[detail] + 1):
            add("phase", plane, [j], 3.0 * 0.4 ** (noll_indices(j)[0] - 2))
        if plane:
            add("walk", plane, [0], 0.2 * abs(path.walks[plane - 1]))
        if detail:
            add("idle", plane, range(2), 0.1)
            add("depth", plane, range(1, 5), 0.03)
            add("cover", plane, range(2, 7 if detail == 1 else 12), 0.5)
    if detail:
        add("blur", 0, range(2), 0.3)
    if detail == 2:
        add("edge", 0, [0], 3.0)
        add("curve", 0, range(1, 8), 0.05)
    return found


def curve_term(curve: PhaseCurve, number: int) -> Array:
    """A smooth error of the curve, at each level."""
    return np.sin(number * np.pi * (curve.phases - curve.phases[0]) / curve.span)


def moved(path: TwoPassPath, changes: Iterable[tuple[Unknown, float]]) -> TwoPassPath:
    for unknown, change in changes:
        path = _moved(path, unknown, float(change))
    return path


def with_phase(path: TwoPassPath, plane: int, mode: Mode) -> TwoPassPath:
    """With more aberration or figure."""
    return moved(path, ((Unknown("phase", plane, j, 0), rms) for j, rms in mode.items()))


def with_reflection(path: TwoPassPath, plane: int, **changes: object) -> TwoPassPath:
    later = list(path.later)
    later[plane - 1] = replace(later[plane - 1], **changes)  # type: ignore[arg-type]
    return replace(path, later=tuple(later))


def with_surface(path: TwoPassPath, plane: int, surface: Surface) -> TwoPassPath:
    return with_reflection(path, plane, surface=surface) if plane else replace(path, surface=surface)


def _moved(path: TwoPassPath, unknown: Unknown, change: float) -> TwoPassPath:
    kind, plane, term, _ = unknown
    geometry, surface, reflection = path.geometry, path.surfaces[plane], path.later[plane - 1]

    def added(mode: Mode) -> Mode:
        return {**mode, term: mode.get(term, 0.0) + change}

    def along(size: int) -> Array:
        return change * np.eye(size)[term]

    match kind:
        case "phase" if plane:
            return with_reflection(path, plane, figure=added(reflection.figure))
        case "phase":
            return replace(path, aberration=added(path.aberration))
        case "center" if plane:
            return with_reflection(path, plane, center=reflection.center + along(2)[::-1])
        case "center":
            geometry = replace(geometry, pupil_center=geometry.pupil_center + along(2)[::-1])
        case "radius":
            geometry = replace(geometry, pupil_radius_px=geometry.pupil_radius_px + change)
        case "origin":
            geometry = replace(geometry, origin=geometry.to_camera(along(2)))
        case "matrix":
            geometry = replace(geometry, matrix=geometry.matrix @ (np.eye(2) + along(4).reshape(2, 2)))
        case "walk":
            return with_reflection(
                path, plane, walk_px=reflection.walk_px + change * geometry.pupil_radius_px**2
            )
        case "beam":
            return replace(path, apodization=tuple((path.apodization + along(3)).tolist()))
        case "edge":
            return replace(path, edge_px=float(np.sqrt(np.clip(path.edge_px**2 + 12 * change, 1, 400))))
        case "blur":
            variances = np.interp(path.crosstalk_px, _BLURS_PX, _VARIANCES_PX2) + along(2)[::-1]
            return replace(
                path, crosstalk_px=tuple(np.interp(variances, _VARIANCES_PX2, _BLURS_PX, left=0).tolist())
            )
        case "curve":
            phases = path.curve.phases + change * curve_term(path.curve, term)
            return replace(path, curve=PhaseCurve(np.maximum.accumulate(phases)))
        case "idle":
            return with_surface(
                path, plane, replace(surface, unmodulated=surface.unmodulated + change * 1j**term)
            )
        case "cover":
            return with_surface(path, plane, replace(surface, cover=added(surface.cover)))
        case "depth":
            return with_surface(path, plane, replace(surface, depth=added(surface.depth)))
    return replace(path, geometry=geometry)
