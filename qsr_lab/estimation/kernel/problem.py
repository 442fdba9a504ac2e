"""Lays a response, a scene and the noise out as the compiled fit wants them."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from qsr_lab.arrays import Array
from qsr_lab.estimation.broadening import SHAPE_ERROR
from qsr_lab.estimation.compression import MANY_VALUES, factorised, pruned, whole_range_factors
from qsr_lab.estimation.fits import DIM_PHOTONS, FALSE_ALARM_RATE
from qsr_lab.estimation.kernel import slots, starts
from qsr_lab.estimation.kernel.lanes import in_blocks
from qsr_lab.estimation.kernel.slots import (
    BACKGROUND,
    CENTROID,
    DEPTH,
    FLUX,
    PANEL,
    SEPARATION,
    SHARE,
    SIZE,
    Problem,
)
from qsr_lab.estimation.measurement import Measurement
from qsr_lab.estimation.response import (
    Response,
    depth_powers,
    even_part,
    folded,
    select_terms,
    select_values,
    within,
)
from qsr_lab.estimation.scene import ONE, Scene
from qsr_lab.estimation.systematic import AXIS_WEIGHTS

LEAST_BACKGROUND = -0.7
"""Times the least read variance of a pixel: a background may be negative while every mean is positive."""
_LARGEST_DEPTH = 0.15
_ROUGH, _FOR_CHECKS = 3e-3, 1e-4
"""How exact the response must be, to find where the sources roughly are and to judge a fit."""
_COSTLY = 10**6
"""With more coefficients than this, tiles are built from shapes, and a rough response is twice as rough."""
_SIZE_SPAN = np.array([0.12, 0.12, 0.0])
"""A fitted size needs the response's lateral derivatives, even along an axis on which nothing moves."""


def build_problem(
    measurement: Measurement, scene: Scene, *, is_tile: bool = False, is_rough: bool = False
) -> Problem:
    """`scene` lies within the measurement's. A tile is small enough for a linear guess. A rough problem is
    exact enough for a dim frame, and only locates a bright one."""
    return Problem(**problem_fields(measurement, scene, is_tile, is_rough))


