"""Estimates from rows of counts, one by one or jointly, with a response that users made."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.estimation.estimates import Estimates
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scans.choice import Centroid, choose_model
from qsr_lab.estimation.scans.descents import Rows
from qsr_lab.estimation.scans.inputs import check_finite, numbers, per_channel
from qsr_lab.estimation.scans.model import Model
from qsr_lab.estimation.scans.search import Search
from qsr_lab.estimation.scans.verdict import Verdicts, judge

_NAMES = ("lx", "ly", "lz", "cx", "cy", "cz")
_NUMBERS_PER_BLOCK, _MOST_COMPARED = 2_000_000, 1000
_ESTIMATED = ("ok", "ambiguous")


class Sorter:
    """A response, the scene sought behind it, and the noise of a table of its counts."""

    def __init__(
        self,
        response: Response,
        rows: Array,
        sources: int,
        centroid: Centroid,
        background: ArrayLike,
        read_noise: ArrayLike | None,
    ) -> None:
        """`rows` are from `checked_rows`. They show the read noise, if it is not stated."""
        if sources not in (1, 2):
            raise InputError(f"sources must be 1 or 2, not {sources!r}.")
        self._background = per_channel(background, "The background", rows.shape[1])
        noise = _evident_read_noise(rows) if read_noise is None else read_noise
        self._floor = self._background + per_channel(noise, "The read noise", rows.shape[1]) ** 2
        self.model = choose_model(response, sources, centroid)
        self._search = Search(self.model)

    def each(self, rows: Array, progress: Progress = no_progress) -> Estimates:
        size, blocks = max(_NUMBERS_PER_BLOCK // self._search.size, 1), []
        for first in range(0, len(rows), size):
            if len(rows) > size:
                progress("Estimating", first / len(rows))
            blocks.append(_columns(self._search, rows[first : first + size] - self._background, self._floor))
        blocks = blocks or [_columns(self._search, rows, self._floor)]
        columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        return Estimates({"frame": np.arange(len(rows)), **columns})

    def joint(self, rows: Array, progress: Progress = no_progress) -> Estimates:
        """The fit of the rows' sum. Unlike a mean of their estimates, it is not biased near zero."""
        apart = self.each(rows[:: len(rows) // _MOST_COMPARED + 1], progress)
        is_ok, search = apart["status"] == "ok", self._search
        if (wander := _wander(self.model, apart)) is not None:
            search = Search(self.model.with_wander(wander))
        total = (rows - self._background).sum(axis=0, keepdims=True)
        columns = _columns(search, total, len(rows) * self._floor, keeps_poor_fits=True)
        for name in (_NAMES[p] for p in self.model.free if p < 3 or self.model.count == 1):
            low, high = (apart[f"{name}_{end}"][is_ok] for end in ("low", "high"))
            misses = ((high < columns[f"{name}_low"]) | (low > columns[f"{name}_high"])).sum()
            # One interval in twenty misses anyway, and a few more at low light.
            if misses > 0.1 * len(low) + np.sqrt(len(low)) and columns["status"][0] in ("ok", "poor_fit"):
                columns["status"] = np.array(["frames_disagree"])
        return Estimates({"frame": np.zeros(1, dtype=int), **columns})


def checked_rows(counts: ArrayLike, response: Response) -> Array:
    if not isinstance(response, Response):
        raise InputError("response must come from Response.from_scan or Response.from_function.")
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


def _evident_read_noise(rows: Array) -> float:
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


def _wander(model: Model, apart: Estimates) -> Array | None:
    """Shifts with the covariance by which a pair's centroid moved. Left in the sum, that would read as l."""
    axes, is_ok = np.flatnonzero(model.fits_centroid), apart["status"] == "ok"
    if model.count == 1 or not len(axes) or is_ok.sum() < 2:
        return None
    places, sigmas = (np.array([apart[f"{kind}c{'xyz'[a]}"][is_ok] for a in axes]) for kind in ("", "sigma_"))
    weights = apart["photons"][is_ok] / apart["photons"][is_ok].sum()
    places -= (places @ weights)[:, None]
    noise = np.diag(sigmas**2 @ (weights * (1 - weights)))
    units = model.reach[axes]
    variances, directions = np.linalg.eigh(((places * weights) @ places.T - noise) / np.outer(units, units))
    shifts = np.zeros((len(axes), 3))
    shifts[:, axes] = (directions * np.sqrt(len(axes) * variances.clip(0))).T.clip(-0.8, 0.8) * units
    return np.vstack([shifts, -shifts]) if shifts.any() else None


def _columns(search: Search, signal: Array, floor: Array, keeps_poor_fits: bool = False) -> dict[str, Array]:
    model, count = search.model, len(signal)
    is_lit = signal.sum(axis=1) > 6 * np.sqrt(floor.sum())
    rows = Rows.of(signal[is_lit], floor)
    found = judge(search, rows) if len(rows) else _no_verdicts(len(model.free))
    status = np.full(count, "no_light", dtype="U15")
    status[is_lit] = found.status
    is_kept = np.isin(found.status, (*_ESTIMATED, "poor_fit") if keeps_poor_fits else _ESTIMATED)

    def column(values: Array, where: Array = is_kept) -> Array:
        whole = np.full(count, np.nan)
        whole[is_lit] = np.where(where, values, np.nan)
        return whole

    def group(kind: Array, pattern: str, values: Array, is_place: bool = False) -> dict[str, Array]:
        origin = np.array([0, 0, 0, *model.center]) * is_place
        return {
            pattern.format(_NAMES[p]): column(origin[p] + model.reach[p % 3] * values[:, place])
            for place, p in enumerate(model.free)
            if kind[place]
        }

    wanted = model.free < 3 if model.count == 2 else model.free >= 3
    columns = (
        group(wanted, "{}", found.values, True) | group(wanted, "sigma_{}", found.sigma) | {"status": status}
    )
    columns |= group(wanted, "{}_low", found.low, True) | group(wanted, "{}_high", found.high, True)
    columns |= group(wanted, "systematic_{}", found.systematic)
    columns |= group(~wanted, "{}", found.values, True) | group(~wanted, "sigma_{}", found.sigma)
    columns |= group(~wanted, "systematic_{}", found.systematic)
    if model.count == 2 and wanted.sum() > 1:
        columns["signs"] = np.full(count, "", dtype="U3")
        marks = np.array(["?", "+", "-"])[found.signs[is_kept][:, wanted].astype(int)]
        columns["signs"][np.flatnonzero(is_lit)[is_kept]] = ["".join(row) for row in marks]
    everywhere = np.ones(len(rows), dtype=bool)
    return columns | {"photons": column(found.photons), "misfit": column(found.misfit, everywhere)}


def _no_verdicts(free: int) -> Verdicts:
    table, column = np.empty((0, free)), np.empty(0)
    return Verdicts(table, table, table, table, table, table, column.astype(str), column, column)
