"""One maximum-likelihood estimator for every response, live or in batches."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Progress, Vector, no_progress
from qsr_lab.estimation import kernel
from qsr_lab.estimation.fisher import fisher_matrix, variance_bound
from qsr_lab.estimation.likelihood import BACKGROUND, CX, CY, FLUX, PARAMETERS
from qsr_lab.estimation.response import Response, monomials

_BATCH_ROWS = 2048
_MANY_VALUES = 150


@dataclass(frozen=True, eq=False)
class Estimator:
    response: Response
    limits: Vector
    """The largest |l| covered on each axis."""
    pixels: Array
    """How many pixels each value sums."""
    read_variance: Array
    """Of each value, in e²."""
    checks: int = 0
    """This many values at the end are not fitted; they test whether the frame fits the response."""
    background_value: int = -1
    """Which value sums dark pixels. Without one the background is zero."""
    centroid_limit: float = 0.0
    """The centroid is fitted within this distance of the axis in x and y, if above zero."""
    mirror_symmetric: bool = False
    """Whether the fitted values are taken to be blind to the signs of l."""
    reports_signs: bool = False
    field_error: float = 0.0
    """How far the response's field may be off, as a share of the brightest value's, in a good fit."""
    excess_noise_factor: float = 1.0

    def fit_one(self, values: Array, frames: int = 1) -> Array:
        """A row of `kernel` outputs for contiguous float64 values that sum `frames` frames."""
        return kernel.fit_rows(self._problem, values[None], float(frames))[0]

    def fit(self, rows: Array, progress: Progress = no_progress) -> Array:
        """Rows of `kernel` outputs, using every core."""
        problem, outputs = self._problem, np.empty((len(rows), kernel.OUTPUTS))

        def fit_batch(first: int) -> int:
            batch = np.array(rows[first : first + _BATCH_ROWS], dtype=float, order="C")
            outputs[first : first + len(batch)] = kernel.fit_rows(problem, batch, 1.0)
            return first + len(batch)

        if len(rows) <= _BATCH_ROWS:
            fit_batch(0)
            return outputs
        pool = ThreadPoolExecutor(os.cpu_count())
        try:
            for done in pool.map(fit_batch, range(0, len(rows), _BATCH_ROWS)):
                progress("Estimating", done / len(rows))
        finally:
            pool.shutdown(cancel_futures=True)
        return outputs

    def sigma_bound(
        self, l: ArrayLike, flux: float, background_e: float = 0.0, centroid: ArrayLike = (0, 0, 0)
    ) -> Array:
        """The Cramér-Rao bound on σ of lx, ly and lz, with the same nuisance parameters as the fit."""
        response, fitted = self.response.select(self.fitted), self.fitted
        response = response.folded() if self.mirror_symmetric else response
        signal = response.pair(l, centroid)
        gradient = np.column_stack([flux * response.pair_gradient(l, centroid), signal, self.pixels[fitted]])
        mean = flux * signal + max(background_e, 0) * self.pixels[fitted]
        variance = self.excess_noise_factor**2 * mean + self.read_variance[fitted]
        return np.sqrt(variance_bound(fisher_matrix(mean, gradient[:, self._active], variance))[:3])

    @property
    def fitted(self) -> slice:
        return slice(0, len(self.pixels) - self.checks)

    @property
    def _active(self) -> Array:
        centroid = [CX, CY] if self.centroid_limit else []
        background = [BACKGROUND] if self.background_value >= 0 else []
        return np.array([0, 1, 2, *centroid, FLUX, *background], dtype=np.uint32)

    @cached_property
    def _problem(self) -> tuple:
        response = self.response if self.centroid_limit else self.response.even()
        fitted, checks = response.select(self.fitted), response.select(slice(self.fitted.stop, None))
        twist = np.empty((0, 0))
        if self.mirror_symmetric:
            if self.checks:
                twist = fitted.coefficients * (fitted.exponents % 2 == [1, 1, 0]).all(axis=1)
            fitted = fitted.folded()
        octants = 1 if self.mirror_symmetric else 4
        mix, expand = _factorise(fitted)
        starts = self._starts(octants, per_axis=3 if len(expand) else 5)
        templates = np.sqrt(np.abs(fitted.pair(np.sqrt(starts[:, :3]) * _signs(starts) * fitted.reach)))
        problem = kernel.Problem(
            exponents=np.array(fitted.exponents, dtype=np.uint32, order="C"),
            mix=np.array(mix, dtype=float, order="C"),
            expand=np.array(expand, dtype=float, order="C"),
            check_exponents=np.array(checks.exponents, dtype=np.uint32, order="C"),
            checks=np.array(checks.coefficients, dtype=float, order="C"),
            twist=np.array(twist, dtype=float, order="C"),
            pixels=np.array(self.pixels, dtype=float),
            read_variance=np.array(self.read_variance, dtype=float),
            templates=np.array(templates.T, order="C"),
            starts=starts,
            bounds=self._bounds(),
            active=self._active,
            degree=max(int(response.exponents.max()), 2),
            octants=octants,
            tracks_centroid=bool(self.centroid_limit),
            reports_signs=bool(self.reports_signs),
            background_value=int(self.background_value),
            field_error=float(self.field_error),
            excess_variance=float(self.excess_noise_factor**2),
        )
        return tuple(problem)

    def _starts(self, octants: int, per_axis: int) -> Array:
        shares = np.linspace(0.1, 0.9 if per_axis > 3 else 0.75, per_axis)
        axes = [
            (shares * limit / reach) ** 2
            for limit, reach in zip(self.limits, self.response.reach, strict=True)
        ]
        return np.stack(np.meshgrid(*axes, np.arange(octants)), axis=-1).reshape(-1, 4)

    def _bounds(self) -> Array:
        low, high, reach = bounds = np.zeros((3, PARAMETERS))
        reach[:3] = self.response.reach
        # Terms that are odd in l have an infinite slope at s = 0, so s stops just short of it.
        low[:3] = 1e-16 if self.mirror_symmetric else 1e-8
        high[:3] = (self.limits / reach[:3]) ** 2
        high[[CX, CY]] = self.centroid_limit / reach[:2]
        low[[CX, CY]] = -high[[CX, CY]]
        low[FLUX], high[FLUX] = 1e-30, np.inf
        high[BACKGROUND] = np.inf if self.background_value >= 0 else 0
        return bounds


def _signs(starts: Array) -> Array:
    return kernel.OCTANTS[starts[:, 3].astype(int)]


def _factorise(response: Response) -> tuple[Array, Array]:
    """Thousands of pixels vary in only about a hundred ways; using those makes each evaluation cheap."""
    if len(response.coefficients) < _MANY_VALUES:
        return response.coefficients, np.empty((0, 0))
    points = np.random.default_rng(0).uniform(-1, 1, (2 * len(response.exponents), 3))
    samples = response.coefficients @ monomials(0.8 * points, response.exponents).T
    # Dividing by the shot noise keeps dim pixels as accurate as they need to be.
    noise = np.sqrt(np.abs(samples.mean(axis=1)) + 1e-4 * samples.max())[:, None]
    scaled = samples / noise
    strength, directions = np.linalg.eigh(scaled.T @ scaled)
    # Whole vector registers are no slower than partly filled ones.
    rank = -(-int((strength > 1e-10 * strength[-1]).sum()) // 16) * 16
    keep = np.flatnonzero(strength > 1e-15 * strength[-1])[-rank:]
    shapes = scaled @ directions[:, keep] / np.sqrt(strength[keep])
    return shapes.T @ (response.coefficients / noise), shapes * noise
