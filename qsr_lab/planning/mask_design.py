"""Tunes a smooth phase mask for the separations near a given one."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from qsr_lab.arrays import Array, Progress, Vector, no_progress
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.waves import phasor
from qsr_lab.optics.zernike import mode_on_grid
from qsr_lab.planning.bound import Bound, Cases, Detection

GRID = np.linspace(-1, 1, 57)
"""Along each side of the mask, while it is tuned."""
_CASES = np.array(
    [
        # Times l, and a weight. Each case has its own offset of the pixel grid.
        *[[1, 1, 1, 1]] * 4,
        # Wider and narrower, and mirror images in case the signs are not as given.
        [1.5, 0.7, 1.5, 0.5],
        [0.7, 1.5, 0.7, 0.5],
        [1, -1, 1, 0.25],
        [1, 1, -1, 0.25],
    ]
)
_AXIS_WEIGHTS = (1.0, 1.0, 1.2)
"""lz is the fewest σ from zero, where the estimator's variance runs a little above the bound."""
_LEAST_COMPONENT = 0.02
"""At zero no measurement with real pixels has a finite bound, so nothing could be tuned."""
_BLUR, _BLUR_PX = 0.07, 5.0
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
    path: LightPath,
    l: Vector,
    detection: Detection,
    starts: int = 24,
    progress: Progress = no_progress,
) -> MaskDesign:
    """Gradient descent at l from many starts; the best few are then tuned for its neighbours too."""
    path, pupil_radius_px = path.lossless(), path.aperture.radius_px
    target = np.copysign(np.maximum(np.abs(l), _LEAST_COMPONENT), l) * detection.is_free
    beam = mask_beam(path)
    here, nearby = (
        Bound(
            path,
            [(GRID, GRID)],
            beam,
            Cases(target * c[:, :3], c[:, 3], axis_weights=_AXIS_WEIGHTS),
            detection,
        )
        for c in (_CASES[:2], _CASES)
    )
    blur = max(_BLUR, _BLUR_PX / pupil_radius_px)
    knots = np.linspace(-1 - blur, 1 + blur, round(2 / blur) + 3)

    def bumps(u: Array) -> Array:
        weights = np.exp(-0.5 * ((u[:, None] - knots) / blur) ** 2)
        return weights / weights.sum(axis=1, keepdims=True)

    basis, largest_step = bumps(GRID), _STEEPEST_RAD_PER_PX * pupil_radius_px * (GRID[1] - GRID[0])
    difference = np.diff(basis, axis=0)

    def cost(flat: Array, bound: Bound) -> tuple[float, Array]:
        heights = flat.reshape(len(knots), -1)
        screen = beam * phasor(basis @ heights @ basis.T)
        _, worst, (by_screen,) = bound.of_screens([screen])
        value, gradient = np.log(worst), basis.T @ (by_screen * screen.conj()).imag @ basis / worst
        for left, right in ((difference, basis), (basis, difference)):
            steps = left @ heights @ right.T / largest_step
            excess = steps - np.clip(steps, -1, 1)
            value += (excess**2).sum()
            gradient += left.T @ (2 * excess / largest_step) @ right
        return value, gradient.ravel().astype(float)

    def descend(candidates: list[Array], bound: Bound, first: float) -> list[Array]:
        fits = []
        for done, start in enumerate(candidates):
            progress("Tuning the mask", first + done / len(candidates) / 2)
            fits.append(
                minimize(cost, start.ravel(), (bound,), "L-BFGS-B", jac=True, options={"maxiter": 120})
            )
        return [fit.x for fit in sorted(fits, key=lambda fit: fit.fun)]

    rough = descend([_start(number, knots) for number in range(starts)], here, 0.0)
    heights = descend(rough[: 1 + starts // 8], nearby, 0.5)[0].reshape(len(knots), -1)

    ratios = nearby.of_screens([beam * phasor(basis @ heights @ basis.T)])[0]
    u = np.linspace(-1, 1, _SIDE)
    mask, is_lit = bumps(u) @ heights @ bumps(u).T, np.hypot(u, u[:, None]) <= 1
    steepest = np.hypot(*np.gradient(mask, u, u))[is_lit].max() / pupil_radius_px
    return MaskDesign(
        mask - mask[is_lit].mean(), ratios[:4].mean(axis=0), ratios.max(axis=0), float(steepest)
    )


def mask_beam(path: LightPath) -> Array:
    """On `GRID`: the amplitude of one photon."""
    step = GRID[1] - GRID[0]
    beam = path.aperture.magnitude(GRID, GRID, step)
    return (beam / (step * np.linalg.norm(beam))).astype(np.float32)


def _start(number: int, knots: Array) -> Array:
    """Seeded low-order wavefronts, some on a π step at u² = ½, which is a good mask already."""
    random = np.random.default_rng(number + 1)
    square = knots**2 + knots[:, None] ** 2
    wavefront = mode_on_grid(dict(enumerate(random.normal(size=12), 4)), knots, knots) * np.exp(
        -(square**4) / 4
    )
    return np.pi * (square > 0.5) + 0.15 * wavefront if number % 3 == 2 else 0.3 * wavefront
