"""Fits a light path to images of one source, taken with known patterns."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.fitting.slopes import FRAME_STATE, Slopes
from qsr_lab.arrays import Array, Vector
from qsr_lab.optics.geometry import source_phase
from qsr_lab.optics.least_squares import levenberg_marquardt
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.parts.parameters import Unknown
from qsr_lab.optics.train.sampling import Sampling, sample_path
from qsr_lab.optics.waves import phasor

_FLOOR = 2e-3
"""Light below this share of an image's peak counts as if it were that bright: no model is exact."""


@dataclass(frozen=True, eq=False)
class Shots:
    """One frame of each pattern. Frames are not averaged, as flicker makes each a different image."""

    levels: Sequence[Array]
    pixels: Array
    """(n, 2)."""
    electrons: Array
    """(patterns, n); not finite where a pixel is saturated or bad."""
    read_variance: float
    frame_widths: Vector = (0.05, 0.05, 0.05)
    """The σ of the prior on each frame's pointing along x and y, and on its depth of modulation."""

    def some(self, chosen: Sequence[int]) -> "Shots":
        return replace(
            self, levels=[self.levels[index] for index in chosen], electrons=self.electrons[list(chosen)]
        )

    def at(self, is_kept: Array) -> "Shots":
        return replace(self, pixels=self.pixels[is_kept], electrons=self.electrons[:, is_kept])


@dataclass(frozen=True, eq=False)
class Fit:
    path: LightPath
    states: Array
    """(patterns, 3): each frame's pointing along x and y, and its extra depth of modulation."""
    residuals: Array
    """(patterns, pixels), in units of the noise."""
    weights: Array
    """From the light per incident photon to those units."""
    nuisances: Array
    """(patterns, 2, pixels): how each frame's flux and background change the residuals."""
    fluxes: Array
    """(patterns,): incident photons."""
    misfit: float
    """The RMS error of the field's amplitude beyond the noise, as a share of the field's RMS."""

    @property
    def cost(self) -> float:
        return float(np.square(self.residuals, dtype=float).sum())


_Point = tuple[Fit, Array]
"""A fit, and how far each unknown has moved, over its prior's width."""


def frame_screens(path: LightPath, sampling: Sampling, levels: Array, state: Array) -> list[Array]:
    """The screens of one frame, with its pointing and depth of modulation."""
    screens = sampling.screens(path, levels, state[2])
    screens[0] *= phasor(source_phase((state[0], state[1], 0), *sampling.grids[0]))
    return screens


def predicted(path: LightPath, sampling: Sampling, levels: Sequence[Array], states: Array) -> Array:
    """(frames, pixels), per incident photon."""
    screens = (frame_screens(path, sampling, *frame) for frame in zip(levels, states, strict=True))
    return np.vstack([sampling.photons(one, np.zeros((1, 3))) for one in screens])


def compare(path: LightPath, shots: Shots, states: Array | None = None, is_rough: bool = False) -> Fit:
    """The path as it is, with each frame's best flux and background."""
    states = np.zeros((len(shots.levels), len(FRAME_STATE))) if states is None else states
    light = predicted(path, sample_path(path, [shots.pixels], is_rough), shots.levels, states)
    is_valid = np.isfinite(shots.electrons)
    seen = np.where(is_valid, shots.electrons, 0)
    floor = _FLOOR * seen.max(axis=1, keepdims=True) + 4 * shots.read_variance + 4
    # Square roots even out the shot noise.
    roots = np.sqrt(np.maximum(seen + floor, floor / 4))
    terms = np.stack([light, np.ones_like(seen)], axis=1)
    weighted, fitted = terms * (is_valid / roots**2)[:, None], roots
    for _ in range(2):
        normal = weighted @ terms.swapaxes(1, 2) + 1e-30 * np.eye(2)
        flux, background = np.linalg.solve(normal, weighted @ seen[..., None]).swapaxes(0, 1)
        fitted = np.sqrt(np.maximum(np.abs(flux) * terms[:, 0] + background + floor, floor / 4))
        weighted = terms * (is_valid / (fitted * (fitted + roots)))[:, None]
    residuals = 2 * (fitted - roots) * is_valid
    noise = (is_valid * (np.abs(seen) + shots.read_variance) / roots**2).sum()
    misfit = np.sqrt(max(np.square(residuals).sum() - noise, 0) / (4 * seen.sum()))
    scale = is_valid / fitted
    return Fit(
        path,
        states,
        residuals,
        np.abs(flux) * scale,
        terms * scale[:, None],
        np.abs(flux[:, 0]),
        float(misfit),
    )


