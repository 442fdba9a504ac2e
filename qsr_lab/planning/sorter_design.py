"""Tunes a sorter's masks for the separations near a given one, on a light path as far as it is known."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize

from qsr_lab.arrays import Array, Progress, Vector, no_progress
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.sorter import Sorter
from qsr_lab.planning.bound import Bound, Cases, Detection
from qsr_lab.planning.sorter_screens import Screens

_CASES = np.array(
    [
        # Times l, and a weight. Mirror images count fully, since users seldom know the signs.
        [1, 1, 1, 1],
        [1, -1, 1, 1],
        [1, 1, -1, 1],
        [1, -1, -1, 1],
        [0.5, -0.5, 0.5, 0.45],
        [3, 1.5, -5, 0.8],
        [1.5, -3, 2, 0.8],
    ]
)
_SIGNLESS_WEIGHT = 0.14
"""With none, the bound is 15% lower, but a purely axial pair then looks much like a small oblique one."""
_SMALLEST, _LARGEST = 0.01, np.array([0.25, 0.25, 0.4])
"""At zero no measurement with real pixels has a finite bound, so nothing could be tuned."""
_SLIP, _SLIP_WEIGHT = 0.008, 0.08
"""The misregistration allowed for, in pupil radii, and what each of its three directions counts."""
_FOCUSES = (0.45, 0.7, 0.38, 0.55)
_STEEPEST_RAD_PER_PX, _STEEPEST_RAD_PER_RADIUS = 0.6, 48.0


@dataclass(frozen=True, eq=False)
class SorterDesign:
    sorter: Sorter
    variance_over_qcrb: Array
    """For x, y and z, per incident photon, with the losses of the panel as far as they are known."""
    worst_nearby: Array
    """The same, at the worst of the neighbouring separations."""
    steepest_rad_per_px: float


def tune_sorter(
    path: LightPath, l: Vector, detection: Detection, effort: float = 1.0, progress: Progress = no_progress
) -> SorterDesign:
    """Descends from a few starts at l, then for its neighbours too, and last on the panel as it really is.

    `effort` scales the number of steps.
    """
    screens, target = Screens(path), np.copysign(np.maximum(np.abs(l), _SMALLEST), l) * detection.is_free
    steepest = min(_STEEPEST_RAD_PER_PX * path.geometry.pupil_radius_px, _STEEPEST_RAD_PER_RADIUS)

    def bound(rows: Array, slip: tuple[float, float] = (0.0, 0.0)) -> Bound:
        largest = np.maximum(_LARGEST, np.abs(target))
        cases = Cases(
            np.clip(target * rows[:, :3], -largest, largest), rows[:, 3], _SIGNLESS_WEIGHT * (len(rows) >= 4)
        )
        return Bound(path, screens.grids, screens.beam, cases, detection, slip)

    def descend(
        masks: list[Array], bounds: Sequence[tuple[float, Bound]], steps: int, done: float
    ) -> list[Array]:
        progress("Tuning the sorter", done)
        return _descend(screens, masks, bounds, max(round(effort * steps), 5), steepest)

    def figures(masks: list[Array], of: Bound) -> tuple[Array, float]:
        return of.of_screens(screens.screens(screens.steered(masks)))[:2]

    here, nearby = bound(_CASES[:4]), bound(_CASES)
    angles = 0.3 + 2 * np.pi * np.arange(3) / 3
    slipped = [bound(_CASES[[k + 1]], (_SLIP * np.cos(a), _SLIP * np.sin(a))) for k, a in enumerate(angles)]
    everything = [(1.0, nearby), *((_SLIP_WEIGHT, one) for one in slipped)]

    focuses = _FOCUSES[: max(round(effort * len(_FOCUSES)), 1)]
    rough = [
        descend(_start(screens, path.walks, focus, seed), [(1.0, here)], 250, 0.2 * seed / len(focuses))
        for seed, focus in enumerate(focuses)
    ]
    masks = descend(min(rough, key=lambda one: figures(one, here)[1]), everything, 400, 0.2)
    masks = _with_best_offsets(screens, masks, here)
    best = (np.inf, masks)
    for turn, steps in enumerate((60, 60, 60, 40, 40, 30, 30, 20, 20, 10, 10, 0)):
        screens.match(masks)
        best = min(best, (figures(masks, nearby)[1], masks), key=lambda pair: pair[0])
        masks = descend(masks, everything, steps, 0.5 + turn / 24) if steps else best[1]
    screens.match(masks)
    ratios, u = figures(masks, nearby)[0], screens.mask_axes[0]
    slope = np.hypot(*np.gradient(masks[0], u, u))[np.hypot(u, u[:, None]) <= 1].max()
    return SorterDesign(
        screens.sorter(masks),
        ratios[0],
        ratios[:-1].max(axis=0),
        float(slope / path.geometry.pupil_radius_px),
    )


def _descend(
    screens: Screens,
    start: list[Array],
    bounds: Sequence[tuple[float, Bound]],
    steps: int,
    steepest: float,
) -> list[Array]:
    """`steepest` is in radians per pupil radius."""
    borders = np.cumsum([basis.shape[1] ** 2 for basis in screens.bases])
    largest_step = steepest * (screens.mask_axes[0][1] - screens.mask_axes[0][0])

    def masks_at(heights: Array) -> list[Array]:
        parts = np.split(heights.astype(np.float32), borders[:-1])
        return [
            mask + basis @ part.reshape(basis.shape[1], -1) @ basis.T
            for mask, basis, part in zip(start, screens.bases, parts, strict=True)
        ]

    def cost(heights: Array) -> tuple[float, Array]:
        masks = masks_at(heights)
        steered = screens.steered(masks)
        shown, value = screens.screens(steered), 0.0
        by_screens = [np.zeros_like(screen) for screen in shown]
        for weight, bound in bounds:
            _, worst, gradients = bound.of_screens(shown)
            value += weight * worst
            by_screens = [
                total + weight * gradient for total, gradient in zip(by_screens, gradients, strict=True)
            ]
        by_masks = screens.by_masks(masks, steered, by_screens)
        for (mask, gradient), axis in product(zip(masks, by_masks, strict=True), range(2)):
            excess = np.diff(mask, axis=axis)
            excess -= np.clip(excess, -largest_step, largest_step)
            value += 0.003 * float(np.square(excess).sum())
            gradient -= 0.006 * np.diff(excess, axis=axis, prepend=np.float32(0), append=np.float32(0))
        by_heights = [
            (basis.T @ gradient @ basis).ravel()
            for basis, gradient in zip(screens.bases, by_masks, strict=True)
        ]
        return float(np.log(value)), np.concatenate(by_heights).astype(float) / value

    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 0, "gtol": 0, "maxcor": 30}
    return masks_at(minimize(cost, np.zeros(borders[-1]), jac=True, method="L-BFGS-B", options=options).x)


def _start(screens: Screens, walks: Sequence[float], focus: float, seed: int) -> list[Array]:
    """A lens that narrows the beam towards the second mask, and one there that makes it parallel again.

    Flat starts end several times worse. Small ripples break the symmetry.
    """
    random, walk = np.random.default_rng(seed), walks[0]
    focus = min(focus, 5 * abs(walk))
    masks = []
    for plane, u in enumerate(screens.mask_axes):
        square = u**2 + u[:, None] ** 2
        lenses = [-square, np.minimum(square, (1.3 - focus) ** 2) / (1 - focus), 0 * square]
        bumps = np.exp(-0.5 * ((u[:, None] - np.arange(-3, 3.1, 0.4)) / 0.3) ** 2)
        ripples = bumps @ random.normal(size=(bumps.shape[1],) * 2) @ bumps.T
        masks.append(
            (np.pi * focus / walk * lenses[min(plane, 2)] + 0.1 * ripples / ripples.std()).astype(np.float32)
        )
    return masks


def _with_best_offsets(screens: Screens, masks: list[Array], bound: Bound) -> list[Array]:
    """A constant added to a mask decides where its phase wraps, and how unmodulated light interferes."""

    def worst(trial: list[Array]) -> float:
        screens.match(trial)
        return bound.of_screens(screens.screens(screens.steered(trial)))[1]

    for plane in range(len(masks)):
        offsets = np.linspace(0, 2 * np.pi, 12, endpoint=False, dtype=np.float32)
        masks = min(
            ([mask + offset * (k == plane) for k, mask in enumerate(masks)] for offset in offsets), key=worst
        )
    return masks
