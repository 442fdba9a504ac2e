"""Compares the scatter of counts from row to row with their shot noise and read noise. It needs no response.

Values that are g times the photons scatter g times too much, in variance, in every channel alike. Sources
that move or flicker add scatter too, but to some channels far more than to others. So only a factor that
several independent comparisons share is reported.
"""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtr, chdtrc

from qsr_lab.arrays import Array
from qsr_lab.errors import QsrWarning

_LEAST, _MOST = 0.6, 1.5
"""Of the variance over that expected. Real detectors often have 1.2."""
_FALSE_ALARMS, _NOISELESS = 1e-5, 1e-9
_GROUPS, _AGREEING, _ALIKE = 4, 3, 2.5
"""Channels are compared in so many groups by brightness, of which so many must agree within this factor."""
_LEAST_FREEDOM, _LEAST_PHOTONS = 6.0, 5.0
_MOST_NUMBERS, _MOST_ROWS = 500_000, 10_000


class _Comparison(NamedTuple):
    ratio: float
    """Of the variance to that expected."""
    freedom: float


class _Group(NamedTuple):
    """Channels of about equal brightness."""

    channels: Array
    changes: Array
    """(channels, pairs of rows): each against the sum of all brighter ones, which is blind to the flux."""
    relative: _Comparison
    plain: _Comparison
    """Of the counts' own changes."""


def scatter_factor(counts: Array, read_variance: ArrayLike = 0) -> float | None:
    """The variance of `counts` over the noise model's if they clearly disagree, or None.

    Args:
        counts: (rows, channels), in photons with their background, in the order in which they were taken.
        read_variance: (channels,) or one number, in photons².
    """
    if len(counts) < 2 or counts.shape[1] < 2:
        return None
    earlier = np.arange(0, len(counts) - 1, _stride(counts))
    pairs = np.array([counts[earlier], counts[earlier + 1]], dtype=float)
    noise = np.broadcast_to(read_variance, counts.shape[1])
    groups = list(_groups(pairs, noise))
    return _too_little(groups) or _too_much(groups, pairs, noise)


