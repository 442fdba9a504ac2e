"""A response from one source's counts at known places."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Progress
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.estimation.scans.inputs import MOST_CHANNELS, axis_numbers, check_finite, numbers, per_channel
from qsr_lab.estimation.scans.smoothing import Samples, Smoothed, best_lengths, smooth
from qsr_lab.estimation.scans.survey import Expansion, Scanned
from qsr_lab.optics.series import basis

MOST_PLACES, MOST_VALUES = 50_000, 20_000_000
_TASK = "Smoothing the scan"


@dataclass(frozen=True)
class _Merged:
    """The rows at each distinct place, averaged."""

    points: Array
    means: Array
    repeats: Array
    scatter: float
    """The squared deviations of repeated rows from their mean's ratios, summed."""
    is_counted: bool


def expand_scan(
    places: ArrayLike, counts: ArrayLike, axes: str | None, background: ArrayLike, progress: Progress
) -> Expansion:
    where, rows, columns = _checked(places, counts, axes)
    center, reach = np.zeros(3), np.ones(3)
    center[columns], reach[columns] = (where.max(axis=0) + where.min(axis=0)) / 2, np.ptp(where, axis=0) / 2
    points = np.zeros((len(rows), 3))
    points[:, columns] = ((where - center[columns]) / reach[columns]).clip(-1, 1)
    pedestal = per_channel(background, "The scan's background", rows.shape[1])
    scan = _merged(points, rows, pedestal)
    _check_spread(scan, columns)
    survey, values = _surveyed(scan, pedestal, progress)
    exponents, series = survey.channels.prior.series()
    coefficients = (series @ survey.channels.weights).T
    coefficients[:, 0] += survey.channels.constants
    excess = _variance_inflation(coefficients, exponents, survey, values)
    return Expansion(coefficients, exponents, reach, center, replace(survey, excess=excess))


def _checked(places: ArrayLike, counts: ArrayLike, axes: str | None) -> tuple[Array, Array, list[int]]:
    where, rows = numbers(places, "The places"), numbers(counts, "The scan's counts")
    where = where[:, None] if where.ndim == 1 else where
    if where.ndim != 2 or rows.ndim < 2 or len(rows) != len(where) or not rows.size:
        raise InputError(
            f"The places have the shape {np.shape(places)} and the counts {rows.shape}. Pass (n,) or "
            "(n, axes), and (n, channels): a row of counts for each place."
        )
    rows, columns = rows.reshape(len(rows), -1), axis_numbers(axes, where.shape[1])
    if not 2 <= rows.shape[1] <= MOST_CHANNELS or rows.size > MOST_VALUES:
        raise InputError(
            f"The scan has {len(rows)} rows of {rows.shape[1]} channels. Give 2 to {MOST_CHANNELS} channels "
            f"and at most {MOST_VALUES:,} values: crop, or add up neighbouring channels or repeated rows."
        )
    check_finite(where, "The places", 1e100)
    check_finite(rows, "The scan's counts", 1e30)
    for column, axis in zip(where.T, columns, strict=True):
        if (distinct := len(np.unique(column))) < 3:
            raise InputError(
                f"The scan cannot measure {'xyz'[axis]}: it has only {distinct} value{'s' * (distinct > 1)} "
                "of it, and a curvature needs 3. Scan along it, or leave that column out."
            )
    return where, rows, columns


def _merged(points: Array, rows: Array, pedestal: Array) -> _Merged:
    distinct, place, repeats = np.unique(points.round(12), axis=0, return_inverse=True, return_counts=True)
    light, means = rows - pedestal, np.zeros((len(distinct), rows.shape[1]))
    np.add.at(means, place.ravel(), light)
    means /= repeats[:, None]
    usual = means[place.ravel()]
    power = light.sum(axis=1) / usual.sum(axis=1).clip(1e-300)
    scatter = float(((light - power.clip(0, 5)[:, None] * usual) ** 2).sum())
    return _Merged(distinct, means, repeats, scatter, not (rows % 1).any())


def _check_spread(scan: _Merged, columns: list[int]) -> None:
    count, names = len(scan.points), ", ".join("xyz"[axis] for axis in columns)
    if count > MOST_PLACES:
        raise InputError(f"The scan has {count} places, and the limit is {MOST_PLACES}. Average near ones.")
    if not scan.means.sum() > 0:
        raise InputError("The scan holds no light. Check its columns, and the background taken off.")
    points = scan.points[:, columns]
    widths = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if widths[-1] < 0.02 * widths[0] or count < (len(columns) + 1) * (len(columns) + 2) // 2:
        raise InputError(
            f"The scan cannot measure {names} apart: its {count} places lie on one line or plane, or are too "
            "few. Move along each axis on its own, or give the distance along the line as the only column."
        )


