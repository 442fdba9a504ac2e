"""Smooths each channel of a scan as far as its noise calls for, by the evidence (marginal likelihood).

The channels share the lengths of the prior. Each has its own amplitude and its own scale of noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.scans.prior import SHORTEST_LENGTH, Prior, smooth_prior

_SIGNAL_TO_NOISE = np.geomspace(1e-2, 1e14, 97)
"""Those tried, as ratios of variance in a channel's best-known combination of features."""
_POOLED_FREEDOM = 4.0
"""What all channels say of the noise counts for this many places of one."""
_LONGEST_LENGTH, _MOST_FEATURES, _SEARCHED_CHANNELS = 6.0, 1200, 120


class Samples(NamedTuple):
    points: Array
    """(n, 3), from -1 to 1."""
    values: Array
    """(n, channels)."""
    variance: Array
    """Of the values, but for a factor that is found for each channel."""
    least_factor: float = 0.0


@dataclass(frozen=True, eq=False)
class Group:
    """Channels whose noise varies alike over the scan, and the covariance of their fitted features."""

    channels: Array
    middle: Array
    """(m,): the features' weighted mean, at which the error is that of the constant alone."""
    directions: Array
    """(m, m)."""
    spreads: Array
    """(m, channels): the variance along each direction."""
    constant: Array
    """(channels,): the variance of the constant."""

    def variance(self, features: Array) -> Array:
        return ((features - self.middle) @ self.directions) ** 2 @ self.spreads + self.constant


@dataclass(frozen=True, eq=False)
class Smoothed:
    prior: Prior
    groups: tuple[Group, ...]
    weights: Array
    """(m, channels), of the features."""
    constants: Array
    fitted: Array
    """(n, channels), like the next two."""
    noise: Array
    """The values' variance."""
    freedom: Array
    """The share of each value's noise that stays in its residual."""
    factor: float
    """The channels' common scale of noise."""


class _Spectrum:
    """One group's weighted regression, in the basis that serves every amplitude at once."""

    def __init__(self, features: Array, samples: Samples, channels: Array) -> None:
        variance, values = samples.variance[:, channels], samples.values[:, channels]
        shape = (variance / variance.mean(axis=0)).mean(axis=1)
        self.channels, self.shape, self.scales = channels, shape, (variance / shape[:, None]).mean(axis=0)
        self.middle, self.means = (np.average(x, axis=0, weights=1 / shape) for x in (features, values))
        design = (features - self.middle) / np.sqrt(shape)[:, None]
        whitened = (values - self.means) / np.sqrt(np.outer(shape, self.scales))
        strength, self.directions = np.linalg.eigh(design.T @ design)
        self.is_seen = strength > 1e-14 * strength[-1]
        self.strength = strength * self.is_seen
        self.modes = design @ (self.directions[:, self.is_seen] / np.sqrt(strength[self.is_seen]))
        self.projections = self.modes.T @ whitened
        self.amplitudes = _SIGNAL_TO_NOISE / strength[-1]
        gains = 1 + np.outer(self.amplitudes, strength[self.is_seen])
        rest = ((whitened - self.modes @ self.projections) ** 2).sum(axis=0)
        self.squares = rest + (1 / gains) @ self.projections**2
        self.volume = np.log(gains).sum(axis=1, keepdims=True) + np.zeros(len(channels))


def smooth(samples: Samples, lengths: Array, most_groups: int = 256) -> Smoothed:
    """The posterior for these lengths (3,)."""
    prior = _prior(samples, lengths)
    features, (count, channels) = prior.features(samples.points), samples.values.shape
    size = features.shape[1]
    affordable = int(min(4e6 / size**2, 2e10 / (count * size**2), 3e7 / (count * size), most_groups))
    spectra = [
        _Spectrum(features, samples, group) for group in _grouped(samples.variance, max(affordable, 1))
    ]
    factor = _common_factor(spectra, samples)[0]
    weights, constants = np.empty((size, channels)), np.empty(channels)
    noise, freedom, groups = np.empty((count, channels)), np.empty((count, channels)), []
    for part in spectra:
        costs, factors = _costs(part.squares, part.volume, factor, samples)
        # Of the amplitudes that the data allow, the largest claims the least.
        chosen = len(costs) - 1 - (costs <= costs.min(axis=0) + 1)[::-1].argmax(axis=0)
        amplitudes, seen = part.amplitudes[chosen], part.strength[part.is_seen, None]
        levels = factors.max(axis=0, where=(costs <= costs.min(axis=0) + 1), initial=0) * part.scales
        shrunk = amplitudes / (1 + part.strength[:, None] * amplitudes)
        along = shrunk[part.is_seen] * np.sqrt(seen * part.scales) * part.projections
        weights[:, part.channels] = part.directions[:, part.is_seen] @ along
        constants[part.channels] = part.means - part.middle @ weights[:, part.channels]
        total = (1 / part.shape).sum()
        leverage = part.modes**2 @ (seen * shrunk[part.is_seen]) + 1 / (part.shape[:, None] * total)
        noise[:, part.channels], freedom[:, part.channels] = np.outer(part.shape, levels), 1 - leverage
        groups.append(Group(part.channels, part.middle, part.directions, shrunk * levels, levels / total))
    fitted = features @ weights + constants
    return Smoothed(prior, tuple(groups), weights, constants, fitted, noise, freedom.clip(1e-12), factor)


