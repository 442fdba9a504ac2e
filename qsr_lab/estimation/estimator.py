"""One maximum-likelihood estimator for every response and scene, live or in batches."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.estimation import caveats, sight
from qsr_lab.estimation.fits import FIT, FIT_SIZE
from qsr_lab.estimation.kernel.fitting import NO_RESIDUALS, Fitter, fitter
from qsr_lab.estimation.kernel.problem import build_problem
from qsr_lab.estimation.response import NO_BLUR, Blur, Response, select_values
from qsr_lab.estimation.scene import Scene
from qsr_lab.estimation.systematic import Systematic
from qsr_lab.estimation.tiles import Tiles

_BATCH_ROWS = 2048
_MANY_COEFFICIENTS = 40_000
"""Beyond this many, or beyond 400 terms with a free centroid, a response is fitted in tiles."""


@dataclass(frozen=True, eq=False)
class Estimator:
    response: Response
    scene: Scene
    pixels: Array
    """How many pixels each value sums."""
    read_variance: Array
    """Of each value, in e². A known background counts here too, once it is taken off the values."""
    checks: int = 0
    """This many values at the end are not fitted; they test whether the frame fits the response."""
    background_value: int = -1
    """Which value sums dark pixels. Without one the background is zero."""
    reports_signs: bool = False
    field_error: float = 0.0
    """How far the response's field may be off, as a share of the brightest value's, in a good fit."""
    excess_noise_factor: float = 1.0
    depth_rms: float = 0.0
    """How much the SLM's depth of modulation changes between frames. It is fitted if the response has it."""
    systematic: Systematic | None = None
    tolerance: float = 2e-5
    """The share of the light by which the response may be changed to make it cheaper."""
    blur: Blur = NO_BLUR

    def fit_one(self, values: Array, frames: int = 1, residuals: Array | None = None) -> Array:
        """A flat row of `FIT`, for contiguous float64 values that sum `frames` frames.

        `residuals` is filled with the values less their best fit.
        """
        fit_rows = self._fit_rows if self._caveats else self._fitter
        return fit_rows(values[None], float(frames), NO_RESIDUALS if residuals is None else residuals)[0]

    def fit(self, rows: Array, progress: Progress = no_progress) -> Array:
        """An array of `FIT`, using every core."""
        outputs = np.empty((len(rows), FIT_SIZE))
        self._fitter  # noqa: B018  Built once, not in each thread.

        def fit_batch(first: int) -> int:
            batch = np.array(rows[first : first + _BATCH_ROWS], dtype=float, order="C")
            outputs[first : first + len(batch)] = self._fit_rows(batch, 1)
            return first + len(batch)

        if len(rows) <= _BATCH_ROWS:
            fit_batch(0)
            return outputs.view(FIT)[:, 0]
        pool = ThreadPoolExecutor(os.cpu_count())
        try:
            for done in pool.map(fit_batch, range(0, len(rows), _BATCH_ROWS)):
                progress("Estimating", done / len(rows))
        finally:
            pool.shutdown(cancel_futures=True)
        return outputs.view(FIT)[:, 0]

    def prepare(self) -> None:
        """Do now what would otherwise hold up the first frames."""
        self._fit_rows(np.empty((0, len(self.pixels))), 1)

    def blurred(self, blur: Blur) -> Self:
        """For counts that were added over frames in which the sources moved together."""
        other = replace(self, blur=blur)
        if isinstance(self._fitter, Tiles) and isinstance(other._fitter, Tiles):
            other._fitter.recent = self._fitter.recent
        return other

    @property
    def fitted(self) -> slice:
        return slice(0, len(self.pixels) - self.checks)

    @property
    def fits_depth(self) -> bool:
        return self.depth_rms > 0 and self.response.depth_powers is not None

    @cached_property
    def blind_flips(self) -> Array:
        """For each flip of l's signs, whether the fitted values cannot be trusted to show it."""
        return sight.blind_flips(select_values(self.response, self.fitted), self._searched, self.field_error)

    @cached_property
    def blind_axes(self) -> Array:
        """For each free axis of the centroid, whether its sign cannot be seen."""
        return sight.blind_axes(select_values(self.response, self.fitted), self.scene, self.field_error)

    @cached_property
    def _even_axes(self) -> Array:
        """Those without even a faint trace of the sign, which a fit would have to follow."""
        return sight.blind_axes(select_values(self.response, self.fitted), self.scene, self.field_error / 20)

    @cached_property
    def _searched(self) -> Scene:
        """Where one source looks the same on both sides it is fitted as a pair, which is regular at zero."""
        scene = self.scene
        if scene.count == 2:
            return scene
        limits = scene.centroid_limits
        return Scene.within(limits * self._even_axes, limits * ~self._even_axes, scene.middle)

    @cached_property
    def _fitter(self) -> Fitter:
        scene, (values, terms) = self._searched, self.response.coefficients.shape
        is_wide = terms > 400 and scene.centroid_limits.any()
        if is_wide or (values - self.checks) * terms > _MANY_COEFFICIENTS:
            return Tiles(self, scene)
        return fitter(build_problem(self, scene))

    @cached_property
    def _caveats(self) -> list[Callable[[Array], None]]:
        scene, found = self.scene, list[Callable[[Array], None]]()
        if scene.count == 1 and self._even_axes.any():
            found.append(partial(caveats.pair_as_place, is_even=self._even_axes, middle=scene.middle))
        if scene.count == 1 and self.blind_axes.any():
            found.append(partial(caveats.unsigned_place, is_blind=self.blind_axes, middle=scene.middle))
        if scene.brightness_ratio.is_free:
            limits, is_tracked = scene.brightness_ratio, scene.centroid_limits > 0
            found.append(
                partial(
                    caveats.unsure_ratio, limits=limits, is_tracked=is_tracked, field_error=self.field_error
                )
            )
        if scene.lz.is_free and self.blind_axes[2]:
            found.append(caveats.unseen_focus)
        return found

    def _fit_rows(self, rows: Array, frames: float, residuals: Array = NO_RESIDUALS) -> Array:
        outputs = self._fitter(rows, float(frames), residuals)
        for widen in self._caveats:
            widen(outputs.view(FIT)[:, 0])
        return outputs