def _surveyed(scan: _Merged, pedestal: Array, progress: Progress) -> tuple[Scanned, Array]:
    """The fit, and the counts at one power that it follows. Each pass gives the next its noise model."""
    progress(_TASK, 0)
    peak, repeats = np.abs(scan.means).max(), scan.repeats[:, None]
    rough = scan.means.clip(0) + pedestal + 0.1 * np.abs(scan.means).mean(axis=0) + 1e-6 * peak
    samples = Samples(scan.points, scan.means, rough / repeats, 0.3 * scan.is_counted)
    lengths = best_lengths(samples)
    total, power = _total(scan, lengths)
    progress(_TASK, 0.3)
    samples = samples._replace(values=scan.means / power, variance=rough / repeats / power**2)
    fit, means = smooth(samples, lengths, 8), scan.means.copy()
    for is_last in (False, True):
        if (is_spike := _spikes(samples, fit, repeats)).any():
            means[is_spike] -= ((samples.values - fit.fitted) / fit.freedom * power)[is_spike]
            samples = samples._replace(values=means / power)
            fit = smooth(samples, lengths, 8)
        power = power * _power_correction(samples.values, fit)
        level, exposure = fit.fitted.clip(0) + pedestal, repeats * power
        floor = _noise_floor(samples.values, fit, level, exposure, peak)
        least = _least_factor(scan, level + floor)
        samples = Samples(scan.points, means / power, (level + floor) / exposure, least)
        lengths = lengths if is_last else best_lengths(samples, lengths)
        progress(_TASK, 0.7 + 0.1 * is_last)
        fit = smooth(samples, lengths, 256 if is_last else 8)
    progress(_TASK, 1)
    if spikes := int((means != scan.means).sum()):
        message = f"Left out of the scan: {spikes} value(s) far above what the neighbouring places suggest."
        warnings.warn(message, QsrWarning, stacklevel=4)
    return Scanned(scan.points, lengths, fit, total, 1.0), samples.values


def _total(scan: _Merged, lengths: Array) -> tuple[Smoothed, Array]:
    """The smooth total, and each place's power (n, 1): what scatters about that total is the source's."""
    totals = scan.means.sum(axis=1, keepdims=True)
    expected, dim = totals, 0.03 * totals.max()
    for _ in range(2):
        fit = smooth(Samples(scan.points, totals, expected**2 + (3 * dim) ** 2), lengths)
        expected = fit.fitted
    return fit, np.where(expected > dim, totals / expected.clip(dim), 1).clip(0.2, 5)


def _spikes(samples: Samples, fit: Smoothed, repeats: Array) -> Array:
    """Each channel's worst value, if it stands alone like a cosmic ray. Detail upsets its neighbours too."""
    misses = samples.values - fit.fitted
    squares = misses**2 / (fit.freedom * samples.variance)
    others = (squares.sum(axis=0) - squares) / (len(squares) - 1)
    is_worst = (squares == squares.max(axis=0)) & (fit.freedom > 0.3) & (len(squares) >= 12)
    # Judged by its own shot noise, a rare photon in a dark channel is no spike.
    noise = np.maximum(samples.variance, samples.values / repeats) * max(fit.factor, samples.least_factor)
    is_high = misses > np.maximum(np.sqrt(50 * noise), 0.1 * np.abs(fit.fitted) + 1e-4 * fit.fitted.max())
    return is_worst & is_high & (squares > 30 * others)


def _power_correction(values: Array, fit: Smoothed) -> Array:
    """Unlike the total, a weighted fit is not upset by the noise of many dark channels."""
    information = (fit.fitted**2 / fit.noise).sum(axis=1, keepdims=True)
    change = ((values - fit.fitted) * fit.fitted / fit.noise).sum(axis=1, keepdims=True) / (information + 25)
    return (1 + change).clip(0.5, 2)


def _noise_floor(values: Array, fit: Smoothed, level: Array, exposure: Array, peak: float) -> float:
    """The level of light whose shot noise equals the noise in the dark."""
    varies = np.flatnonzero(np.ptp(values, axis=0) > 0)
    used = varies[:: values.size // 400_000 + 1]
    squares, level = (((values - fit.fitted) ** 2 / fit.freedom * exposure)[:, used] + 1e-300), level[:, used]
    # Finding no photons shows only that the mean is below one.
    floors = np.geomspace(min(max(0.5 * fit.factor / exposure.mean(), 1e-8 * peak), peak), peak, 16)
    costs = np.array(
        [
            (len(level) * np.log((squares / (level + floor)).mean(axis=0))).sum()
            + np.log(level + floor).sum()
            for floor in floors
        ]
    )
    return float(floors[(costs <= costs.min() + 4).argmax()])


def _least_factor(scan: _Merged, variance: Array) -> float:
    """Whole numbers have shot noise at least, and any scan as much noise as its repeats show."""
    spare = scan.repeats - 1
    if spare.sum() < 10:
        return float(scan.is_counted)
    shares = scan.means.clip(0) / scan.means.clip(0).sum(axis=1, keepdims=True).clip(1e-300)
    return scan.scatter / max(float(spare @ (variance * (1 - shares)).sum(axis=1)), 1e-300)


def _variance_inflation(coefficients: Array, exponents: Array, survey: Scanned, values: Array) -> float:
    """Places each row of the scan by the others, and compares the errors with what noise alone would give."""
    fit, used = survey.channels, slice(None, None, len(values) // 1000 + 1)
    spread = np.sqrt(fit.noise / fit.freedom)[used]
    misses, light = ((values - fit.fitted) / fit.freedom)[used] / spread, fit.fitted[used] / spread
    excess = 1.0
    for axis in np.flatnonzero(np.isfinite(survey.lengths)):
        slope = basis(survey.points[used], exponents, int(axis)) @ coefficients.T / spread
        slope -= light * ((slope * light).sum(axis=1) / ((light**2).sum(axis=1) + 1e-300))[:, None]
        excess = max(excess, np.mean((misses * slope).sum(axis=1) ** 2 / ((slope**2).sum(axis=1) + 1e-300)))
    return float(excess)
