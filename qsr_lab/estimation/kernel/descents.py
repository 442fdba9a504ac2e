"""Single descents from starts that the caller chooses, for a search of its own."""

from collections.abc import Iterable

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.compression import MANY_VALUES
from qsr_lab.estimation.fits import FIT
from qsr_lab.estimation.kernel import slots
from qsr_lab.estimation.kernel.fitting import NO_RESIDUALS, fitter
from qsr_lab.estimation.kernel.problem import LEAST_BACKGROUND, problem_fields
from qsr_lab.estimation.measurement import Measurement
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scene import Scene

SMALLEST_L = 1.01e-4
"""The kernel keeps l this far from zero, as a share of the response's reach."""
_PLACES = [*slots.SEPARATION, *slots.CENTROID, slots.SHARE]


class Descents:
    """A state is signed l (3), the midpoint (3) and the brightness ratio. The flux is always fitted."""

    def __init__(self, response: Response, scene: Scene, fits_background: bool = False) -> None:
        """The background is one offset, the same in every value."""
        self._response, ones = response, np.ones(len(response.coefficients))
        measurement = Measurement(response, scene, ones, ones, tolerance=1e-7 * (len(ones) >= MANY_VALUES))
        fields = problem_fields(measurement, scene, False, False, fits_background)
        self._problem, self._fits_background = slots.Problem(**fields | {"tolerance": 1e-3}), fits_background
        self._fit = fitter(self._problem)

    def __call__(
        self, signal: Array, variance: Array, states: Array, held: Iterable[int] = ()
    ) -> tuple[Array, Array]:
        """The nearest minimum (n, 7) to each row's state, within its signs, and its misfit (n,).

        Args:
            signal: (n, values), in counts without any known background.
            variance: (n, values), of all noise but the signal's own.
            states: (n, 7). A row whose descent fails keeps its state, and its misfit is NaN.
            held: The columns of the states that stay as they are.
        """
        problem, (l, midpoint, ratio) = self._problem, np.split(states, [3, 6], axis=1)
        share, mask = ratio / (1 + ratio), sum(1 << _PLACES[column] for column in set(held))
        is_centred = [problem.high[p] > problem.low[p] and not mask >> p & 1 for p in slots.CENTROID]
        centre = midpoint + is_centred * (1 - 2 * share) * l
        starts = np.zeros((len(states), slots.START_SIZE))
        starts[:, slots.SEPARATION] = np.maximum((l / problem.reach) ** 2, 1e-16)
        starts[:, slots.CENTROID] = (centre - problem.center) / problem.reach
        starts[:, slots.SHARE] = share[:, 0]
        plus, minus = self._response.source(np.stack([midpoint + l, midpoint - l]))
        light = ((1 - share) * plus + share * minus).clip(0).sum(axis=1)
        starts[:, slots.FLUX] = signal.clip(0).sum(axis=1).clip(1e-3) / light.clip(1e-30)
        starts[:, slots.OCTANT], starts[:, slots.HELD] = np.signbit(l) @ [1, 2, 4], mask
        starts[:, slots.LEAST_BACKGROUND] = LEAST_BACKGROUND * variance.min(axis=1) * self._fits_background
        # A row is its values, as long as the kernel's, and then their variances in the kernel's order.
        padding = np.zeros((len(signal), len(problem.order) - signal.shape[1]))
        rows = np.ascontiguousarray(np.hstack([signal, padding, variance[:, problem.order]]), float)
        fits = self._fit(rows, 1.0, NO_RESIDUALS, starts).view(FIT)[:, 0]
        found = np.column_stack([fits["best_l"], fits["best_centroid"], fits["best_ratio"]])
        is_found = np.isfinite(found).all(axis=1)
        return np.where(is_found[:, None], found, states), np.where(is_found, fits["misfit"], np.nan)
