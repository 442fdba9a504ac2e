"""Fits the light path of a two-pass bench to images of one source, taken with known patterns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.two_pass.slopes import OWN, Slopes
from qsr_calibration.two_pass.unknowns import Unknown, moved
from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import source_phase
from qsr_lab.optics.train.path import TwoPassPath
from qsr_lab.optics.train.sampling import Sampling
from qsr_lab.optics.train.waves import phasor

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

    def some(self, chosen: Sequence[int]) -> "Shots":
        return replace(
            self, levels=[self.levels[index] for index in chosen], electrons=self.electrons[list(chosen)]
        )

    def at(self, is_kept: Array) -> "Shots":
        return replace(self, pixels=self.pixels[is_kept], electrons=self.electrons[:, is_kept])


@dataclass(frozen=True, eq=False)
class Fit:
    path: TwoPassPath
    own: Array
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


def frame_screens(path: TwoPassPath, sampling: Sampling, levels: Array, own: Array) -> list[Array]:
    """The screens of one frame, with its pointing and depth of modulation."""
    steered = (phasor(path.retardance(levels, k) * np.float32(1 + own[2])) for k in path.planes)
    screens = [sampling.coarse(k, path.fixed[k] * (part + path.idle[k])) for k, part in enumerate(steered)]
    screens[0] *= phasor(source_phase((own[0], own[1], 0), *sampling.grids[0]))
    return screens


def predicted(path: TwoPassPath, sampling: Sampling, levels: Sequence[Array], own: Array) -> Array:
    """(frames, pixels), per incident photon."""
    screens = (frame_screens(path, sampling, *frame) for frame in zip(levels, own, strict=True))
    return np.vstack([sampling.photons(one, np.zeros((1, 3))) for one in screens])


def compare(path: TwoPassPath, shots: Shots, own: Array | None = None, is_rough: bool = False) -> Fit:
    """The path as it is, with each frame's best flux and background."""
    own = np.zeros((len(shots.levels), len(OWN))) if own is None else own
    light = predicted(path, path.new_sampling([shots.pixels], is_rough), shots.levels, own)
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
        path, own, residuals, np.abs(flux) * scale, terms * scale[:, None], np.abs(flux[:, 0]), float(misfit)
    )


def refine(
    start: Fit,
    shots: Shots,
    unknowns: Sequence[Unknown],
    rounds: int,
    is_rough: bool = False,
    progress: Callable[[float], None] = lambda done: None,
) -> Fit:
    """Levenberg-Marquardt, with a weak pull of each unknown to where it started."""
    count, fit, damping = len(unknowns), start, 1e-4
    scales = np.array([unknown.scale for unknown in (*unknowns, *OWN * len(shots.levels))])
    offsets = np.concatenate([np.zeros(count), start.own.ravel()]) / scales
    for turn in range(rounds):
        progress(turn / rounds)
        curvature, gradient = _normal_equations(fit, shots, unknowns)
        # Errors of the model do not average away as noise does, so they weigh against the data.
        pull = (
            1
            + 30
            * fit.misfit**2
            * np.nansum(np.where(np.isfinite(shots.electrons), shots.electrons, 0))
            / fit.residuals.size
        )
        curvature, gradient = curvature * np.outer(scales, scales), gradient * scales + pull * offsets
        before = fit.cost + pull * offsets @ offsets
        while damping < 30:
            step = -np.linalg.solve(curvature + np.diag(pull + damping * np.diag(curvature)), gradient)
            step /= max(1, np.abs(step).max())
            changes = step * scales
            path = moved(fit.path, zip(unknowns, changes[:count], strict=True))
            trial = compare(path, shots, fit.own + changes[count:].reshape(fit.own.shape), is_rough)
            if (after := trial.cost + pull * np.square(offsets + step).sum()) < before:
                break
            damping = max(10 * damping, 1e-3)
        else:
            break
        fit, offsets, damping = trial, offsets + step, damping / 20
        if after > (0.9 if is_rough else 0.96) * before:
            break
    return fit


def registered(path: TwoPassPath, shots: Shots) -> Fit:
    """The path as it is, with each frame's pointing and depth fitted too."""
    return refine(compare(path, shots), shots, [], 4)


def centred(fit: Fit) -> Fit:
    """The same images, from a path on which the frames' mean pointing and depth are zero."""
    mean = fit.own.mean(axis=0)
    changes = [(Unknown("phase", 0, j, 0), -np.pi * place) for j, place in ((2, mean[0]), (3, mean[1]))]
    changes += [(Unknown("depth", plane, 1, 0), mean[2]) for plane in fit.path.planes]
    return replace(fit, path=moved(fit.path, changes), own=fit.own - mean)


def _normal_equations(fit: Fit, shots: Shots, unknowns: Sequence[Unknown]) -> tuple[Array, Array]:
    """Over the unknowns and then every frame's own, with flux and background projected out."""
    slopes, count = Slopes(fit.path, shots.pixels, unknowns), len(unknowns)
    size = count + fit.own.size
    curvature, gradient = np.zeros((size, size)), np.zeros(size)
    for frame, levels in enumerate(shots.levels):
        jacobian = slopes.of(levels, fit.own[frame]) * fit.weights[frame]
        nuisances = np.linalg.qr(fit.nuisances[frame].T)[0]
        jacobian -= jacobian @ nuisances @ nuisances.T
        places = np.concatenate([np.arange(count), count + len(OWN) * frame + np.arange(len(OWN))])
        curvature[np.ix_(places, places)] += jacobian @ jacobian.T
        gradient[places] += jacobian @ fit.residuals[frame]
    return curvature, gradient