def _stride(counts: Array) -> int:
    """Between the rows of a sample that is large enough to judge by."""
    return max(counts.size // _MOST_NUMBERS, len(counts) // _MOST_ROWS) + 1


def _too_little(groups: list[_Group]) -> float | None:
    """Motion and flicker only add to the scatter, so this needs no further proof."""
    groups = [group for group in groups if group.relative.freedom >= _LEAST_FREEDOM / 3]
    low = [group for group in groups if group.relative.ratio < _LEAST]
    if not low or len(low) < min(_AGREEING, len(groups)):
        return None
    factor, freedom = _pooled(low)
    return (
        factor if factor > _NOISELESS and chdtr(freedom, freedom * factor / _LEAST) < _FALSE_ALARMS else None
    )


def _too_much(groups: list[_Group], pairs: Array, noise: Array) -> float | None:
    groups = [group for group in groups if group.relative.freedom >= _LEAST_FREEDOM]
    least, freedom = min((group.relative for group in groups), default=_Comparison(0, 0))
    if least < _MOST:
        return None
    tolerance = min(_ALIKE, _MOST * math.exp(6 / math.sqrt(freedom)))
    alike = [group for group in groups if group.relative.ratio < tolerance * least]
    factor, freedom = _pooled(alike)
    # Where read noise rules, a wrong gain shows as its square.
    agreeing = [group for group in groups if group.relative.ratio < tolerance * least ** (1 + noise.any())]
    steps = np.diff(pairs.sum(axis=2), axis=0)
    total = _compared(steps - np.median(steps), pairs.sum(axis=(0, 2))[None] + 2 * noise.sum())
    votes = len(agreeing) + (1 / tolerance < total.ratio / least < tolerance)
    is_noise = (
        chdtrc(freedom, freedom * factor / _MOST) < _FALSE_ALARMS
        and votes >= min(_AGREEING, len(groups) + 1)
        and not _is_motion(agreeing)
        # A steady background under a flickering source changes the channels' ratios, but not its own counts.
        and min(group.plain.ratio for group in alike) > max(factor / _ALIKE, _MOST)
        # Rows that differ as much as a few photons would are of different scenes.
        and np.sort(pairs.mean(axis=(0, 1)))[:-1].sum() > _LEAST_PHOTONS * factor
    )
    return factor if is_noise else None


def _is_motion(groups: list[_Group]) -> bool:
    """Unlike noise, motion changes neighbouring channels together, or goes on in one direction."""
    order = np.argsort(np.concatenate([group.channels for group in groups]))
    changes = np.vstack([group.changes for group in groups])[order]
    changes /= np.linalg.norm(changes, axis=1, keepdims=True) + 1e-300
    neighbours, pairs = (changes[1:] * changes[:-1]).sum(axis=1), changes.shape[1]
    is_shared = len(neighbours) and (abs(neighbours.mean()) > 0.3 or (neighbours**2).mean() > 0.1 + 3 / pairs)
    return bool(is_shared or (changes[:, 1:] * changes[:, :-1]).sum(axis=1).mean() > 0.3)


def scatter_warning(factor: float, rows: str) -> str:
    """`rows` names what was compared, like "frames"."""
    size = f"{float(f'{factor:.2g}'):g}"
    found = f"The {rows} scatter with {size} times the variance that shot noise and read noise explain, so σ"
    if factor > 1:
        return (
            f"{found} may be {math.sqrt(factor):.2g} times too small. Likely causes: the values are not "
            "photons but camera units (ADU), shifted bits or rates; the gain or the read noise is not as "
            "stated; an EMCCD's excess noise, which is a factor of 2; or sources that move this much."
        )
    return (
        f"{found} is not to be trusted. Likely causes: the values are not photons but powers, volts or "
        f"scaled numbers; the {rows} are averages, running totals or partly repeats; the gain or the read "
        "noise is not as stated; or the values were computed, without noise."
    )


def check_table(counts: Array, read_variance: ArrayLike = 0) -> None:
    """Warns if the rows (n, channels) do not behave as photon counts do."""
    if factor := scatter_factor(counts, read_variance):
        warnings.warn(scatter_warning(factor, "rows"), QsrWarning, stacklevel=4)
    elif (step := _common_step(counts)) > 1:
        warnings.warn(
            f"Every count is a multiple of {step}, as shifted bits, camera units and rates are, and photons "
            f"are not. Unless they were rounded, divide by {step}: σ is now {math.sqrt(step):.2g} times too "
            "small.",
            QsrWarning,
            stacklevel=4,
        )


def _groups(pairs: Array, noise: Array) -> Iterator[_Group]:
    """`pairs` is (2, pairs of rows, channels). For Poisson counts, the channels' changes are independent."""
    order = np.argsort(-pairs.mean(axis=(0, 1)))
    first, second = pairs[:, :, order[1:]]
    before, after = np.cumsum(pairs[:, :, order[:-1]], axis=2)
    both, brighter = first + second, before + after
    brighter_noise, noise = np.cumsum(noise[order[:-1]]), noise[order[1:]]
    is_scaled = brighter > 10 * np.sqrt(brighter_noise) + 20
    brighter = np.where(is_scaled, brighter, np.inf)
    share, own = np.where(is_scaled, before / brighter, 0.5), both / brighter
    spread = share**2 + (1 - share) ** 2
    variance = share * (1 - share) * both * (1 + own) + spread * (noise + own**2 * brighter_noise)
    # A shutter may have closed in between.
    is_used = np.abs(share - 0.5) < 0.3
    changes, variance = (is_used * (first * (1 - share) - second * share)).T, (is_used * variance).T
    # Channels that hold nothing would fill whole groups.
    filled = np.flatnonzero(variance.sum(axis=1) > 0)
    for part in np.array_split(filled, min(_GROUPS, len(filled))) if len(filled) else ():
        plain = _compared((first - second).T[part], (both + 2 * noise).T[part])
        yield _Group(order[1:][part], changes[part], _compared(changes[part], variance[part]), plain)


def _compared(changes: Array, variances: Array) -> _Comparison:
    """Both are (channels, pairs of rows). Each channel counts alike, unless it is nearly always empty."""
    weights = 1 / (variances.mean(axis=1, keepdims=True).clip(0) + 1e-3 * np.abs(variances).max() + 1e-300)
    expected = weights * variances
    if not expected.sum() > 0:
        return _Comparison(math.inf, 0.0)
    # Successive differences share a row, which costs a third of their degrees of freedom.
    freedom = 2 / 3 * expected.sum() ** 2 / (expected**2).sum()
    return _Comparison(float((weights * changes**2).sum() / expected.sum()), float(freedom))


def _pooled(groups: list[_Group]) -> _Comparison:
    ratios, freedoms = np.array([group.relative for group in groups]).T
    return _Comparison(float(ratios @ freedoms / freedoms.sum()), float(freedoms.sum()))


def _common_step(counts: Array) -> int:
    """The counts' greatest common divisor, if chance cannot explain it; otherwise 1."""
    sample = counts[:: _stride(counts)]
    if (sample % 1).any():
        return 1
    values = np.unique(np.abs(sample[sample != 0])).astype(np.int64)
    step = int(np.gcd.reduce(values))
    return step if len(values) >= 12 and len(values) * math.log(step) > -math.log(_FALSE_ALARMS) else 1