def problem_fields(
    measurement: Measurement, scene: Scene, is_tile: bool, is_rough: bool, fits_background: bool = False
) -> dict[str, Any]:
    shapes, response = None, measurement.response
    # A few hundred shapes stand in for thousands of values, which makes a tile quick to build.
    if (is_tile or is_rough) and response.coefficients.size > _COSTLY and not measurement.checks:
        shapes, response = whole_range_factors(response, measurement.tolerance) or (None, response)
    response = _on_box(measurement, response, scene)
    is_equal = scene.brightness_ratio == ONE
    is_even = (
        is_equal and not scene.centroid_limits.any() and np.allclose(scene.middle, response.center, atol=0)
    )
    response = even_part(response) if is_even else response
    fitted = select_values(response, measurement.fitted)
    is_folded = is_even and bool(measurement.blind_flips.all())
    fitted = folded(fitted) if is_folded else fitted
    is_many = measurement.fitted.stop >= MANY_VALUES
    is_costly = measurement.fitted.stop * len(fitted.exponents) > _COSTLY
    tolerance = _ROUGH * (1 + is_costly) if is_rough else measurement.tolerance
    fitted = pruned(fitted, tolerance, shapes) if tolerance else fitted

    low, high = _bounds(measurement, scene, response, is_folded, fits_background)
    active = np.flatnonzero(high > low)
    in_basis = active[active < FLUX]
    row = np.full(slots.PARAMETERS, slots.ROWS)
    row[[FLUX, *in_basis, BACKGROUND]] = range(len(in_basis) + 2)
    is_relative = is_equal or scene.brightness_ratio.is_free
    octants = np.zeros(1, dtype=int) if is_folded else _octants(scene, is_relative)
    box = starts.Box(low, high, fitted)
    grid = starts.start_grid(box, octants, is_tile, is_many)
    if is_many:
        # What the factors leave out is nearly orthogonal to what is fitted, so it may be larger. The shapes
        # are weighed by the whole range's noise, which overrates that of a tile's dark values.
        left_out = tolerance * (20 if shapes is None and not is_rough else 3)
        layout = _many_values(box, grid, *factorised(fitted, left_out, shapes), measurement, is_tile)
    else:
        layout = _few_values(box, grid)
    order = np.append(layout.pop("order"), np.arange(len(measurement.pixels))[measurement.fitted.stop :])
    checks = _checks(measurement, response, tolerance, is_folded)
    systematic = measurement.systematic
    return (
        layout
        | checks
        | {
            "terms": _terms(fitted),
            "order": order,
            "fitted": len(order) - measurement.checks,
            "pixels": np.append(measurement.pixels, 0)[order],
            "read_variance": np.append(measurement.read_variance, 1)[order],
            "background_value": min(measurement.background_value, 0)
            if is_many
            else measurement.background_value,
            "starts": grid,
            "low": low,
            "high": high,
            "active": active,
            "row": row,
            "rows": len(in_basis) + 1,
            "octants": octants,
            "degree": max(fitted.exponents.max(), checks["check_terms"][:3].max(initial=0), 2),
            "sides": 1 if is_even or scene.count == 1 else 2,
            "is_folded": is_folded,
            "blind_flips": int(measurement.blind_flips[:7] @ 2 ** np.arange(7)) + 128 * is_relative,
            "is_relative": is_relative,
            "reports_signs": measurement.reports_signs,
            "reach": response.reach,
            "center": response.center,
            "axis_weights": AXIS_WEIGHTS,
            "systematic": (systematic.floor, systematic.linear, systematic.quadratic)
            if systematic
            else np.nan,
            "shape_error": SHAPE_ERROR,
            "response_size": measurement.response_size,
            "field_error": max(measurement.field_error, 3 * tolerance * is_rough),
            "excess_variance": measurement.excess_noise_factor**2,
            "depth_precision": measurement.depth_rms**-2 if measurement.fits_depth else 0,
            # Without light the other parameters mean nothing, but each lets the fit find more in the noise.
            "light_threshold": chdtri(1 + (in_basis != DEPTH).sum(), FALSE_ALARM_RATE) / 2,
            "locates_above": DIM_PHOTONS if is_rough else np.inf,
            "tolerance": 0.05 if is_many else 1e-3 if is_folded else 1e-4,
        }
    )


def _on_box(measurement: Measurement, response: Response, scene: Scene) -> Response:
    """The response wherever the scene can put a source, as far as it is known there."""
    # The fainter source lies farther from the light's centre.
    imbalance = max(abs(1 - ratio) / (1 + ratio) for ratio in scene.brightness_ratio)
    span = scene.l_limits * (1 + imbalance * (scene.centroid_limits > 0)) + scene.centroid_limits
    span = np.maximum(span, _SIZE_SPAN * scene.size.is_free)
    low, high = np.clip(
        scene.middle + np.array([-span, span]),
        response.center - response.reach,
        response.center + response.reach,
    )
    response = within(response, (low + high) / 2, (high - low) / 2, measurement.blur)
    if not measurement.fits_depth and response.depth_powers is not None:
        response = replace(select_terms(response, response.depth_powers == 0), depth_powers=None)
    return response


def _bounds(
    measurement: Measurement, scene: Scene, response: Response, is_folded: bool, fits_background: bool
) -> tuple[Array, Array]:
    low, high = np.zeros((2, slots.PARAMETERS))
    squares, places = list(SEPARATION), list(CENTROID)
    high[squares] = np.minimum(scene.l_limits / response.reach, 1) ** 2
    # Terms that are odd in l have an infinite slope at s = 0, so s stops just short of it.
    low[squares] = np.minimum(high[squares], 1e-16 if is_folded else 1e-8)
    ends = scene.middle + np.array([-scene.centroid_limits, scene.centroid_limits])
    low[places], high[places] = np.clip((ends - response.center) / response.reach, -1, 1)
    low[SHARE], high[SHARE] = (ratio / (1 + ratio) for ratio in scene.brightness_ratio)
    if scene.size.is_free:
        low[SIZE], high[SIZE] = (size**2 - measurement.response_size**2 for size in scene.size)
    high[DEPTH] = _LARGEST_DEPTH * measurement.fits_depth
    low[DEPTH], low[FLUX], high[FLUX] = -high[DEPTH], 1e-30, np.inf
    if fits_background or measurement.background_value >= 0:
        least_variance = (measurement.read_variance / measurement.pixels).min()
        low[BACKGROUND] = LEAST_BACKGROUND * least_variance / measurement.excess_noise_factor**4
        high[BACKGROUND] = np.inf
    return low, high