def refine(
    start: Fit,
    shots: Shots,
    unknowns: Sequence[Unknown],
    rounds: int,
    is_rough: bool = False,
    progress: Callable[[float], None] = lambda done: None,
) -> Fit:
    """The nearest best fit, with a Gaussian prior on each unknown about where it starts."""
    count, prior_weight, turns = len(unknowns), 1.0, itertools.count()
    widths = np.array([*(unknown.width for unknown in unknowns), *shots.frame_widths * len(shots.levels)])
    typical_e = np.where(np.isfinite(shots.electrons), shots.electrons, 0).mean()

    def cost(point: _Point) -> float:
        fit, offsets = point
        return fit.cost + prior_weight * float(offsets @ offsets)

    def linearise(point: _Point) -> tuple[Array, Array]:
        nonlocal prior_weight
        progress(next(turns) / rounds)
        fit, offsets = point
        curvature, gradient = _normal_equations(fit, shots, unknowns)
        # Errors of the model do not average away as noise does, so they weigh against the data.
        prior_weight = 1 + 30 * fit.misfit**2 * typical_e
        curvature = curvature * np.outer(widths, widths) + prior_weight * np.eye(len(widths))
        return curvature, gradient * widths + prior_weight * offsets

    def advance(point: _Point, step: Array) -> _Point:
        (fit, offsets), step = point, step / max(1, np.abs(step).max())
        of_path, of_frames = np.split(step * widths, [count])
        path = fit.path.moved(zip(unknowns, of_path, strict=True))
        return compare(
            path, shots, fit.states + of_frames.reshape(fit.states.shape), is_rough
        ), offsets + step

    first = (start, np.concatenate([np.zeros(count), start.states.ravel()]) / widths)
    least_gain = 0.1 if is_rough else 0.04
    return levenberg_marquardt(
        first, cost, linearise, advance, lambda before, after: after > (1 - least_gain) * before, rounds
    )[0]


def registered(path: LightPath, shots: Shots) -> Fit:
    """The path as it is, with each frame's pointing and depth fitted too."""
    return refine(compare(path, shots), shots, [], 4)


def centred(fit: Fit, origin: Array | None = None) -> Fit:
    """The same images, from a path with no mean depth. Its axis is at `origin`, or the mean pointing."""
    mean = fit.states.mean(axis=0)
    if origin is not None:
        mean[:2] = origin
    changes = [(Unknown("phase_range", 1, plane), mean[2]) for plane in range(len(fit.path.planes))]
    return replace(fit, path=fit.path.pointed(*mean[:2]).moved(changes), states=fit.states - mean)


def _normal_equations(fit: Fit, shots: Shots, unknowns: Sequence[Unknown]) -> tuple[Array, Array]:
    """Over the unknowns and then every frame's states, with flux and background projected out."""
    slopes, count = Slopes(fit.path, shots.pixels, unknowns), len(unknowns)
    size = count + fit.states.size
    curvature, gradient = np.zeros((size, size)), np.zeros(size)
    for frame, levels in enumerate(shots.levels):
        jacobian = slopes.of(levels, fit.states[frame]) * fit.weights[frame]
        nuisances = np.linalg.qr(fit.nuisances[frame].T)[0]
        jacobian -= jacobian @ nuisances @ nuisances.T
        places = np.concatenate(
            [np.arange(count), count + len(FRAME_STATE) * frame + np.arange(len(FRAME_STATE))]
        )
        curvature[np.ix_(places, places)] += jacobian @ jacobian.T
        gradient[places] += jacobian @ fit.residuals[frame]
    return curvature, gradient
