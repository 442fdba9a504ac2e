"""Tunes a smooth phase mask for the separations near a given one."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from qsr_lab.arrays import Array, Progress, Vector, no_progress
from qsr_lab.optics.zernike import mode_on_grid
from qsr_lab.planning.mask_bound import GRID, Conditions, MaskBound

_NEIGHBOURS = np.array([[1, 1, 1], [0.8, -1.25, 1.25], [1.25, 0.8, -1.25], [1.25, -1.25, -0.8]])
"""Times the separation: a little wider and narrower, and each mirror image, since signs are seldom known."""
_LEAST_COMPONENT = 0.02
"""At zero no measurement with real pixels has a finite bound, so nothing could be tuned."""
_BLUR, _BLUR_PX = 0.08, 5.0
"""The finest detail, in pupil radii and in SLM pixels."""
_STEEPEST_RAD_PER_PX = 0.25
_SIDE = 256


@dataclass(frozen=True, eq=False)
class MaskDesign:
    mask: Array
    """Radians on a square grid from u = -1 to 1."""
    variance_over_qcrb: Array
    """For x, y and z, per incident photon, with a lossless SLM."""
    worst_nearby: Array
    """The same, at the worst of the neighbouring separations."""
    steepest_rad_per_px: float


def tune_mask(
    l: Vector,
    conditions: Conditions,
    pupil_radius_px: float,
    starts: int = 6,
    progress: Progress = no_progress,
) -> MaskDesign:
    """Gradient descent from a few starts; the best is then polished."""
    bound = MaskBound(np.copysign(np.maximum(np.abs(l), _LEAST_COMPONENT), l) * _NEIGHBOURS, conditions)
    blur = max(_BLUR, _BLUR_PX / pupil_radius_px)
    knots = np.linspace(-1 - blur, 1 + blur, round(2 / blur) + 3)

    def bumps(u: Array) -> Array:
        weights = np.exp(-0.5 * ((u[:, None] - knots) / blur) ** 2)
        return weights / weights.sum(axis=1, keepdims=True)

    basis, largest_step = bumps(GRID), _STEEPEST_RAD_PER_PX * pupil_radius_px * (GRID[1] - GRID[0])
    difference = np.diff(basis, axis=0)

    def cost(flat: Array) -> tuple[float, Array]:
        heights = flat.reshape(len(knots), -1)
        _, value, gradient = bound.evaluate(basis @ heights @ basis.T)
        gradient = basis.T @ gradient @ basis
        for left, right in ((difference, basis), (basis, difference)):
            steps = left @ heights @ right.T / largest_step
            excess = steps - np.clip(steps, -1, 1)
            value += (excess**2).sum()
            gradient += left.T @ (2 * excess / largest_step) @ right
        return value, gradient.ravel()

    def descend(heights: Array, iterations: int) -> tuple[float, Array]:
        fit = minimize(cost, heights.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": iterations})
        return fit.fun, fit.x

    trials = []
    for start in range(starts):
        progress("Tuning the mask", start / (starts + 2))
        trials.append(descend(_start(start, knots), 60))
    progress("Tuning the mask", starts / (starts + 2))
    heights = descend(min(trials, key=lambda trial: trial[0])[1], 25 * starts)[1].reshape(len(knots), -1)

    ratios = bound.evaluate(basis @ heights @ basis.T)[0]
    u = np.linspace(-1, 1, _SIDE)
    mask, is_lit = bumps(u) @ heights @ bumps(u).T, np.hypot(u, u[:, None]) <= 1
    steepest = np.hypot(*np.gradient(mask, u, u))[is_lit].max() / pupil_radius_px
    return MaskDesign(mask - mask[is_lit].mean(), ratios[0], ratios.max(axis=0), float(steepest))


def _start(number: int, knots: Array) -> Array:
    """A π step at u² = ½ is a good mask already; the rest are seeded low-order wavefronts."""
    random = np.random.default_rng(number)
    square = knots**2 + knots[:, None] ** 2
    wavefront = mode_on_grid(dict(enumerate(random.normal(size=12), 4)), knots, knots) * np.exp(
        -(square**4) / 4
    )
    return np.pi * (square > 0.5) + 0.05 * number * wavefront if number % 2 == 0 else 0.3 * wavefront
