"""How the light's centre moved over many frames, from each frame's noisy fit, and the fit of their sum."""

from collections import defaultdict

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.caveats import add_error
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.fits import FIT
from qsr_lab.estimation.response import Blur, Response, depth_powers
from qsr_lab.estimation.systematic import AXIS_WEIGHTS
from qsr_lab.optics.series import basis
from qsr_lab.readout.flicker import Flicker
from qsr_lab.readout.readout import Readout

_CELL = np.array([0.02, 0.02, 0.08])
"""Places this close are described well enough by their mean and covariance."""
_SLIGHT_MOTION = 2e-4
"""A variance of place so small that its effect can simply be taken off the counts."""
_FLICKER_LEFT = 0.03
"""The share of flicker's effect on l² that a response, being only a parabola in the depth, may miss."""


class Motion:
    """Takes constant memory. Frames count by their flux, as they do in a sum of counts."""

    def __init__(self) -> None:
        self._moments: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros((4, 4)))
        self._flux = self._flux_squared = 0.0
        self._noise, self.flicker = np.zeros(3), Flicker()

    def add_fits(self, fits: Array, estimator: Estimator) -> None:
        """Takes from an array of `FIT` what this estimator follows."""
        places, sigmas = (np.where(_followed(estimator), fits[name], 0) for name in ("light", "sigma_light"))
        # The Fisher matrix of a frame with almost no light says little.
        good = (sigmas < 0.2).all(axis=1) & np.isfinite(fits["flux"])
        self.add(places[good], sigmas[good], fits["flux"][good])
        if estimator.fits_depth:
            depth, sigma, flux = (fits[name][good] for name in ("depth", "sigma_depth", "flux"))
            self.flicker.add(depth, sigma, flux, estimator.depth_rms)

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
            np.sqrt((4 * noise * np.maximum(self.variance, 0) + 2 * noise**2) * (self.frames - 1))
            / self.frames
        )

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
        return Blur(shifts, weights.ravel(), self.flicker.variance()[0])


def _followed(estimator: Estimator) -> Array:
    return (estimator.scene.centroid_limits > 0) & ~estimator.blind_axes


def follows_motion(estimator: Estimator) -> bool:
    return bool(_followed(estimator).any() or estimator.fits_depth)


def moving_fit(readout: Readout, total: Array, frames: int, motion: Motion) -> Array:
    """As `Readout.fit`, for a sum of frames during which the light moved."""
    fit, estimator = readout.fit(total, frames), readout.estimator
    still = fit.view(FIT)[0]
    if not (motion.frames > 1 and np.isfinite(still["flux"])):
        return fit
    values, blur = total[: len(estimator.pixels)], motion.blur()
    size = np.abs(motion.variance) @ AXIS_WEIGHTS
    if size < _SLIGHT_MOTION:
        # The difference between two blurs is a blur whose weights sum to 0.
        change = Blur(np.vstack([blur.shifts, np.zeros(3)]), np.append(blur.weights, -1), blur.depth_variance)
        scene = (still["best_l"], still["best_centroid"], still["best_ratio"])
        values = values - still["flux"] * blurred_pair(estimator.response, *scene, change)
    else:
        estimator = estimator.blurred(blur)
    fits = estimator.fit_one(values, frames).view(FIT)
    if estimator.scene.count == 2:
        add_error(fits, motion.variance_error, is_noise=True)
        if estimator.systematic:
            add_error(fits, np.multiply(estimator.systematic.quadratic, size))
        if estimator.fits_depth and np.isfinite(fits["flux"][0]):
            effect = _flicker_effect(estimator, values, frames, fits[0])
            add_error(fits, effect * motion.flicker.variance()[1], is_noise=True)
            add_error(fits, effect * _FLICKER_LEFT * abs(blur.depth_variance))
    fits["sigma_centroid"] = np.hypot(
        fits["sigma_centroid"], np.sqrt(np.maximum(motion.variance, 0) / motion.frames)
    )
    return fits.view(float)


def _flicker_effect(estimator: Estimator, values: Array, frames: int, fit: np.void) -> Array:
    """How much l² moves for a unit of the depth's variance that is not allowed for."""
    more = Blur(np.zeros((1, 3)), np.zeros(1), estimator.depth_rms**2)
    added = blurred_pair(estimator.response, fit["best_l"], fit["best_centroid"], fit["best_ratio"], more)
    moved = estimator.fit_one(values + fit["flux"] * added, frames).view(FIT)[0]
    return np.nan_to_num(np.abs(moved["best_l"] ** 2 - fit["best_l"] ** 2)) / more.depth_variance


def blurred_pair(response: Response, l: Array, centroid: Array, ratio: float, blur: Blur) -> Array:
    """`Response.pair`, summed over a blur."""
    powers, terms = depth_powers(response), 0
    for side, share in ((1, 1 / (1 + ratio)), (-1, ratio / (1 + ratio))):
        points = (
            centroid + side * l + np.vstack([np.zeros(3), blur.shifts]) - response.center
        ) / response.reach
        at_points = basis(points, response.exponents)
        terms += share * (
            blur.weights @ at_points[1:] * (powers == 0) + at_points[0] * blur.depth_variance * (powers == 2)
        )
    return response.coefficients @ terms
