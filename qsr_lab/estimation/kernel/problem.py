"""Lays a response, a scene and the noise out as the compiled fit wants them."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.compression import MANY_VALUES, factorised, pruned
from qsr_lab.estimation.kernel import slots
from qsr_lab.estimation.kernel.slots import BACKGROUND, CENTROID, DEPTH, FLUX, SEPARATION, SHARE, Problem
from qsr_lab.estimation.kernel.starts import moment_guess, refinements, scene_terms, start_grid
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

if TYPE_CHECKING:
    from qsr_lab.estimation.estimator import Estimator

_LARGEST_DEPTH = 0.15
_ROUGH, _FOR_CHECKS = 3e-3, 1e-4
"""How exact the response must be, to find where the sources roughly are and to judge a fit."""


def build_problem(
    estimator: "Estimator", scene: Scene, *, is_tile: bool = False, is_rough: bool = False
) -> Problem:
    """`scene` lies within the estimator's. A tile is small enough for a linear guess."""
    response = _on_box(estimator, scene)
    is_equal = scene.brightness_ratio == ONE
    is_even = (
        is_equal and not scene.centroid_limits.any() and np.allclose(scene.middle, response.center, atol=0)
    )
    response = even_part(response) if is_even else response
    fitted = select_values(response, estimator.fitted)
    is_folded = is_even and bool(estimator.blind_flips.all())
    fitted = folded(fitted) if is_folded else fitted
    tolerance = _ROUGH if is_rough else estimator.tolerance
    fitted = pruned(fitted, tolerance) if tolerance else fitted
    # What the factors leave out is nearly orthogonal to what is fitted, so it may be larger.
    mix, expand = factorised(fitted, tolerance * (3 if is_rough else 20))

    checked = (
        pruned(response, max(tolerance, _FOR_CHECKS))
        if estimator.checks
        else select_terms(response, np.arange(0))
    )
    is_twisted = (checked.exponents % 2 == [1, 1, 0]).all(axis=1)
    twist = (
        checked.coefficients[estimator.fitted] * is_twisted
        if is_folded and estimator.checks
        else np.empty((0, 0))
    )

    sides = 1 if is_even or scene.count == 1 else 2
    parameters = _parameters(estimator, scene, response, sides, is_folded)
    active = np.flatnonzero(parameters["high"] > parameters["low"])
    is_relative = is_equal or scene.brightness_ratio.is_free
    octants = np.zeros(1, dtype=int) if is_folded else _octants(scene, is_relative)
    is_small = len(fitted.coefficients) < MANY_VALUES
    moves = scene.centroid_limits.any() and not is_tile
    sizes = 2 if moves else 3 if is_tile or not is_small else 5
    starts = start_grid(
        parameters, response.exponents.max(axis=0) * moves, octants[: 1 if moves or is_tile else 8], sizes
    )
    templates = scene_terms(starts, fitted) @ mix.T
    return Problem(
        terms=_terms(fitted),
        mix=_array(mix),
        expand=_aligned(expand),
        check_terms=_terms(checked),
        checks=_array(checked.coefficients[estimator.fitted.stop :]),
        twist=_array(twist),
        pixels=_array(estimator.pixels),
        read_variance=_array(estimator.read_variance),
        guess=_array(moment_guess(parameters, fitted, mix, expand) if is_tile else np.empty((0, 0))),
        templates=_array(np.sqrt(np.abs(templates @ expand if len(expand) else templates)).T, np.float32),
        refinements=_array(refinements(starts, fitted) if is_small and not moves else np.empty((0, 0, 0))),
        starts=starts,
        parameters=parameters,
        axes=_axes(estimator, response),
        active=_array(active, np.uint32),
        octants=_array(octants, np.int64),
        degree=max(int(fitted.exponents.max()), int(checked.exponents.max(initial=0)), 2),
        sides=sides,
        is_folded=is_folded,
        rows=max(int(parameters["row"][active[active < FLUX]].max()) + 1, slots.SECOND_SLOPE),
        blind_flips=int(estimator.blind_flips[:7] @ 2 ** np.arange(7)) + 128 * is_relative,
        reports_signs=bool(estimator.reports_signs),
        only_locates=is_rough,
        background_value=int(estimator.background_value),
        field_error=float(max(estimator.field_error, 3 * _ROUGH * is_rough)),
        excess_variance=float(estimator.excess_noise_factor**2),
        depth_precision=float(estimator.depth_rms**-2 if estimator.fits_depth else 0),
        tolerance=1.0 if is_rough else 1e-4 if is_small else 0.05,
    )


