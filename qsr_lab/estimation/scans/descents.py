"""Rows of counts with their noise, and descents of the compiled kernel from chosen states.

The response's own error enters as if it were read noise. It is the flux squared times a variance, so it
differs from row to row.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel import descents
from qsr_lab.estimation.scans.model import CENTROID, L, Model
from qsr_lab.estimation.scene import Scene

SMALLEST_L = descents.SMALLEST_L


@dataclass(frozen=True, eq=False)
class Rows:
    signal: Array
    """(n, channels), without the background."""
    floor: Array
    """The variance of background and read noise, in the same shape."""
    errors: Array
    """The variance from the response."""
    offsets: Array
    """All that is added to both count and mean, to make the count Poisson."""

    @classmethod
    def of(cls, signal: Array, floor: Array) -> Self:
        floor = np.broadcast_to(floor, signal.shape)
        return cls(signal, floor, np.zeros(signal.shape), floor)

    def __getitem__(self, index: Array) -> Self:
        return type(self)(self.signal[index], self.floor[index], self.errors[index], self.offsets[index])

    def __len__(self) -> int:
        return len(self.signal)

    def at(self, model: Model, states: Array) -> Self:
        """With the response's error at these states, one for each row."""
        light = model.light(states)
        flux = self.signal.sum(axis=1, keepdims=True) / _total(light)
        errors = flux**2 * model.variance(states)
        # The last terms keep a dark channel's mean positive, though its series may dip below zero.
        offsets = self.floor + errors + np.sqrt(errors).clip(max=1) + 2 * flux * (-light).clip(0) + 1e-6
        return type(self)(self.signal, self.floor, errors, offsets)

    def flux(self, light: Array) -> Array:
        """(n, 1): the most likely."""
        flux = self.signal.sum(axis=1, keepdims=True) / _total(light)
        for _ in range(4):
            weights = light / self.means(flux * light)
            change = (weights * (self.signal - flux * light)).sum(axis=1) / (weights * light).sum(axis=1)
            flux = np.maximum(flux + change[:, None], 0.2 * flux)
        return flux

    def means(self, expected: Array) -> Array:
        return np.maximum(expected + self.offsets, 0.1 * self.offsets)

    def costs(self, light: Array) -> Array:
        """(n,): half the deviance, as in the kernel."""
        means, counts = self.means(self.flux(light) * light), self.signal + self.offsets
        return (means - counts - counts * np.log(means / (np.abs(counts) + 1e-150))).sum(axis=1)


def _total(light: Array) -> Array:
    return light.clip(0).sum(axis=1, keepdims=True) + 1e-100


class Descents:
    """The kernel stops at the first fit that is good enough. Here it is given one start at a time."""

    def __init__(self, model: Model) -> None:
        self.model, is_free = model, np.isin(np.arange(6), model.free)
        self._descend = descents.Descents(model.unit_response, Scene.within(is_free[L], is_free[CENTROID]))

    def __call__(self, rows: Rows, states: Array, pinned: int | None = None) -> tuple[Array, Array]:
        """The nearest minimum (n, 6) to each row's state, and its misfit, which is NaN if there is none."""
        starts = np.column_stack([states, np.ones(len(states))])
        found, misfit = self._descend(rows.signal, rows.offsets, starts, () if pinned is None else [pinned])
        return found[:, :6], misfit
