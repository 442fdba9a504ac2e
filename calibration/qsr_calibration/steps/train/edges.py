"""Finds how far the second reflection passes light, from beams that are sent towards its edges."""

import numpy as np

from qsr_calibration.fitting.path_fit import Fit, Shots, compare, registered
from qsr_lab.arrays import Array
from qsr_lab.optics.light_path import LightPath

_WAYS = np.array([[0, -1], [-1, 0], [0, 1], [1, 0], [0.7, 0.7], [-0.7, -0.7]])
"""(x, y) towards the region's sides, in the order of its `corners`, then towards two corners."""
_CARRIERS = np.array([3.0, 6.0])
_ROUNDING = 4
"""After the four sides comes the radius of the corners."""
_CONVINCING = 0.7
"""An edge that is not there does harm, so one must bring the cost down to this share."""


def edge_carriers(walk: float) -> Array:
    """(patterns, 2), for the first reflection."""
    lengths = np.sign(walk) * _CARRIERS * min(1, 0.25 / abs(walk))
    return (lengths[:, None, None] * _WAYS).reshape(-1, 2)


def fit_edges(path: LightPath, shots: Shots) -> Fit:
    """`path` has the widest region that there can be, and `shots` are those of `edge_carriers`."""
    fit = registered(path, shots)
    # Missing light is first taken for pointing, and one edge hides another, so a find is checked again.
    for _ in range(2):
        found = fit.path
        for side in range(_ROUNDING + 1):
            found = _with_best_side(found, side, _size(path, side), shots, fit.states)
        if all(_size(found, side) == _size(fit.path, side) for side in range(_ROUNDING + 1)):
            break
        fit = registered(found, shots)
    return fit


def _with_best_side(path: LightPath, side: int, widest: float, shots: Shots, states: Array) -> LightPath:
    radius_px, ways = path.geometry.pupil_radius_px, [side] if side < _ROUNDING else [4, 5]
    chosen = [way + len(_WAYS) * turn for way in ways for turn in range(len(_CARRIERS))]

    def cost(size: float) -> float:
        return compare(_resized(path, side, size), shots.some(chosen), states[chosen], is_rough=True).cost

    if side < _ROUNDING:
        sizes = np.arange(min(widest, 2.8 * radius_px), 0.9 * radius_px, -0.15 * radius_px)
    else:
        sizes = np.linspace(0, np.diff(path.planes[1].corners, axis=0).min() / 2, 8)
    costs = {size: cost(size) for size in {widest, *sizes.tolist()}}
    for step in 0.075 * radius_px / 2 ** np.arange(4):
        best = min(costs, key=costs.__getitem__)
        if costs[best] > _CONVINCING * costs[widest]:
            return _resized(path, side, widest)
        costs |= {size: cost(size) for size in (best - step, best + step)}
    return _resized(path, side, float(min(costs, key=costs.__getitem__)))


def _size(path: LightPath, side: int) -> float:
    """From the reflection's centre to a side, in pixels."""
    second = path.planes[1]
    if side == _ROUNDING:
        return second.rounding_px
    return round(float(abs(second.corners.flat[side] - second.center[side % 2])), 6)


def _resized(path: LightPath, side: int, size: float) -> LightPath:
    if side == _ROUNDING:
        return path.with_plane(1, rounding_px=size)
    corners = path.planes[1].corners.copy()
    corners.flat[side] = path.planes[1].center[side % 2] + (size if side > 1 else -size)
    return path.with_plane(1, corners=corners)
