"""How the light's centre moved over many frames, from each frame's noisy fit, and the fit of their sum."""

import math
from collections import defaultdict

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.caveats import add_error
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.fits import FIT
from qsr_lab.estimation.measurement import Measurement
from qsr_lab.estimation.response import Blur, Response
from qsr_lab.estimation.second_moments import blurred_terms
from qsr_lab.estimation.systematic import AXIS_WEIGHTS
from qsr_lab.readout.fixed_pattern import summed_fit
from qsr_lab.readout.flicker import Flicker
from qsr_lab.readout.readout import Readout

_CELL = np.array([0.02, 0.02, 0.08])
"""Places this close are described well enough by their mean and covariance."""
_SLIGHT_MOTION = 2e-4
"""A variance of place so small that its effect can simply be taken off the counts."""
_FLICKER_LEFT = 0.03
"""The share of flicker's effect on l² that a response, being only a parabola in the depth, may miss."""
_NOISE_KNOWN_TO = 0.1
"""The relative error of a fit's σ²."""
_USUAL_JITTER = np.array([0.0035, 0.0035, 0.0]) ** 2
"""The variance that pointing may have from frame to frame, unseen, among frames that are fitted together."""
_HIDDEN_WANDER = 0.3
"""The variance within a part, over half the squared step between parts: 1/6 for a drift, 1/2 for a walk."""


class Motion:
    """Takes constant memory. Frames count by their flux, as they do in a sum of counts."""

    def __init__(self, jitter: Array | float = 0.0) -> None:
        """`jitter` (3,) is the centroid's variance from frame to frame, if a reference run has shown it."""
        self._jitter = np.maximum(_USUAL_JITTER, jitter)
        self._moments: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros((4, 4)))
        self._flux = self._flux_squared = 0.0
        self._noise, self._hidden, self._summed_flux = np.zeros(3), np.zeros(3), 0.0
        self._flicker: Flicker | None = None

    def add_fits(self, fits: Array, estimator: Estimator, lengths: Array | int = 1) -> None:
        """Takes from consecutive `FIT`s, each of `lengths` frames, what this estimator follows."""
        places, sigmas = (
            np.where(followed_axes(estimator), fits[name], 0) for name in ("light", "sigma_light")
        )
        # The Fisher matrix of a frame with almost no light says little.
        good = (sigmas < 0.2).all(axis=1) & np.isfinite(fits["flux"])
        self.add(places[good], sigmas[good], fits["flux"][good])
        summed = (fits["flux"] * (1 - 1 / lengths))[good]
        if len(summed) > 1:
            steps = np.diff(places[good], axis=0) ** 2 / 2 - sigmas[good][1:] ** 2
            self._hidden += _HIDDEN_WANDER * summed[1:] @ steps
        self._summed_flux += summed.sum()
        if estimator.fits_depth:
            self._flicker = self._flicker or Flicker(estimator.depth_rms)
            self._flicker.add(*(fits[name][good] for name in ("depth", "sigma_depth", "flux")))

    def add(self, places: Array, sigmas: Array, flux: Array) -> None:
        cells, which = np.unique(np.rint(places / _CELL).astype(int), axis=0, return_inverse=True)
        terms = np.column_stack([np.ones(len(places)), places])
        for index, cell in enumerate(cells.tolist()):
            inside = which == index
            moments = (terms[inside].T * flux[inside]) @ terms[inside]
            # Noise in the fits is not motion.
            moments[1:, 1:] -= np.diag(flux[inside] @ sigmas[inside] ** 2)
            self._moments[tuple(cell)] += moments
        self._flux += flux.sum()
        self._flux_squared += flux @ flux
        self._noise += flux @ sigmas**2

    @property
    def frames(self) -> float:
        """As many equally bright frames would say as much."""
        return self._flux**2 / self._flux_squared if self._flux else 0.0

    @property
    def variance(self) -> Array:
        """Of the true places about their mean. By chance it may be negative."""
        total = sum(self._moments.values(), np.zeros((4, 4))) / self._flux
        return np.diag(total)[1:] - total[0, 1:] ** 2 + self._noise / self._flux / self.frames

    @property
    def variance_error(self) -> Array:
        noise = self._noise / self._flux
        return (
            np.sqrt((4 * noise * np.maximum(self.variance, 0) + 2 * noise**2) * max(self.frames - 1, 0))
            / self.frames
        )

    def systematic(self, estimator: Estimator) -> Array:
        """The error in l² that does not average away: of the noise taken off, and of unseen motion."""
        jitter = self._jitter * followed_axes(estimator) * self._summed_flux
        parts = [_NOISE_KNOWN_TO * self._noise * (1 - 1 / self.frames), jitter, np.maximum(self._hidden, 0)]
        scale = np.array(estimator.systematic.quadratic if estimator.systematic else 0.0)
        return np.hypot(
            np.linalg.norm(parts, axis=0) / self._flux, scale * (np.abs(self.variance) @ AXIS_WEIGHTS)
        )

    def error(self, estimator: Estimator) -> Array:
        """All that the motion adds to the standard uncertainty of l²."""
        return np.hypot(self.variance_error, self.systematic(estimator))

    @property
    def depth_variance(self) -> tuple[float, float]:
        """With its standard uncertainty."""
        return self._flicker.variance(self._flux) if self._flicker else (0.0, 0.0)

    def blur(self) -> Blur:
        """Seven points for each cell, which have its mean and covariance."""
        moments = np.array(list(self._moments.values()))
        flux = moments[:, 0, 0]
        means = moments[:, 0, 1:] / flux[:, None]
        covariances = moments[:, 1:, 1:] / flux[:, None, None] - means[:, :, None] * means[:, None]
        # The fitted mean has taken up one frame's share of the noise.
        variances, axes = np.linalg.eigh(covariances + np.diag(self._noise / self._flux / self.frames))
        arms = axes.transpose(0, 2, 1) * np.sqrt(3 * np.abs(variances))[:, :, None]
        points = means[:, None] + np.concatenate([np.zeros((len(flux), 1, 3)), arms, -arms], axis=1)
        outer = np.tile(np.sign(variances) / 6, 2)
        weights = np.column_stack([1 - outer.sum(axis=1), outer]) * flux[:, None] / self._flux
        shifts = points.reshape(-1, 3) - flux @ means / self._flux
        depth_variance, sigma = self.depth_variance
        return Blur(
            shifts, weights.ravel(), depth_variance, math.hypot(sigma, _FLICKER_LEFT * depth_variance)
        )


