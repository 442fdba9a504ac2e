"""One source or two? A score test on the light's second moments.

A pair's direction does not exist under the null hypothesis, so the statistic is the largest z over all
directions, with the null law of that maximum (Davies, Biometrika 64, 247, 1977).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import chdtrc, kl_div

from qsr_lab.arrays import Array
from qsr_lab.estimation.measurement import Measurement
from qsr_lab.estimation.response import NO_BLUR, Blur
from qsr_lab.estimation.second_moments import FIRST_AXIS, SECOND_AXIS, fit_moments, moments_of

_LATTICE = np.indices((7, 7, 7)).reshape(3, -1).T[7**3 // 2 + 1 :] - 3
"""Directions, each without its opposite."""
_DRAWS = 2048


@dataclass(frozen=True, eq=False)
class PairTest:
    """For one source, `scores` are independent standard normal numbers. Each direction's z combines them."""

    scores: Array
    """(k,)."""
    directions: Array
    """(n, k), of unit length."""
    skewness: Array
    """(n,): of each direction's z, which matters at a few photons."""
    covariance: Array
    """(k, k): of the scores, if the values' expectations are the values themselves."""

    @property
    def p_value(self) -> float:
        """The probability that one source would look at least this much like a pair."""
        if not len(self.directions):
            return 1.0
        return tail_of_largest(self.directions, float(self._statistic(self.scores)))

    def power(self, alpha: float = 0.05) -> float:
        """For values without noise: the probability that a run's p-value is below `alpha`."""
        if not len(self.directions):
            return 0.0
        largest, dimensions = _largest_on_rays(self.directions), len(self.scores)
        threshold = brentq(lambda z: _tail(largest, dimensions, z) - alpha, -40, 40, xtol=1e-3)
        variances, axes = np.linalg.eigh(self.covariance)
        scores = self.scores + _normal_draws(dimensions) * np.sqrt(variances.clip(0)) @ axes.T
        return float((self._statistic(scores) > threshold).mean())

    def _statistic(self, scores: Array) -> Array:
        """Each z is taken as a Poisson count of its skewness, whose signed root deviance is near normal."""
        z, mean = scores @ self.directions.T, np.maximum(self.skewness, 1e-4) ** -2
        counts = np.maximum(mean + z * np.sqrt(mean), 0)
        root = np.sqrt(2 * np.maximum(kl_div(counts, mean), 0))
        return np.where(z > 0, root, np.minimum(-root, z)).max(axis=-1)


def tail_of_largest(directions: Array, statistic: float) -> float:
    """The probability that a standard normal vector exceeds `statistic` along any of `directions` (n, k)."""
    return _tail(_largest_on_rays(directions), directions.shape[1], statistic)


def _tail(largest: Array, dimensions: int, statistic: float) -> float:
    """Exact along each ray from the origin, and averaged over the rays."""
    beyond = chdtrc(dimensions, (statistic / largest) ** 2)
    return float((beyond * (largest > 0) if statistic > 0 else 1 - beyond * (largest < 0)).mean())


def _largest_on_rays(directions: Array) -> Array:
    rays = _normal_draws(directions.shape[1])
    return (rays @ directions.T).max(axis=1) / np.linalg.norm(rays, axis=1)


@cache
def _normal_draws(dimensions: int) -> Array:
    draws = np.random.default_rng(0).standard_normal((_DRAWS // 2, dimensions))
    return np.vstack([draws, -draws])


def pair_test(
    measurement: Measurement,
    values: Array,
    frames: float = 1,
    place: Array | None = None,
    blur: Blur = NO_BLUR,
    error: ArrayLike = 0,
) -> PairTest:
    """Test one source against a pair of any brightness ratio, on the axes that the scene allows.

    Args:
        measurement: Of a pair. Its systematic error at l = 0 is included.
        values: (values,), in photoelectrons, summed over `frames` frames.
        frames: How many read-outs' noise they hold.
        place: (3,), near the light's centre. By default the middle of the scene.
        blur: How the light moved during those frames.
        error: (3,), a further standard uncertainty in l².
    """
    fit, is_free = fit_moments(measurement, values, frames, place, blur), measurement.scene.l_limits > 0
    error = np.hypot(error, measurement.systematic.floor if measurement.systematic else np.zeros(3))
    precision = np.linalg.norm(fit.slopes, axis=0)
    is_seen = precision > 1e-9 * precision.max()
    precision = np.where(is_seen, precision, np.inf)
    slopes = fit.slopes / precision
    # In units of each moment's noise. Calibration states the error of the first three, and the rest follow.
    relative = np.where(is_seen[:3], error, 0) * np.where(is_seen, precision, 0)[:3]
    systematic = np.diag(relative[FIRST_AXIS] * relative[SECOND_AXIS])
    information = slopes.T @ slopes
    discount = np.linalg.inv(np.eye(6) + information @ systematic)
    strengths, axes = np.linalg.eigh(discount @ information)
    is_kept = strengths > 1e-10 * strengths[-1]
    strengths, axes = np.sqrt(strengths[is_kept]), axes[:, is_kept]
    weights = slopes @ discount.T @ axes / strengths

    is_free &= is_seen[:3]
    lattice = _LATTICE[~_LATTICE[:, ~is_free].any(axis=1)]
    spread = np.sqrt(np.hypot(1, relative) / precision[:3])
    directions = moments_of(lattice * spread) * np.where(is_seen, precision, 0) @ axes * strengths
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    along = weights @ directions.T
    return PairTest(
        fit.residuals @ weights,
        directions,
        fit.skewness @ (along * along * along),
        np.eye(len(strengths)) + weights.T * (fit.variance_ratio - 1) @ weights,
    )
