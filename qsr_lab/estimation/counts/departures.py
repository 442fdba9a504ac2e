"""Score tests (Rao, 1948) of what a fit took as given: the brightness ratio, the axes and the background.

Each asks how much of one more pattern the residuals hold, beyond what the fitted parameters could take up.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.counts.model import RATIO, L, Model, imbalance, orthogonal, whitened
from qsr_lab.estimation.counts.rows import Rows, half_deviance
from qsr_lab.estimation.response import measured_axes

_CLEAR_RISE = 8.0
"""In log-likelihood: 4σ."""
_RATIO_STEPS, _SMALL_L = (0.03, -0.03), 0.02
_ROW_BIAS = 0.1
"""In one row's σ: how far a dim row's score may be off in the mean."""


class Departure(NamedTuple):
    """Each is (n,)."""

    size: Array
    sigma: Array
    """Infinite where the channels cannot show it."""
    is_clear: Array
    """Whether this row alone shows it, and it accounts for most of the row's misfit."""

    def pooled(self, shared: float) -> float:
        """The rows' weighted mean if that is clearly not 0, or 0. A share of their variance is `shared`."""
        weights = self.sigma**-2.0
        if not weights.any():
            return 0.0
        mean = float(weights @ self.size / weights.sum())
        variance = (
            weights.sum() + (shared + _ROW_BIAS**2) * np.sqrt(weights).sum() ** 2
        ) / weights.sum() ** 2
        return mean if mean**2 > 2 * _CLEAR_RISE * variance else 0.0


class Residuals:
    """Of rows about their best states. The response's error there must be in the rows."""

    def __init__(self, model: Model, rows: Rows, best: Array) -> None:
        self._model, self._rows, self._best, self._light = model, rows, best, model.light(best)
        self._flux, _, self._means = rows.levels(self._light)
        self._slopes = self._whitened(model.slopes(best))

    def imbalance(self) -> Departure:
        """By how much the source at +l is brighter than stated. For an equal pair that is (1 - ρ) / 2√ρ."""
        one, other = (
            self._model.with_ratio(self._best, self._best[:, RATIO] + step) for step in _RATIO_STEPS
        )
        change = self._model.light(one) - self._model.light(other)
        # A midpoint that is held in the wrong place makes the light lopsided too.
        held = 3 + np.flatnonzero(measured_axes(self._model.response) & ~self._model.fits_centroid)
        slopes = np.hstack([self._slopes, self._whitened(self._model.slopes(self._best, held))])
        return self._test(self._flux * change / (imbalance(one) - imbalance(other)), slopes)

    def background(self) -> Departure:
        """By how many photons a channel's background exceeds the stated one."""
        return self._test(np.ones(self._light.shape), self._slopes)

    def is_off_axis(self) -> Array:
        """Whether the pair is clearly separated along an axis that is held at zero."""
        model, best, found = self._model, self._best, np.zeros(len(self._best), dtype=bool)
        held = np.flatnonzero(measured_axes(model.response) & ~model.fits_l & (model.count == 2))
        # A small step shows as a turn of the pair, and a large one as its width across the stated axes.
        for axis, step in product(held, (_SMALL_L, -_SMALL_L, 0.3, -0.3)):
            change = model.light(model.with_l(best, best[:, L] + step * np.eye(3)[axis])) - self._light
            departure = self._test(self._flux * change, self._slopes)
            found |= departure.is_clear & (departure.size > 0)
        return found

    def _whitened(self, changes: Array) -> Array:
        return whitened(changes, self._light, self._means, self._rows.fits_background)

    def _test(self, change: Array, slopes: Array) -> Departure:
        """`slopes` are whitened, and span what may have another cause."""
        counts, means, noise = self._rows.counts, self._means, np.sqrt(self._means)
        pattern = orthogonal(self._whitened(change[:, None]), slopes)[:, 0]
        information, residuals = (pattern**2).sum(axis=1), (counts - means) / noise
        is_seen = information > 1e-8 * (change**2 / means).sum(axis=1) + 1e-12
        information = np.where(is_seen, information, np.inf)
        size = (pattern * residuals).sum(axis=1) / information
        # The score's own square overstates a few photons in a dark channel.
        cost = half_deviance(counts, means)
        rise = cost - half_deviance(counts, np.maximum(means + size[:, None] * pattern * noise, 0.1 * means))
        excess = cost - self._model.channels / 2 - 2 * np.sqrt(self._model.channels)
        scale = self._model.excess
        sigma = np.where(is_seen, np.sqrt(scale / information), np.inf)
        return Departure(size, sigma, (rise > _CLEAR_RISE * scale) & (rise > excess / 2))