def followed_axes(measurement: Measurement) -> Array:
    return (measurement.scene.centroid_limits > 0) & ~measurement.blind_axes


def follows_motion(estimator: Estimator) -> bool:
    return bool(followed_axes(estimator).any() or estimator.fits_depth)


def moving_fit(readout: Readout, total: Array, frames: int, motion: Motion) -> Array:
    """As `Readout.fit`, for a sum of frames during which the light moved."""
    (fit, readouts), estimator = summed_fit(readout, total, frames), readout.estimator
    still = fit.view(FIT)[0]
    if not (motion.frames and frames > 1 and np.isfinite(still["flux"])):
        return fit
    values, blur = total[: len(estimator.pixels)], motion.blur()
    if np.abs(motion.variance) @ AXIS_WEIGHTS < _SLIGHT_MOTION:
        # The difference between two blurs is a blur whose weights sum to 0.
        change = Blur(np.vstack([blur.shifts, np.zeros(3)]), np.append(blur.weights, -1), blur.depth_variance)
        scene = (still["best_l"], still["best_centroid"], still["best_ratio"])
        values = values - still["flux"] * blurred_pair(estimator.response, *scene, change)
    else:
        estimator = estimator.blurred(blur)
    fits = estimator.fit_one(values, readouts).view(FIT)
    if estimator.scene.count == 2:
        add_error(fits, motion.variance_error, is_noise=True)
        add_error(fits, motion.systematic(estimator))
        if estimator.fits_depth and np.isfinite(fits["flux"][0]):
            effect = _flicker_effect(estimator, values, readouts, fits[0])
            add_error(fits, effect * motion.depth_variance[1], is_noise=True)
            add_error(fits, effect * _FLICKER_LEFT * abs(blur.depth_variance))
    fits["sigma_centroid"] = np.hypot(
        fits["sigma_centroid"], np.sqrt(np.maximum(motion.variance, 0) / motion.frames)
    )
    return fits.view(float)


def _flicker_effect(estimator: Estimator, values: Array, readouts: float, fit: np.void) -> Array:
    """How much l² moves for a unit of the depth's variance that is not allowed for."""
    more = Blur(np.zeros((1, 3)), np.zeros(1), estimator.depth_rms**2)
    added = blurred_pair(estimator.response, fit["best_l"], fit["best_centroid"], fit["best_ratio"], more)
    moved = estimator.fit_one(values + fit["flux"] * added, readouts).view(FIT)[0]
    return np.nan_to_num(np.abs(moved["best_l"] ** 2 - fit["best_l"] ** 2)) / more.depth_variance


def blurred_pair(response: Response, l: Array, centroid: Array, ratio: float, blur: Blur) -> Array:
    """`Response.pair`, summed over a blur."""
    plus, minus = (blurred_terms(response, centroid + side * l, blur) for side in (1, -1))
    return response.coefficients @ (plus + ratio * minus) / (1 + ratio)
