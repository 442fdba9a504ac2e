"""Estimates from the counts of an ideal mode sorter into Z1 to Z4."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import j0, j1

from qsr_lab.arrays import Array, Progress, Vector, no_progress
from qsr_lab.errors import InputError
from qsr_lab.estimation.estimates import Estimates
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.kernel.lanes import DOUBLE_LANES
from qsr_lab.estimation.kernel.round_sorter import fit_round, round_series
from qsr_lab.estimation.response import Response, select_values
from qsr_lab.estimation.scans.inputs import MAX_COUNT
from qsr_lab.estimation.scene import Scene
from qsr_lab.estimation.statuses import FIT_STATUSES, OK
from qsr_lab.optics.series import exponents_within, from_monomials

RANGE = (0.35, 0.35, 1.0)
"""The largest |lx|, |ly| and |lz| covered."""
_TWIN_CORNER = (0.36, 0.52)
"""Beyond both this l⊥ and this lz, two pairs of different flux can give the same four counts."""
_OFF_AXIS_RISE = 8.0
"""In log-likelihood: 4σ."""
_COLUMNS = {"l{}": "l", "sigma_l{}": "sigma", "l{}_low": "low", "l{}_high": "high"}
_HALF_DEGREES = (7.3, 7.3, 5.6)
"""In lx², ly² and lz²."""
_FEWER_HALF_DEGREES, _MODERATE_COUNT = (6.3, 6.3, 4.6), 1e8
"""Up to this many photons in a row, the shorter series errs by under a tenth of σ."""


@dataclass(frozen=True, eq=False)
class IdealFit:
    """Maximum-likelihood |l| for rows from `ideal_rows`."""

    axes: Array
    """(3,): whether the pair may be separated along each. The others are held at 0."""

    def each(self, rows: Array, progress: Progress = no_progress) -> Estimates:
        is_moderate = _row_sums(rows).max(initial=0) <= _MODERATE_COUNT
        degrees = _FEWER_HALF_DEGREES if is_moderate else _HALF_DEGREES
        estimator = _estimator(rows.shape[1], degrees, tuple(self.axes * RANGE))
        names = (*_COLUMNS.values(), "status")
        if self.axes.all():
            fits = estimator.fit(
                rows, progress, names, partial(_fit_bright, round_series(*_polynomials(degrees)))
            )
        else:
            fits = estimator.fit(rows, progress, (*names, "cost"))
        status = np.array(FIT_STATUSES).take(fits["status"].astype(int))
        is_void = np.zeros(len(rows), dtype=bool)
        if rows.shape[1] == 4:
            near = np.where(status[:, None] == "low_light", 0, fits["l"])
            is_void = (np.hypot(near[:, 0], near[:, 1]) > _TWIN_CORNER[0]) & (near[:, 2] > _TWIN_CORNER[1])
            status[is_void] = "out_of_range"
        if not self.axes.all():
            free = _estimator(rows.shape[1], degrees, RANGE).fit(rows, progress, ("low", "cost"))
            is_off = (free["low"][:, ~self.axes] > 0).any(axis=1)
            is_off &= (status == "poor_fit") | (fits["cost"] - free["cost"] > _OFF_AXIS_RISE)
            status[is_off], is_void = "off_axis", is_void | is_off
        for name in _COLUMNS.values() if is_void.any() else ():
            fits[name][is_void] = np.nan
        columns = [
            (pattern.format(axis), column)
            for pattern, name in _COLUMNS.items()
            for axis, column in zip("xyz", fits[name].T, strict=True)
        ]
        return Estimates([("frame", np.arange(len(rows))), *columns[:6], ("status", status), *columns[6:]])

    def joint(self, rows: Array, progress: Progress = no_progress) -> Estimates:
        """One row: the estimate from the sum of all rows. One source sends every photon into Z1."""
        total = rows.sum(axis=0, keepdims=True)
        if total.max() > MAX_COUNT:
            raise InputError(f"The rows add up to more than {MAX_COUNT:g} photons. Estimate fewer together.")
        joint = self.each(total)
        joint["p_value"] = np.array([float(not total[0, 1:].any()) if total.any() else np.nan])
        return joint


def estimate(counts: ArrayLike, photons: ArrayLike | None = None) -> Estimates:
    """On all three axes."""
    return IdealFit(np.ones(3, dtype=bool)).each(ideal_rows(counts, photons))


def ideal_rows(counts: ArrayLike, photons: ArrayLike | None) -> Array:
    """(n, 4), the photons found in Z1 to Z4; or (n, 5) with the rest, given the `photons` that entered.

    Counting the rest as a fifth Poisson value gives the paper's multinomial likelihood.
    """
    rows = _checked_counts(counts)
    return rows if photons is None else np.column_stack([rows, _unmeasured(rows, photons)])


def _fit_bright(series: Array, rows: Array, fits: dict[str, Array]) -> Array:
    """A `Shortcut`."""
    found = np.empty((2, 3, len(rows)))
    fit_round(series, rows, np.empty((4, DOUBLE_LANES)), *found)
    l, sigma = (found * np.array(RANGE)[:, None]).transpose(0, 2, 1)
    fits["l"][:], fits["sigma"][:], fits["status"][:] = l, sigma, OK
    fits["low"][:], fits["high"][:] = l - 2 * sigma, l + 2 * sigma
    return np.flatnonzero(np.isnan(found[1].sum(axis=0)))


@cache
def sorter_response(half_degrees: Vector = _HALF_DEGREES) -> Response:
    """P1 to P4 and the unmeasured rest."""
    halves, coefficients = _polynomials(half_degrees)
    series = coefficients @ from_monomials(2 * halves)
    # Rounding must not leave a dark channel below zero.
    series[1:, 0] += 2e-15
    return Response(series, 2 * halves, np.array(RANGE))


@cache
def _polynomials(half_degrees: Vector) -> tuple[Array, Array]:
    """The exponents of (l / RANGE)² and the values' coefficients, less those that must vanish in the dark."""
    halves = exponents_within(half_degrees)
    nodes = np.cos(np.pi * (np.arange(12) + 0.5) / 24)
    points = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    powers = np.prod(points[:, None] ** (2 * halves), axis=2)
    a, b, c = halves.T
    allowed = (a >= 1, b >= 1, (c >= 1) | (a + b >= 2), a + b + c >= 2)
    darkness = (
        *(points[:, :2] ** 2).T,
        points[:, 2] ** 2 + (points**2).sum(axis=1) ** 2,
        (points**2).sum(axis=1) ** 2,
    )
    coefficients = np.zeros((5, len(halves)))
    for row, wanted, terms, scale in zip(
        coefficients[1:], _probabilities(points * RANGE), allowed, darkness, strict=True
    ):
        row[terms] = np.linalg.lstsq(powers[:, terms] / scale[:, None], wanted / scale)[0]
    coefficients[0] = (a + b + c == 0) - coefficients.sum(axis=0)
    return halves, coefficients