def _on_box(estimator: "Estimator", scene: Scene) -> Response:
    """The response wherever the scene can put a source, as far as it is known there."""
    response, span = estimator.response, scene.l_limits + scene.centroid_limits
    if not estimator.fits_depth and response.depth_powers is not None:
        response = replace(select_terms(response, response.depth_powers == 0), depth_powers=None)
    low, high = np.clip(
        scene.middle + np.array([-span, span]),
        response.center - response.reach,
        response.center + response.reach,
    )
    return within(response, (low + high) / 2, (high - low) / 2, estimator.blur)


def _parameters(
    estimator: "Estimator", scene: Scene, response: Response, sides: int, is_folded: bool
) -> Array:
    parameters = np.zeros(slots.PARAMETERS, slots.PARAMETER)
    low, high, row = (parameters[name] for name in ("low", "high", "row"))
    sizes, places = list(SEPARATION), list(CENTROID)
    high[sizes] = np.minimum(scene.l_limits / response.reach, 1) ** 2
    # Terms that are odd in l have an infinite slope at s = 0, so s stops just short of it.
    low[sizes] = np.minimum(high[sizes], 1e-16 if is_folded else 1e-8)
    ends = scene.middle + np.array([-scene.centroid_limits, scene.centroid_limits])
    low[places], high[places] = np.clip((ends - response.center) / response.reach, -1, 1)
    low[SHARE], high[SHARE] = (ratio / (1 + ratio) for ratio in scene.brightness_ratio)
    high[DEPTH] = _LARGEST_DEPTH * estimator.fits_depth
    low[DEPTH], low[FLUX], high[FLUX] = -high[DEPTH], 1e-30, np.inf
    if estimator.background_value >= 0:
        # The background may come out negative, as far as the read noise keeps every mean positive.
        least_variance = (estimator.read_variance / estimator.pixels).min() / estimator.excess_noise_factor**4
        low[BACKGROUND], high[BACKGROUND] = -0.7 * least_variance, np.inf
    row[sizes] = slots.FIRST_SLOPE + np.arange(3)
    row[places] = (slots.FIRST_SLOPE if sides == 1 else slots.SECOND_SLOPE) + np.arange(3)
    row[[SHARE, DEPTH, FLUX, BACKGROUND]] = slots.BY_SHARE, slots.BY_DEPTH, slots.VALUE, slots.PIXELS
    return parameters


def _octants(scene: Scene, is_relative: bool) -> Array:
    """If l and -l are the same scene, the first free axis stays positive."""
    free = int((scene.l_limits > 0) @ [1, 2, 4])
    flipped = free & (free - 1) if is_relative else free
    return np.array([octant for octant in range(8) if not octant & ~flipped])


def _axes(estimator: "Estimator", response: Response) -> Array:
    axes, systematic = np.zeros(3, slots.AXIS), estimator.systematic
    axes["reach"], axes["center"], axes["weight"], axes["floor"] = (
        response.reach,
        response.center,
        AXIS_WEIGHTS,
        np.nan,
    )
    if systematic:
        axes["floor"], axes["linear"], axes["quadratic"] = (
            systematic.floor,
            systematic.linear,
            systematic.quadratic,
        )
    return axes


def _terms(response: Response) -> Array:
    return _array([*response.exponents.T, depth_powers(response)], np.uint32)


def _array(values: Any, dtype: type = float) -> Array:
    return np.array(values, dtype=dtype, order="C")


def _aligned(matrix: Array) -> Array:
    """In single precision, with each row padded to begin on a cache line."""
    per_line = slots.LINE_BYTES // 4
    columns = -(-matrix.shape[1] // per_line) * per_line
    room = np.zeros(len(matrix) * columns + per_line, np.float32)
    first = -room.ctypes.data % slots.LINE_BYTES // 4
    aligned = room[first : first + len(matrix) * columns].reshape(len(matrix), columns)
    aligned[:, : matrix.shape[1]] = matrix
    return aligned
