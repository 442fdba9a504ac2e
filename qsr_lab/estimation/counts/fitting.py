"""Estimates from rows of counts, one by one or jointly, with a response that users made."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.estimation.counts.columns import WITH_NUMBERS, tabulate
from qsr_lab.estimation.counts.departures import Departure, Residuals
from qsr_lab.estimation.counts.model import NAMES, L, Model
from qsr_lab.estimation.counts.rows import Rows
from qsr_lab.estimation.counts.search import Search
from qsr_lab.estimation.counts.significance import one_source_p_value, shows_light
from qsr_lab.estimation.counts.verdict import Verdicts, judge
from qsr_lab.estimation.counts.wander import wander
from qsr_lab.estimation.estimates import Estimates
from qsr_lab.estimation.response import Response, measured_axes
from qsr_lab.estimation.scans.inputs import check_finite, numbers

_NUMBERS_PER_BLOCK, _MOST_COMPARED, _SAMPLED_ROWS = 2_000_000, 1000, 64
_ELSEWHERE_RISE = 12.0
"""In log-likelihood: about 5σ."""
_DIM_ROWS_BIAS = 0.25
"""As a share of a row's variance. A source fitted to noise takes a little from the background."""


class CountFit:
    """A model, and the noise of a table of its counts. Background and read noise are (channels,)."""

    def __init__(self, model: Model, background: Array, read_noise: Array) -> None:
        self.model, self._search = model, Search(model)
        self._background, self._floor = background, background + read_noise**2

    def free_centroid(self, counts: Array) -> None:
        """For a midpoint that is held only by default: if the counts put it elsewhere, it is fitted."""
        held, response = self.model, self.model.response
        model = replace(
            held, center=response.center, reach=response.reach, fits_centroid=measured_axes(response)
        )
        if len(model.free) == len(held.free) or model.unknowns > model.channels or not len(counts):
            return
        rows, search = self._rows(counts[:: len(counts) // _SAMPLED_ROWS + 1]), Search(model)
        before, after = self._search(rows), search(rows)
        first, second = before.least(before.scores), after.least(after.scores)
        rise = (before.scores[first] - after.scores[second]) / model.excess
        if np.mean((rise > _ELSEWHERE_RISE) & (after.misfits[second] <= 1)) > 0.1:
            message = "The counts put the pair's midpoint away from 0, so it is fitted. State it if known."
            warnings.warn(message, QsrWarning, stacklevel=4)
            self.model, self._search = model, search

    def each(self, counts: Array, progress: Progress = no_progress) -> Estimates:
        self._check_background(counts[:: len(counts) // _SAMPLED_ROWS + 1])
        size, blocks = max(_NUMBERS_PER_BLOCK // self._search.size, 1), []
        for first in range(0, max(len(counts), 1), size):
            if len(counts) > size:
                progress("Estimating", first / len(counts))
            blocks.append(_judged(self._search, self._rows(counts[first : first + size])))
        found, is_lit = Verdicts.joined([part for part, _ in blocks]), np.hstack([lit for _, lit in blocks])
        return tabulate(self.model, _with_pooled_imbalance(self.model, found), is_lit)

    def joint(self, counts: Array, progress: Progress = no_progress) -> Estimates:
        """The fit of the sum of all rows, dark ones too. Unlike a mean of their estimates, it has no bias."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The rows together show", QsrWarning)
            apart = self.each(counts[:: len(counts) // _MOST_COMPARED + 1], progress)
        summed = counts.sum(axis=0, keepdims=True)
        self._check_background(summed, len(counts))
        search, total = self._search, self._rows(summed, len(counts))
        shifts = wander(search.model, counts - self._background, total, search(total).best, apart)
        if shifts is not None:
            search = Search(search.model.with_wander(shifts))
        found, is_lit = _judged(search, total)
        shown = replace(search.model, fits_background=self.model.fits_background)
        found = replace(found, pedestal=found.pedestal / max(len(counts), 1))
        joint = tabulate(shown, found, is_lit, (*WITH_NUMBERS, "poor_fit"))
        if joint["status"][0] in ("ok", "poor_fit") and _disagree(self.model, apart, joint):
            joint["status"] = np.array(["frames_disagree"])
        if self.model.count == 2:
            joint["p_value"] = np.full(1, np.nan)
            if is_lit[0] and found.status[0] != "out_of_range":
                joint["p_value"][0] = one_source_p_value(
                    search.minimise, total, found.best, found.widening[0]
                )
        return joint

    def _rows(self, counts: Array, summed: int = 1) -> Rows:
        fits_background = self._search.model.fits_background
        return Rows.of(counts - summed * self._background, summed * self._floor, fits_background)

    def _check_background(self, counts: Array, summed: int = 1) -> None:
        """A background that is 1% off can outweigh a dim source. If the counts show that, it is fitted."""
        model = self._search.model
        if model.fits_background or not self._background.any() or not len(counts):
            return
        rows = self._rows(counts, summed)
        found = self._search(rows)
        best, misfits = found.best, found.misfits[found.least(found.scores)]
        local = rows.at(model, best)
        departure = Residuals(model, local, best).background()
        # A misfit of another kind has some of any pattern in it.
        is_other = (misfits > 1) & ~departure.is_clear
        departure = departure._replace(sigma=np.where(is_other, np.inf, departure.sigma))
        if excess := departure.pooled(_DIM_ROWS_BIAS + float(np.mean(local.errors / local.counts.clip(1)))):
            stated = self._background.mean()
            warnings.warn(
                f"The counts show a background of about {stated + excess / summed:.4g}, not {stated:.4g}, "
                'so it is fitted. State the right one, or "fit".',
                QsrWarning,
                stacklevel=4,
            )
            self._search = Search(replace(model, fits_background=True))


def evident_read_noise(rows: Array) -> float:
    """In a dark channel, the values below zero are half of the read noise's distribution."""
    below = rows[rows < 0]
    if not len(below):
        return 0.0
    noise = float(np.sqrt(np.mean(below**2)))
    warnings.warn(
        f"{len(below)} counts are below zero, so the read noise is taken as their RMS, {noise:.2g}. "
        "State the read noise if it is known.",
        QsrWarning,
        stacklevel=4,
    )
    return noise


def checked_rows(counts: ArrayLike, response: Response) -> Array:
    if not isinstance(response, Response):
        raise InputError("response must come from Response.from_scan, from_image or from_function.")
    rows, channels = numbers(counts, "The counts"), len(response.coefficients)
    is_one = rows.size == channels
    if not is_one and (rows.ndim < 2 or np.prod(rows.shape[1:]) != channels):
        raise InputError(
            f"The counts have the shape {rows.shape}. Pass (n, {channels}): "
            "the response's channels, in order."
        )
    rows = rows.reshape(-1, channels)
    check_finite(rows, "The counts")
    if len(rows) and rows.min() >= 0 and rows.sum(axis=1).max() < 1 + 1e-6 and (rows % 1).any():
        raise InputError(
            "These look like probabilities. Pass photon counts: the uncertainty depends on them."
        )
    return rows


def _judged(search: Search, rows: Rows) -> tuple[Verdicts, Array]:
    """The verdicts of the rows that show light, and which those are."""
    is_lit = np.zeros(len(rows), dtype=bool)
    if len(rows):
        found = search(rows)
        is_lit = shows_light(search.model, rows, found.best)
    if not is_lit.any():
        return Verdicts.none(len(search.model.free)), is_lit
    return judge(search.minimise, rows[is_lit], found.of_rows(is_lit)), is_lit


def _with_pooled_imbalance(model: Model, found: Verdicts) -> Verdicts:
    """An unequal pair shortens l well before one row can show that it is unequal. All rows together may."""
    is_fitted = np.isin(found.status, ("ok", "unequal_pair"))
    if model.ratio != 1 or not is_fitted.any():
        return found
    l = found.best[is_fitted, L]
    side = np.sign(l @ np.linalg.eigh(l.T @ l)[1][:, -1])
    departure = Departure(found.imbalance[is_fitted] * side, found.sigma_imbalance[is_fitted], is_fitted)
    variance = found.sigma**2 + found.systematic**2 + 1e-300
    skew = departure.pooled(float((found.systematic**2 / variance)[is_fitted].max(axis=1).mean()))
    if not skew:
        return found
    # A row that is plainly an equal pair is none of those.
    is_fitted[is_fitted] = (skew - departure.size) * np.sign(skew) < np.maximum(
        3 * departure.sigma, abs(skew) / 2
    )
    skew = abs(skew)
    # The light's width fixes 2√ρ / (1 + ρ) times l.
    shortfall = (np.hypot(1, skew) - 1) * found.values * (model.free < 3)
    is_biased = is_fitted & (shortfall**2 > variance / 4).any(axis=1)
    if is_biased.any() or skew > 0.2:
        warnings.warn(
            "The rows together show a pair of unequal brightness, which reads as a closer one. The ratio is "
            f"roughly {np.exp(2 * np.arcsinh(skew)):.1f} to 1. State it, or have it fitted.",
            QsrWarning,
            stacklevel=4,
        )
    return replace(found, status=np.where(is_biased, "unequal_pair", found.status))


def _disagree(model: Model, apart: Estimates, joint: Estimates) -> bool:
    is_ok = apart["status"] == "ok"
    for name in (NAMES[p] for p in model.free if p < 3 or model.count == 1):
        low, high = apart[f"{name}_low"][is_ok], apart[f"{name}_high"][is_ok]
        misses = ((high < joint[f"{name}_low"]) | (low > joint[f"{name}_high"])).sum()
        # One interval in twenty misses anyway. Of dim rows, those that are `ok` are the wilder ones.
        if misses > 0.1 * np.isfinite(apart[name]).sum() + np.sqrt(len(low)):
            return True
    return False
