"""Estimates from the counts of an ideal sorter into Z1 to Z4."""

from collections.abc import Iterator, Mapping
from functools import cache
from math import comb, factorial, pi, sqrt

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.errors import InputError
from qsr_lab.estimation import kernel
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.response import Response, exponents_up_to
from qsr_lab.estimation.result import OUT_OF_RANGE, STATUSES, Estimate

RANGE = (0.35, 0.35, 1.0)
"""The largest |lx|, |ly| and |lz| covered."""
_TWIN_CORNER = (0.36, 0.52)
"""Beyond both this l⊥ and this lz, two pairs of different flux can give the same four counts."""
MAX_COUNT = 1e13


class Estimates(Mapping[str, Array]):
    """Columns with one entry a frame, as `estimates["lx"]` or `estimates.lx`."""

    def __init__(self, columns: dict[str, Array]) -> None:
        self._columns = columns

    def __getitem__(self, name: str) -> Array:
        return self._columns[name]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(name)
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"Estimates({len(self.frame)} frames: {', '.join(self)})"


def estimate(
    counts: ArrayLike, photons: ArrayLike | None = None, *, progress: Progress = no_progress
) -> Estimates:
    """Maximum-likelihood |l| for each row of `counts` (n, 4), the photons found in Z1 to Z4.

    `photons` is the number that entered the sorter, for all rows or for each. Given it, the
    likelihood is the paper's multinomial; without it, the flux is fitted too.
    """
    rows = _checked_counts(counts)
    if photons is not None:
        rows = np.column_stack([rows, _unmeasured(rows, photons)])
    outputs = _estimator(rows.shape[1]).fit(rows, progress)
    if photons is None:
        lx, ly, lz = outputs[:, :3].T
        has_twin = (np.hypot(lx, ly) > _TWIN_CORNER[0]) & (lz > _TWIN_CORNER[1])
        outputs[has_twin] = np.nan
        outputs[has_twin, kernel.STATUS] = OUT_OF_RANGE
    names = Estimate._fields[2 : 2 + kernel.CENTROID]
    numbers = [(name, outputs[:, column]) for column, name in enumerate(names)]
    status = np.array(STATUSES)[outputs[:, kernel.STATUS].astype(int)]
    return Estimates(dict([("frame", np.arange(len(rows))), *numbers[:6], ("status", status), *numbers[6:]]))


@cache
def sorter_response() -> Response:
    """P1 to P4 and the unmeasured rest, as Taylor series: exact where a channel goes dark."""
    order = 14
    amplitudes = [_amplitude_series(m, radial, order) for m, radial in _RADIAL]
    # Rows are powers of l⊥², columns powers of lz.
    piston, tilt, defocus = (_squared_modulus(series) for series in amplitudes)
    halves = exponents_up_to(order - 1)
    a, b, c = halves.T

    def spread(series: Array, a: Array, b: Array) -> Array:
        binomial = [comb(i + j, i) if min(i, j) >= 0 else 0 for i, j in zip(a, b, strict=True)]
        return series[a + b, 2 * c] * binomial

    channels = np.array(
        [spread(piston, a, b), spread(tilt, a - 1, b), spread(tilt, a, b - 1), spread(defocus, a, b)]
    )
    rest = (halves.sum(axis=1) >= 2) * -channels.sum(axis=0)
    coefficients = np.vstack([channels, rest]) * np.prod(np.power(RANGE, 2 * halves), axis=1)
    matters = np.abs(coefficients).max(axis=0) > 1e-9
    return Response(coefficients[:, matters], 2 * halves[matters], np.array(RANGE))


_RADIAL = ((0, {0: 1.0}), (1, {1: 2.0}), (0, {0: -sqrt(3), 2: 2 * sqrt(3)}))
"""Azimuthal order and radial polynomial (power → coefficient) of piston, tilt and defocus."""


def _amplitude_series(m: int, radial: dict[int, float], order: int) -> Array:
    """2∫R(u) J_m(2π l⊥ u) exp(-iπ lz (u² - ½)) u du over l⊥^m, expanded in l⊥² and lz."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * order)
    u = (nodes + 1) / 2
    measure = weights * u * sum(coefficient * u**power for power, coefficient in radial.items())
    bessel = [
        (-1) ** k * (pi * u) ** (2 * k + m) / float(factorial(k) * factorial(k + m)) for k in range(order)
    ]
    defocus = [(-1j * pi * (u**2 - 0.5)) ** k / float(factorial(k)) for k in range(2 * order)]
    series = (np.array(bessel) * measure) @ np.array(defocus).T
    return np.where(np.abs(series) < 1e-14 * (np.abs(bessel) @ np.abs(defocus).T), 0, series)


def _squared_modulus(series: Array) -> Array:
    rows, columns = series.shape
    product = np.zeros((rows, columns))
    for (row, column), term in np.ndenumerate(series):
        product[row:, column:] += (term * series[: rows - row, : columns - column].conj()).real
    return product


@cache
def _estimator(values: int) -> Estimator:
    # Counting the unmeasured photons as a fifth Poisson value gives the multinomial likelihood.
    response = sorter_response().select(slice(values))
    return Estimator(response, RANGE, np.zeros(values), np.zeros(values), mirror_symmetric=True)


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
    if len(rows) and rows.sum(axis=1).max() < 1 + 1e-6 and (rows % 1).any():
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
    rest = total - rows.sum(axis=1)
    if (rest < -1e-9 * total).any():
        row = int(np.argmax(rest < -1e-9 * total))
        raise InputError(
            f"Frame {row} holds {rows[row].sum():.10g} counts, more than the {total[row]:.10g} photons "
            "stated. Correct the photon number, or leave it out."
        )
    return np.maximum(rest, 0)