def _probabilities(l: Array) -> Array:
    """P2 to P4 and the rest, for l (n, 3) off the axis."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    u, lateral = (nodes + 1) / 2, np.hypot(l[:, :1], l[:, 1:2])
    field = weights * u * np.exp(-1j * np.pi * l[:, 2:] * u**2)
    even, odd = field * j0(2 * np.pi * lateral * u), field * j1(2 * np.pi * lateral * u)
    tilts = 2 * (odd @ u) * (l[:, :2] / lateral).T
    piston, *others = np.abs([even.sum(axis=1), *tilts, np.sqrt(3) * even @ (2 * u**2 - 1)]) ** 2
    return np.array([*others, 1 - piston - sum(others)])


@cache
def _estimator(values: int, half_degrees: Vector, limits: tuple[float, ...]) -> Estimator:
    response = select_values(sorter_response(half_degrees), slice(values))
    return Estimator(response, Scene.within(limits), np.zeros(values), np.zeros(values), tolerance=0)


def _row_sums(rows: Array) -> Array:
    """Several times as fast as `sum`. BLAS would be too, but its idle threads would then slow the fits."""
    return np.einsum("nk->n", rows)


def _checked_counts(counts: ArrayLike) -> Array:
    try:
        rows: Array = np.atleast_2d(np.ma.filled(np.ma.asarray(counts, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"The counts are not a table of numbers ({error}). Pass an (n, 4) array.") from error
    if rows.ndim != 2 or rows.shape[1] != 4:
        raise InputError(
            f"The counts have the shape {rows.shape}. Pass (n, 4): a column for each of Z1 to Z4."
        )
    is_bad = ~((rows >= 0) & (rows <= MAX_COUNT))
    if is_bad.any():
        row, column = np.argwhere(is_bad)[0]
        raise InputError(
            f"Frame {row} has {rows[row, column]:g} in Z{column + 1}. "
            f"Counts must be numbers of photons from 0 to {MAX_COUNT:g}."
        )
    if len(rows) and _row_sums(rows).max() < 1 + 1e-6 and (rows % 1).any():
        raise InputError(
            "These look like probabilities. Pass photon counts: the uncertainty depends on them."
        )
    return rows


def _unmeasured(rows: Array, photons: ArrayLike) -> Array:
    try:
        total = np.broadcast_to(np.asarray(photons, dtype=float), len(rows))
    except (TypeError, ValueError) as error:
        raise InputError("photons must be one number, or one for each frame.") from error
    if not ((total > 0) & (total <= MAX_COUNT)).all():
        raise InputError(
            f"photons must be above 0 and at most {MAX_COUNT:g}. Leave it out if it is not known."
        )
    rest = total - _row_sums(rows)
    if (rest < -1e-9 * total).any():
        row = int(np.argmax(rest < -1e-9 * total))
        raise InputError(
            f"Frame {row} holds {rows[row].sum():.10g} counts, more than the {total[row]:.10g} photons "
            "stated. Correct the photon number, or leave it out."
        )
    return np.maximum(rest, 0)
