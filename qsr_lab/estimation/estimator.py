"""One maximum-likelihood estimator for every response and scene, live or in batches."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.estimation import caveats
from qsr_lab.estimation.broadening import broadened, lateral
from qsr_lab.estimation.fits import FIT
from qsr_lab.estimation.kernel.fitting import NO_RESIDUALS, Fitter, fitter
from qsr_lab.estimation.kernel.problem import build_problem
from qsr_lab.estimation.measurement import Measurement
from qsr_lab.estimation.response import Blur, Response
from qsr_lab.estimation.tiles import Tiles

Shortcut = Callable[[Array, dict[str, Array]], Array]
"""Fills the named fields for some of the rows, and gives the numbers of the others."""

_BATCH_ROWS = 2048
_MANY_COEFFICIENTS = 40_000
"""Beyond this many, or beyond 400 terms with a free centroid, a response is fitted in tiles."""


@dataclass(frozen=True, eq=False)
class Estimator(Measurement):
    def fit_one(self, values: Array, frames: float = 1, residuals: Array | None = None) -> Array:
        """A flat row of `FIT`, for contiguous float64 values that sum `frames` frames.

        `residuals`, in single precision, is filled with the values less their best fit.
        """
        fit_rows = self._fit_rows if self._caveats else self._fitter
        return fit_rows(values[None], float(frames), NO_RESIDUALS if residuals is None else residuals)[0]

    def fit(
        self,
        rows: Array,
        progress: Progress = no_progress,
        names: Sequence[str] = (),
        shortcut: Shortcut | None = None,
    ) -> dict[str, Array]:
        """The fields of `FIT` that are named, or else all, for each row. It uses every core."""
        columns = {
            name: np.empty((len(rows), *FIT[name].shape), order="F") for name in names or FIT.names or ()
        }
        self._fitter  # noqa: B018  Built once, not in each thread.

        def fit_batch(first: int) -> int:
            batch = np.array(rows[first : first + _BATCH_ROWS], dtype=float, order="C")
            parts = {name: column[first : first + len(batch)] for name, column in columns.items()}
            left = shortcut(batch, parts) if shortcut else slice(None)
            fits = self._fit_rows(batch[left], 1).view(FIT)[:, 0]
            for name, part in parts.items():
                part[left] = fits[name]
            return first + len(batch)

        if len(rows) <= _BATCH_ROWS:
            fit_batch(0)
            return columns
        pool = ThreadPoolExecutor(os.cpu_count())
        try:
            for done in pool.map(fit_batch, range(0, len(rows), _BATCH_ROWS)):
                progress("Estimating", done / len(rows))
        finally:
            pool.shutdown(cancel_futures=True)
        return columns

    def prepare(self) -> None:
        """Do now what would otherwise hold up the first frames."""
        self._fit_rows(np.empty((0, len(self.pixels))), 1)
        if isinstance(self._fitter, Tiles):
            self._fitter.prepare()

    def response_at(self, fit: np.void) -> Response:
        """The response to sources of the size in this `FIT`. If that was fitted, it takes about 0.2 s."""
        if not self.scene.size.is_free:
            return self.response
        return broadened(self.response, lateral(fit["best_size"] ** 2 - self.response_size**2))

    def broadened(self, covariance: Array) -> Self:
        """For sources that are spread by this (3, 3) covariance more, as by vibration. It may be negative."""
        return replace(self, response=broadened(self.response, covariance))

    def blurred(self, blur: Blur) -> Self:
        """For counts that were added over frames in which the sources moved together."""
        other = replace(self, blur=blur)
        if isinstance(self._fitter, Tiles) and isinstance(other._fitter, Tiles):
            other._fitter.recent = self._fitter.recent
        return other

    @cached_property
    def _fitter(self) -> Fitter:
        scene, (values, terms) = self.searched, self.response.coefficients.shape
        is_wide = terms > 400 and scene.centroid_limits.any()
        if is_wide or (values - self.checks) * terms > _MANY_COEFFICIENTS:
            return Tiles(self, scene)
        return fitter(build_problem(self, scene))

    @cached_property
    def _caveats(self) -> list[Callable[[Array], None]]:
        scene, found = self.scene, list[Callable[[Array], None]]()
        if scene.count == 1 and self.even_axes.any():
            found.append(partial(caveats.pair_as_place, is_even=self.even_axes, middle=scene.middle))
        if scene.count == 1 and self.blind_axes.any():
            found.append(partial(caveats.unsigned_place, is_blind=self.blind_axes, middle=scene.middle))
        if scene.brightness_ratio.is_free:
            found.append(partial(caveats.unsure_ratio, scene=scene, field_error=self.field_error))
        if scene.lz.is_free and self.blind_axes[2]:
            found.append(caveats.unseen_focus)
        return found

    def _fit_rows(self, rows: Array, frames: float, residuals: Array = NO_RESIDUALS) -> Array:
        outputs = self._fitter(rows, float(frames), residuals)
        for widen in self._caveats:
            widen(outputs.view(FIT)[:, 0])
        return outputs
