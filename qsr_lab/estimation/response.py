"""A response: the expected photons in each measured value for one point source at r."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.estimation.scans.function import expand_function
from qsr_lab.estimation.scans.image import expand_image
from qsr_lab.estimation.scans.scan import expand_scan
from qsr_lab.estimation.scans.survey import Survey
from qsr_lab.optics.series import basis, exponents_within, reexpanded, reexpansion


@dataclass(frozen=True, eq=False)
class Blur:
    """How the sources' common place and the SLM's depth varied over frames whose counts were added."""

    shifts: Array
    """(n, 3), with their `weights` (n,), which sum to 1 and may be negative."""
    weights: Array
    depth_variance: float = 0.0
    sigma_depth_variance: float = 0.0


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
    survey: Survey | None = None
    """How well and where the response is known, if it was made from a scan, an image or a function."""

    @classmethod
    def from_scan(
        cls,
        places: ArrayLike,
        counts: ArrayLike,
        *,
        axes: str | None = None,
        background: ArrayLike = 0,
        progress: Progress = no_progress,
    ) -> "Response":
        """The response of any mode sorter or camera, from one source's counts at known places.

        The scan is smoothed as far as its noise calls for, and what remains of that noise becomes the
        estimates' systematic error. The source's power may change from row to row.

        Args:
            places: (n,) or (n, axes), in any unit, which is then that of the estimates. They may repeat,
                and need not form a grid. Each axis needs at least 3 values.
            counts: (n, channels) or (n, height, width): counts, mean counts or anything in proportion to
                them, with 2 to 20,000 channels. Noise may leave some below zero.
            axes: The names of the places' columns, such as "z" or "xz". By default x, y and z in turn.
            background: What a channel holds in one row with no source, in the unit of `counts`: one number
                or (channels,). It is taken off.
            progress: Called with a description and the share done.

        Returns:
            A response for `estimate`, which holds among the scanned places and nowhere else.

        Raises:
            InputError: The shapes do not match, a value is not finite, or the places do not span the axes.
        """
        return cls(**expand_scan(places, counts, axes, background, progress)._asdict())

    @classmethod
    def from_image(
        cls, image: ArrayLike, pixel_pitch: float, *, reach: float | None = None, background: ArrayLike = 0
    ) -> "Response":
        """The lateral response of a plain camera, made by shifting one image of one source.

        x runs along the columns and y along the rows, from where the source is in this image. The image's
        noise becomes the estimates' systematic error.

        Args:
            image: (rows, columns), or (columns,) for a line of pixels, which measures x alone. It shows the
                same pixels as the frames to be estimated, at most 20,000, in any unit of light.
            pixel_pitch: The distance between pixels, in any unit, which is then that of the estimates.
            reach: How far a source may move, in that unit. By default one and a half times the spot's full
                width at half maximum, and at most half way to the image's edge.
            background: What a pixel holds with no source, in the image's unit: one number or an image.

        Returns:
            A response for `estimate`.

        Raises:
            InputError: The image shows no whole spot, or its pixels are too coarse to shift it.
        """
        return cls(**expand_image(image, pixel_pitch, reach, background)._asdict())

    @classmethod
    def from_function(
        cls, f: Callable[..., ArrayLike], reach: ArrayLike, *, center: ArrayLike = 0, axes: str | None = None
    ) -> "Response":
        """The response of a mode sorter whose formula is known.

        Args:
            f: Gives (channels,), in proportion to one source's mean counts, for one place. That is a number
                if `reach` is one, and otherwise an array like `reach`. `f(x, y)` and `f(x, y, z)` work too.
            reach: How far from `center` a source may be: one number or (axes,), in any unit, which is then
                that of the estimates. An axis with a reach of 0 is not measured.
            center: The middle of the range: one number or (axes,), in the same unit.
            axes: The names of the coordinates, such as "z" or "xz". By default x, y and z in turn.

        Returns:
            A response for `estimate`.

        Raises:
            InputError: `f` is negative, not finite or not smooth within the reach.
        """
        return cls(**expand_function(f, reach, center, axes)._asdict())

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
        span = slice(used[0], used[-1] + 1) if used[-1] - used[0] + 1 == len(used) else used
        old, coefficients = response.exponents[used], response.coefficients[:, span]
        if blur is NO_BLUR:
            coefficients = reexpanded(coefficients, old, new, scale, shifts[0])
        else:
            coefficients = coefficients @ (
                shares[used, None] * reexpansion(old, new, scale, shifts, blur.weights)
            )
        parts.append(Response(coefficients, new, np.where(scale > 0, reach, 1.0), center))
    return with_depth(*parts) if len(parts) > 1 else parts[0]