def _octants(scene: Scene, is_relative: bool) -> Array:
    """If l and -l are the same scene, the first free axis stays positive."""
    free = int((scene.l_limits > 0) @ [1, 2, 4])
    flipped = free & (free - 1) if is_relative else free
    return np.array([octant for octant in range(8) if not octant & ~flipped])


def _few_values(box: starts.Box, grid: Array) -> dict[str, Any]:
    roots = starts.root_signals(box, grid)
    layout = {
        "coefficients": in_blocks(box.response.coefficients.T, float),
        "rank": 0,
        "order": np.arange(roots.shape[1]),
        "templates": roots.T,
        "start_norms": np.tile(1 / np.linalg.norm(roots, axis=1).clip(1e-30), (2, 1)),
    }
    return layout if box.is_centred.any() else layout | {"refinements": starts.refinements(box, grid)}


def _many_values(
    box: starts.Box, grid: Array, mix: Array, expand: Array, measurement: Measurement, is_tile: bool
) -> dict[str, Any]:
    """The values go in order of how much they change, after the dark one, and in whole panels."""
    factors, expand = starts.scene_terms(box, grid) @ mix.T, expand.astype(np.float32, copy=False)
    level = np.abs(factors.mean(axis=0).astype(np.float32) @ expand)
    weights = 1 / (level + level.max() * np.array([[0.3], [1e-3]], np.float32))
    leverage = np.einsum("rk,rk->k", expand[:12], expand[:12]) * weights[1]
    if measurement.background_value >= 0:
        leverage[measurement.background_value] = np.inf
    order = np.pad(np.argsort(-leverage, kind="stable"), (0, -len(level) % PANEL), constant_values=-1)

    def ordered(matrix: Array) -> Array:
        return matrix.take(order, axis=1) * (order >= 0)

    expand, weights = ordered(expand), ordered(weights)
    grams = [each @ each.T for each in expand * np.sqrt(weights[:, None])]
    with_background = np.vstack(
        [expand, ordered(measurement.pixels[None, measurement.fitted])], dtype=np.float32
    )
    layout = {
        "order": order,
        "mix": in_blocks(np.column_stack([mix.T, np.zeros(mix.shape[1])])),
        "expand": in_blocks(with_background),
        "contract": in_blocks(with_background.T.reshape(-1, PANEL, len(with_background))),
        "rank": len(with_background),
        "templates": factors.T,
        "start_weights": weights,
        "start_norms": np.array(
            [((factors @ gram) * factors).sum(axis=1).clip(1e-30) ** -0.5 for gram in grams]
        ),
    }
    guess = starts.moment_guess(box, mix, grams[1] / level.sum()) if is_tile else None
    if guess is not None:
        layout["guess"] = np.pad(
            guess.astype(np.float32) @ expand * weights[1] / level.sum(), ((0, 2), (0, 0))
        )
    return layout


def _checks(
    measurement: Measurement, response: Response, tolerance: float, is_folded: bool
) -> dict[str, Array]:
    if not measurement.checks:
        return {"check_terms": np.empty((6, 0)), "checks": np.empty((0, 0))}
    checked = pruned(response, max(tolerance, _FOR_CHECKS))
    layout = {
        "check_terms": _terms(checked),
        "checks": in_blocks(checked.coefficients[measurement.fitted.stop :].T, float),
    }
    is_skew = (checked.exponents % 2 == [1, 1, 0]).all(axis=1)
    if is_folded and is_skew.any() and measurement.fitted.stop < MANY_VALUES:
        layout["skew"] = in_blocks((checked.coefficients[measurement.fitted] * is_skew).T, float)
    return layout


def _terms(response: Response) -> Array:
    """`Problem.terms`."""
    rows = [*response.exponents.T, depth_powers(response)]
    for alike in ([0, 3], [0, 1, 3]):
        ends = 1 + np.flatnonzero(np.diff(np.array(rows)[alike], append=-1).any(axis=0))
        rows.append(np.repeat(ends, np.diff(ends, prepend=0)))
    return np.array(rows)
