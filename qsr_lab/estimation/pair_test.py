"""One source or two? A score test on the light's second moments.

A pair's direction does not exist under the null hypothesis, so the statistic is the largest z over all
directions, with the null law of that maximum (Davies, Biometrika 64, 247, 1977).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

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
        return self._tail(float(self._statistic(self.scores))) if len(self.directions) else 1.0

    def power(self, alpha: float = 0.05) -> float:
        """For values without noise: the probability that a run's p-value is below `alpha`."""
        if not len(self.directions):
            return 0.0
        low, high = 0.0, 40.0
        for _ in range(14):
            middle = (low + high) / 2
            low, high = (middle, high) if self._tail(middle) > alpha else (low, middle)
        variances, axes = np.linalg.eigh(self.covariance)
        scores = self.scores + self._normal * np.sqrt(variances.clip(0)) @ axes.T
        return float((self._statistic(scores) > high).mean())

    def _statistic(self, scores: Array) -> Array:
        """Wilson and Hilferty's cube root makes each z normal. Only its upper tail counts."""
        z, skew = scores @ self.directions.T, np.maximum(self.skewness, 1e-6)
        best = z.argmax(axis=-1)
        z, skew = z.max(axis=-1), skew[best]
        return 6 / skew * (np.cbrt(1 + skew * z / 2) - 1) + skew / 6

    def _tail(self, statistic: float) -> float:
        """Exact along each ray from the origin, and averaged over rays."""
        reach = self._reach
        beyond = chdtrc(len(self.scores), (statistic / reach) ** 2)
        return float(
            np.where(reach > 0, beyond if statistic > 0 else 1, 0 if statistic > 0 else 1 - beyond).mean()
        )

    @cached_property
    def _normal(self) -> Array:
        draws = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(self.scores)))
        return np.vstack([draws, -draws])

    @cached_property
    def _reach(self) -> Array:
        """The largest z at a unit distance along each ray."""
        return (self._normal @ self.directions.T).max(axis=1) / np.linalg.norm(self._normal, axis=1)


def pair_test(
    measurement: Measurement,
    values: Array,
    frames: int = 1,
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