def best_lengths(samples: Samples, start: Array | None = None) -> Array:
    """The lengths (3,) with the most evidence: one for all axes first, unless there is a `start`."""
    axes, channels = np.ptp(samples.points, axis=0) > 0, samples.values.shape[1]
    # A sample of the channels will do, if it favours those that vary most.
    order = np.argsort(-samples.values.var(axis=0) / samples.variance.mean(axis=0))
    picked = order[np.unique((np.linspace(0, 1, _SEARCHED_CHANNELS) ** 2 * (channels - 1)).astype(int))]
    few = samples._replace(values=samples.values[:, picked], variance=samples.variance[:, picked])
    groups, known = _grouped(few.variance, (16, 6, 3)[axes.sum() - 1]), dict[bytes, float]()

    steps = 2 / np.array([max(len(np.unique(column)) - 1, 1) for column in samples.points.T])

    def cost(lengths: Array) -> float:
        key = np.log(lengths).round(6).tobytes()
        if key not in known:
            features = _prior(few, lengths).features(few.points)
            known[key] = _common_factor([_Spectrum(features, few, group) for group in groups], few)[1]
            # A few places are no reason to suppose detail that is finer than the scan's steps.
            known[key] += 8 * ((steps / lengths) ** 2).sum()
        return known[key]

    best = np.where(axes, 3.0, np.inf) if start is None else start
    trial = best / 1.6
    while start is None and trial.min() > max(SHORTEST_LENGTH, best.min() / 5, 1 / _per_axis(samples)):
        best, trial = min(best, trial, key=cost), trial / 1.6
    for step in (1.5, 1.15) if start is not None else (1.5,):
        for axis in np.flatnonzero(axes):
            for change in (step, 1 / step):
                trial = best * np.where(np.arange(3) == axis, change, 1)
                while SHORTEST_LENGTH <= trial[axis] <= _LONGEST_LENGTH and cost(trial) < cost(best) - 0.1:
                    best, trial = trial, trial * np.where(np.arange(3) == axis, change, 1)
    return best


def _per_axis(samples: Samples) -> float:
    return float(len(samples.points) ** (1 / (np.ptp(samples.points, axis=0) > 0).sum()))


def _prior(samples: Samples, lengths: Array) -> Prior:
    count = len(samples.points)
    power = (samples.values.var(axis=0) * (1 / samples.variance).sum(axis=0)).max()
    # A feature this faint cannot rise above the least noise that the scan may have.
    faintest = max(1e-4 * samples.least_factor / max(power, samples.least_factor, 1e-300), 1e-14)
    return smooth_prior(lengths, faintest, int(min(_MOST_FEATURES, 3 * count + 30, 2e7 / count)))


def _grouped(variance: Array, most: int) -> list[Array]:
    """Each channel joins the nearest of `most` that differ as much as can be."""
    count = variance.shape[1]
    if count <= most:
        return list(np.arange(count)[:, None])
    shapes = np.log(variance[:: len(variance) // 500 + 1])
    shapes -= shapes.mean(axis=0)
    nearest, distance = np.zeros(count, dtype=int), (shapes**2).sum(axis=0)
    for group in range(1, most):
        to_new = ((shapes - shapes[:, [distance.argmax()]]) ** 2).sum(axis=0)
        nearest[to_new < distance], distance = group, np.minimum(distance, to_new)
    return [np.flatnonzero(nearest == group) for group in np.unique(nearest)]


def _costs(squares: Array, volume: Array, common: float, samples: Samples) -> tuple[Array, Array]:
    """-2 ln(evidence) and the scale of noise, for each amplitude and channel."""
    freedom, pooled = len(samples.points) - 1 + _POOLED_FREEDOM, squares + _POOLED_FREEDOM * common
    factors = np.maximum(pooled / freedom, samples.least_factor)
    return volume + pooled / factors + freedom * np.log(factors) - _POOLED_FREEDOM * np.log(common), factors


def _common_factor(spectra: list[_Spectrum], samples: Samples) -> tuple[float, float]:
    """The channels' common scale of noise, and -2 ln(evidence)."""
    squares, volume = (np.hstack([getattr(part, name) for part in spectra]) for name in ("squares", "volume"))
    varies = np.flatnonzero(
        np.ptp(samples.values, axis=0)[np.hstack([part.channels for part in spectra])] > 0
    )
    if not len(varies):
        return max(samples.least_factor, 1e-12), 0.0
    varies = varies[:: len(varies) // 300 + 1]
    squares, volume = squares[:, varies], volume[:, varies]

    def costs(factors: Array) -> Array:
        sums = np.array([_costs(squares, volume, factor, samples)[0].min(axis=0).sum() for factor in factors])
        # A few places are no reason to suppose far more than shot noise.
        return sums + 3 * np.log(factors.clip(1))

    largest = max(squares.max() / len(samples.points), 2 * samples.least_factor)
    coarse = np.geomspace(max(1e-16 * largest, samples.least_factor), largest, 17)
    rough = costs(coarse)
    first, last = np.flatnonzero(rough <= rough.min() + 1)[[0, -1]]
    fine = np.geomspace(coarse[max(first - 1, 0)], coarse[min(last + 1, 16)], 17)
    exact = costs(fine)
    # A few places cannot tell noise from detail. As much is called noise as they allow, up to shot noise.
    is_allowed = (exact <= exact.min() + 1) & (fine <= max(fine[exact.argmin()], 1))
    return float(fine[is_allowed].max()), float(exact.min())
