"""A response: the expected photons in each measured value for one point source at r."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.optics.series import basis, exponents_within, reexpansion


@dataclass(frozen=True, eq=False)
class Blur:
    """How the sources' common place and the SLM's depth varied over frames whose counts were added."""

    shifts: Array
    """(n, 3), with their `weights` (n,), which sum to 1 and may be negative."""
    weights: Array
    depth_variance: float = 0.0


NO_BLUR = Blur(np.zeros((1, 3)), np.ones(1))


@dataclass(frozen=True, eq=False)
class Response:
    """The expected photons in each measured value for one point source at r.

    Each value is a Chebyshev series in (r - center) / reach, which holds within ±`reach` of `center`.
    """

    coefficients: Array
    """(values, M)."""
    exponents: Array
    """(M, 3). An axis whose exponents are all 0 is not measured."""
    reach: Array
    """(3,)."""
    center: Array = field(default_factory=lambda: np.zeros(3))
    depth_powers: Array | None = None
    """(M,): each term is also multiplied by this power of the SLM's relative change in depth."""

    @property
    def _powers(self) -> Array:
        return np.zeros(len(self.exponents), dtype=int) if self.depth_powers is None else self.depth_powers

    def source(self, r: ArrayLike, depth: float = 0.0) -> Array:
        """The values for one source.

        Args:
            r: (..., 3), its places, in the response's unit.
            depth: The SLM's relative change in depth of modulation.

        Returns:
            (..., values), in photons for a flux of 1.
        """
        return (basis(self._scaled(r), self.exponents) * depth**self._powers) @ self.coefficients.T

    def gradient(self, r: ArrayLike) -> Array:
        """The slopes of `source`.

        Args:
            r: (3,), one place, in the response's unit.

        Returns:
            (values, 3), in photons per unit of r.
        """
        slopes = np.array([basis(self._scaled(r), self.exponents, along) for along in range(3)])
        return self.coefficients @ (slopes * (self._powers == 0)).T / self.reach

    def pair(self, l: ArrayLike, centroid: ArrayLike = (0, 0, 0), brightness_ratio: float = 1.0) -> Array:
        """The values for two sources at `centroid` ± `l`.

        Args:
            l: (..., 3), half their separation, in the response's unit.
            centroid: (..., 3), their midpoint.
            brightness_ratio: The source at -l over the one at +l.

        Returns:
            (..., values), in photons for a flux of 1 from both together.
        """
        plus, minus = self.source(np.stack([np.add(centroid, l), np.subtract(centroid, l)]))
        return (plus + brightness_ratio * minus) / (1 + brightness_ratio)

    def _scaled(self, r: ArrayLike) -> Array:
        return (np.asarray(r) - self.center) / self.reach


def depth_powers(response: Response) -> Array:
    return response._powers


def measured_axes(response: Response) -> Array:
    return response.exponents.max(axis=0) > 0


def select_values(response: Response, values: Array | slice) -> Response:
    return replace(response, coefficients=response.coefficients[values])


def select_terms(response: Response, keep: Array) -> Response:
    powers = None if response.depth_powers is None else response.depth_powers[keep]
    return Response(
        response.coefficients[:, keep], response.exponents[keep], response.reach, response.center, powers
    )


def even_part(response: Response) -> Response:
    """Only the terms that an equal pair about the response's centre sees."""
    return select_terms(response, response.exponents.sum(axis=1) % 2 == 0)


def folded(response: Response) -> Response:
    """The mean over all mirror images about the response's centre."""
    return select_terms(response, (response.exponents % 2 == 0).all(axis=1))


def with_depth(response: Response, *terms: Response) -> Response:
    """`terms` are those linear, quadratic, and so on, in the SLM's depth. All share one box."""
    parts = (response, *terms)
    return replace(
        response,
        coefficients=np.hstack([part.coefficients for part in parts]),
        exponents=np.vstack([part.exponents for part in parts]),
        depth_powers=np.repeat(np.arange(len(parts)), [len(part.exponents) for part in parts]),
    )


def within(response: Response, center: Array, reach: Array, blur: Blur = NO_BLUR) -> Response:
    """The same on a smaller box, where fewer terms will do. An axis with no reach is held at its centre."""
    scale, powers = reach / response.reach, response._powers
    shifts = (center + blur.shifts - response.center) / response.reach
    if blur is NO_BLUR and np.allclose(scale, 1, rtol=1e-12) and not shifts.any():
        return response
    degrees = response.exponents.max(axis=0)
    local = np.where(
        scale > 0, np.minimum(degrees + 0.99, np.maximum(1.3 * scale, 0.8 * scale**0.5) * degrees + 2), 0
    )
    parts = []
    for power in range(powers.max() + 1):
        new = exponents_within(np.where(local > 0, np.maximum(local - 1.5 * power, 1), 0) if power else local)
        # A term in depth² also has a mean over frames.
        shares = (powers == power) + blur.depth_variance * (powers == 2) * (power == 0)
        used = np.flatnonzero(shares)
        change = shares[used, None] * reexpansion(response.exponents[used], new, scale, shifts, blur.weights)
        span = slice(used[0], used[-1] + 1) if used[-1] - used[0] + 1 == len(used) else used
        coefficients = response.coefficients[:, span] @ change
        parts.append(Response(coefficients, new, np.where(scale > 0, reach, 1.0), center))
    return with_depth(*parts) if len(parts) > 1 else parts[0]
