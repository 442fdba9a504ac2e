"""Rows of counts with their noise, and their likelihood with the flux and the background fitted.

Read noise and the response's own error are added to both count and mean, which makes the count Poisson to
second order. The response's error is the flux squared times a variance, so it differs from row to row.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.counts.model import Model

_LEAST_OFFSET, _LEAST_FLUX = 1e-6, 1e-9


class Levels(NamedTuple):
    flux: Array
    """(n, 1)."""
    pedestal: Array
    """(n, 1): the background of a channel, beyond the stated one."""
    means: Array
    """(n, channels), with the offsets. They are the counts' variances too."""


@dataclass(frozen=True, eq=False)
class Rows:
    signal: Array
    """(n, channels), without the stated background."""
    floor: Array
    """The variance of that background and the read noise, in the same shape."""
    errors: Array
    """The variance from the response."""
    offsets: Array
    """All that is added to both count and mean."""
    fits_background: bool

    @classmethod
    def of(cls, signal: Array, floor: Array, fits_background: bool) -> Self:
        floor = np.broadcast_to(floor, signal.shape)
        return cls(signal, floor, np.zeros(signal.shape), floor + _LEAST_OFFSET, fits_background)

    def __getitem__(self, index: Array) -> Self:
        arrays = (self.signal[index], self.floor[index], self.errors[index], self.offsets[index])
        return type(self)(*arrays, self.fits_background)

    def __len__(self) -> int:
        return len(self.signal)

    @property
    def counts(self) -> Array:
        return self.signal + self.offsets

    def at(self, model: Model, states: Array) -> Self:
        """With the response's error at these states, one for each row."""
        light = model.light(states)
        flux = self._rough(light)[0]
        errors = flux**2 * model.variance(states)
        # The last terms keep a dark channel's mean positive, though its series may dip below zero.
        offsets = errors + np.sqrt(errors).clip(max=1) + 2 * flux * (-light).clip(0) + _LEAST_OFFSET
        return type(self)(self.signal, self.floor, errors, self.floor + offsets, self.fits_background)

    def levels(self, light: Array) -> Levels:
        """The most likely, by Fisher scoring, for `light` (n, channels) at a flux of 1."""
        flux, pedestal = self._rough(light)
        for _ in range(8 if self.fits_background else 4):
            weights = 1 / self._means(flux * light, pedestal)
            residuals = self.signal - flux * light - pedestal
            along = weights * light / (_sum(weights * light**2) + 1e-300)
            if self.fits_background:
                across = weights * (1 - light * _sum(along))
                step = _sum(across * residuals) / (np.abs(_sum(across)) + 1e-300)
                step = np.maximum(step, 0.9 * (self._least_pedestal - pedestal))
                pedestal, residuals = pedestal + step, residuals - step
            flux = np.maximum(flux + _sum(along * residuals), 0.2 * flux)
        return Levels(flux, pedestal, self._means(flux * light, pedestal))

    def costs(self, light: Array) -> Array:
        """(n,): half the deviance, as in the kernel."""
        return half_deviance(self.counts, self.levels(light).means)

    def dark_costs(self) -> Array:
        """The same with no source."""
        pedestal = self.signal.mean(axis=1, keepdims=True).clip(self._least_pedestal)
        return half_deviance(self.counts, self.offsets + pedestal * self.fits_background)

    def _rough(self, light: Array) -> tuple[Array, Array]:
        """A flux and a pedestal to start from."""
        signal, total = self.signal, _sum(light.clip(0)) + 1e-100
        if not self.fits_background:
            # If noise or a wrong background hides the light in the sum, a matched filter still finds it.
            matched = _sum(signal * light) / (_sum(light**2) + 1e-300)
            is_hidden = _sum(signal) < _sum(self.floor)
            flux = np.where(is_hidden, matched, _sum(signal) / total)
            return flux.clip(_LEAST_FLUX / total), np.zeros_like(flux)
        centred = light - light.mean(axis=1, keepdims=True)
        flux = (_sum(centred * signal) / (_sum(centred**2) + 1e-300)).clip(_LEAST_FLUX / total)
        pedestal = (signal - flux * light).mean(axis=1, keepdims=True)
        return flux, pedestal.clip(self._least_pedestal + 0.01 * np.abs(signal).mean(axis=1, keepdims=True))

    @property
    def _least_pedestal(self) -> Array:
        return -0.99 * self.floor.min(axis=1, keepdims=True)

    def _means(self, expected: Array, pedestal: Array) -> Array:
        dark = self.offsets + pedestal
        return np.maximum(expected + dark, 0.1 * dark)


def half_deviance(counts: Array, means: Array) -> Array:
    """How much less likely Poisson counts are with these means than with their own, along the last axis."""
    return (means - counts - counts * np.log(means / (np.abs(counts) + 1e-150))).sum(axis=-1)


def _sum(values: Array) -> Array:
    return values.sum(axis=1, keepdims=True)
