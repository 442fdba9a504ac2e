"""Compiled: a shortcut for bright rows of the ideal mode sorter, which is the same in every direction.

Z2 and Z3 share their light as lx² and ly² do, whatever l⊥ and lz are. So the likelihood is a binomial one for
the direction, times one for l⊥² and lz² alone. A row near any limit is left to the general fit.
"""

import math

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import CLEAR_OF_ZERO, DIM_PHOTONS
from qsr_lab.estimation.kernel.compiling import inner, outermost
from qsr_lab.estimation.kernel.lanes import DOUBLE_LANES, all_lanes, load_lanes, plus_product, store_lanes
from qsr_lab.estimation.kernel.structs import view

_PISTON, _TILTS, _FOCUS, _REST = range(4)
_MOST_STEPS, _LAST_GAIN, _GOOD_CHI2 = 8, 1e-3, 16.0


def round_series(halves: Array, coefficients: Array) -> Array:
    """For `fit_round`, from the five values' polynomial in (l / range)², whose exponents are `halves` (M, 3).

    It is that of P1, P2 + P3, P4 and the rest along the diagonal, in t = (lx / range)² and z = (lz / range)².
    """
    lateral, axial = halves[:, :2].sum(axis=1), halves[:, 2]
    series = np.zeros((lateral.max() + 1, axial.max() + 1, DOUBLE_LANES))
    np.add.at(series[..., :4], (lateral, axial), np.add.reduceat(coefficients, [0, 1, 3, 4]).T)
    return series.reshape(len(series), -1)


@inner
def _fill_signals(series: Array, t: float, z: float, signals: Array) -> None:
    """The values' probabilities and their slopes in t and z, by Horner's rule."""
    value = by_t = by_z = zero = all_lanes(0.0)
    for a in range(len(series) - 1, -1, -1):
        line = line_by_z = zero
        for c in range(len(series[a]) - DOUBLE_LANES, -1, -DOUBLE_LANES):
            line_by_z = plus_product(line, all_lanes(z), line_by_z)
            line = plus_product(load_lanes(series[a], c), all_lanes(z), line)
        by_t, by_z = plus_product(value, all_lanes(t), by_t), plus_product(line_by_z, all_lanes(t), by_z)
        value = plus_product(line, all_lanes(t), value)
    store_lanes(signals[0], 0, value)
    store_lanes(signals[1], 0, by_t)
    store_lanes(signals[2], 0, by_z)


@inner
def _score(
    series: Array, counts: Array, values: int, signals: Array
) -> tuple[float, float, float, float, float]:
    """t, z, their variances, and the tilts' mean count, by Fisher scoring. t is 0 if that fails."""
    photons = counts[0] + counts[1] + counts[2] + counts[3]
    # The start follows the series' lowest terms, with a rough allowance for the next.
    t = min(counts[_TILTS] / (counts[_PISTON] + 0.6 * counts[_TILTS]) / series[1, _TILTS], 0.7)
    z = counts[_FOCUS] / (counts[_PISTON] + counts[_TILTS]) - series[2, _FOCUS] * t * t
    z = min(max(z / series[0, DOUBLE_LANES + _FOCUS], 1e-3), 0.7)
    for _ in range(_MOST_STEPS if photons > DIM_PHOTONS else 0):
        _fill_signals(series, t, z, signals)
        total = total_t = total_z = 0.0
        for k in range(values):
            total, total_t, total_z = total + signals[0, k], total_t + signals[1, k], total_z + signals[2, k]
        flux = photons / total
        score_t = score_z = tt = tz = zz = chi2 = 0.0
        for k in range(values):
            # The slopes of the mean's logarithm, less what the flux takes up.
            mean = max(flux * signals[0, k], 1e-30)
            by_t = flux * signals[1, k] / mean - total_t / total
            by_z = flux * signals[2, k] / mean - total_z / total
            excess = counts[k] - mean
            chi2 += excess * excess / mean
            score_t, score_z = score_t + excess * by_t, score_z + excess * by_z
            tt, tz, zz = tt + mean * by_t * by_t, tz + mean * by_t * by_z, zz + mean * by_z * by_z
        determinant = tt * zz - tz * tz
        step_t = (zz * score_t - tz * score_z) / determinant
        step_z = (tt * score_z - tz * score_t) / determinant
        t, z = min(max(t + step_t, 0.1 * t), 1.0), min(max(z + step_z, 0.1 * z), 1.0)
        if 0 <= step_t * score_t + step_z * score_z < 2 * _LAST_GAIN:
            return t * (chi2 < _GOOD_CHI2), z, zz / determinant, tt / determinant, flux * signals[0, _TILTS]
    return 0.0, 0.0, 0.0, 0.0, 0.0


@outermost
def fit_round(series: Array, rows: Array, scratch: Array, l: Array, sigma: Array) -> None:
    """Fills `l` and `sigma` (3, n), in units of the range. A row that is left out gets σ = NaN on some axis.

    `rows` is (n, 4 or 5), and `scratch` is (4, DOUBLE_LANES).
    """
    signals, counts = view(scratch), view(scratch)[3]
    for i in range(len(rows)):
        row = view(rows)[i]
        counts[_PISTON], counts[_TILTS], counts[_FOCUS] = row[0], row[1] + row[2], row[3]
        counts[_REST] = row[4] if len(row) > 4 else 0.0
        t, z, t_variance, z_variance, tilts = _score(view(series), counts, len(row) - 1, signals)
        for axis in range(3):
            s, variance = z, z_variance
            if axis < 2:
                share = row[1 + axis] / counts[_TILTS]
                s, variance = 2 * t * share, 4 * share * (share * t_variance + t * t * (1 - share) / tilts)
            is_plain = CLEAR_OF_ZERO * CLEAR_OF_ZERO * variance < s * s and s < 1
            view(l)[axis, i] = math.sqrt(s)
            view(sigma)[axis, i] = math.sqrt(variance / (4 * s)) if is_plain else math.nan
