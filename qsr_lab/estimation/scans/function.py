"""A response from a function of the source's place."""

import inspect
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.estimation.scans.inputs import axis_numbers, numbers
from qsr_lab.estimation.scans.prior import MAX_DEGREE
from qsr_lab.estimation.scans.survey import Expansion, Tabulated
from qsr_lab.optics.series import basis, chebyshev_fit

_MOST_CALLS, _MOST_VALUES, _MOST_TERMS, _CHECKS = 100_000, 30_000_000, 8000, 64
_EXACT, _TOO_ROUGH = 1e-9, 0.02
"""Errors of the series, as shares of the brightest channel."""


def expand_function(
    f: Callable[..., ArrayLike], reach: ArrayLike, center: ArrayLike, axes: str | None
) -> Expansion:
    reaches, middle = numbers(reach, "reach"), numbers(center, "center")
    if not callable(f):
        raise InputError("f must be a function of the source's place. For a table, use Response.from_scan.")
    arguments = _required_arguments(f)
    is_spread = arguments > 1 or reaches.ndim == 0
    reaches = np.full(max(arguments, 1), reaches) if reaches.ndim == 0 else reaches.ravel()
    if not (np.isfinite(reaches).all() and (reaches >= 0).all() and reaches.any()):
        raise InputError(f"reach must be above 0, as one number or one for each axis, not {reach!r}.")
    if middle.size not in (1, len(reaches)) or not np.isfinite(middle).all():
        raise InputError(f"center must be one number, or one for each of the {len(reaches)} axes.")
    columns, half, origin = axis_numbers(axes, len(reaches)), np.zeros(3), np.zeros(3)
    half[columns], origin[columns] = reaches, middle.ravel()

    def sample(points: Array) -> Array:
        return _values(f, (origin + half * points)[:, columns], is_spread)

    exponents, coefficients = _series(sample, half > 0)
    points = np.random.default_rng(0).uniform(-1, 1, (_CHECKS, 3))
    errors = np.sqrt(np.mean((basis(points, exponents) @ coefficients.T - sample(points)) ** 2, axis=0))
    if errors.max() > _TOO_ROUGH * np.abs(coefficients).max():
        raise InputError(
            "f jumps, is noisy or has too much detail for a series over this reach. Give a smaller reach, "
            "or pass its values to Response.from_scan, which smooths them."
        )
    return Expansion(coefficients, exponents, np.where(half > 0, half, 1), origin, Tabulated(errors))


def _required_arguments(f: Callable[..., ArrayLike]) -> int:
    with suppress(TypeError, ValueError):
        parameters = inspect.signature(f).parameters.values()
        return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    return 1


def _values(f: Callable[..., ArrayLike], places: Array, is_spread: bool) -> Array:
    rows = []
    for place in places:
        try:
            rows.append(np.ravel(f(*place) if is_spread else f(place)))
        except (TypeError, IndexError) as error:
            given = f"{len(place)} number(s)" if is_spread else f"an array of {len(place)}"
            raise InputError(
                f"f failed when given {given} ({error}). It gets one place at a time: a number if reach is "
                "one, and otherwise an array like reach."
            ) from error
    values = numbers(rows, "The results of f")
    if values.shape[1] < 2:
        raise InputError("f must return the mean counts of at least 2 channels.")
    is_bad = ~np.isfinite(values) | (values < -0.01 * np.nanmax(values, initial=0))
    if is_bad.any() or not values.max() > 0:
        row, channel = np.unravel_index(is_bad.argmax(), values.shape)
        raise InputError(
            f"f gives {values[row, channel]:g} in channel {channel} at {places[row].round(9).tolist()}. "
            "It must give finite intensities, not amplitudes, everywhere within the reach."
        )
    return values


def _series(sample: Callable[[Array], Array], is_measured: Array) -> tuple[Array, Array]:
    """Interpolates at more and more nodes, until the last terms on each axis vanish or the limits are met."""
    sizes = np.where(is_measured, 12, 1)
    while True:
        nodes = np.stack(np.meshgrid(*map(chebyshev.chebpts1, sizes), indexing="ij"), axis=-1)
        series = sample(nodes.reshape(-1, 3)).reshape(*sizes, -1)
        for axis, size in enumerate(sizes):
            series = np.moveaxis(np.tensordot(chebyshev_fit(size)[1], series, (1, axis)), 0, axis)
        strength = np.abs(series).max(axis=3)
        # Each term now stands for the largest of those above it.
        for axis in range(3):
            strength = np.flip(np.maximum.accumulate(np.flip(strength, axis), axis), axis)
        is_needed = strength > _EXACT * strength.max()
        is_short = is_measured & (np.argwhere(is_needed).max(axis=0) >= sizes - 2)
        larger = np.where(is_short, np.minimum(sizes * 3 // 2, MAX_DEGREE + 1), sizes)
        if (larger == sizes).all() or larger.prod() > min(_MOST_CALLS, _MOST_VALUES / series.shape[3]):
            break
        sizes = larger
    if is_needed.sum() > _MOST_TERMS:
        is_needed = strength > np.sort(strength, axis=None)[-_MOST_TERMS]
    is_needed[tuple(slice(1 + 2 * measured) for measured in is_measured)] = True
    return np.argwhere(is_needed), series[is_needed].T
