"""Where a search begins: a grid of scenes, or a linear guess from the light's moments."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import SIGNS
from qsr_lab.estimation.kernel.slots import CENTROID, DEPTH, FLUX, OCTANT, SEPARATION, SHARE, SIZE, START_SIZE
from qsr_lab.estimation.response import Response, depth_powers

_MOST_STARTS, _STEP = 6000, 1e-4
_TRAINING_SCENES, _TRAINING_PHOTONS = 300, 1e7
_TILE_SPACING = np.array([0.2, 0.2, 0.5])
"""Of the centroids that a tile starts from."""


class Box(NamedTuple):
    """The parameters' bounds, and the fitted values' response within them."""

    low: Array
    high: Array
    response: Response

    @property
    def is_centred(self) -> Array:
        """On which axes c is fitted, and so is the light's centre."""
        return (self.high > self.low)[list(CENTROID)]


def start_grid(box: Box, octants: Array, is_tile: bool, is_many: bool) -> Array:
    """(T, START_SIZE): a few values of each |l|, and centroids closer together than the finest detail."""
    low, high, response = box
    moves = box.is_centred.any() and not is_tile
    # Speckled images have false minima, which only a fine grid avoids. With a free focus that is too large.
    is_coarse = moves and (not is_many or box.is_centred[2])
    sizes = 2 if is_coarse else 3 if is_tile or is_many else 5
    octants = octants[: 1 if is_coarse or is_tile else 8]
    lists = [
        np.unique(np.linspace(0.1, 0.9 if sizes > 3 else 0.75, sizes) ** 2 * high[p]) for p in SEPARATION
    ]
    spans = (high - low)[list(CENTROID)]
    per_unit = (
        response.reach / _TILE_SPACING if is_tile else np.maximum(response.exponents.max(axis=0), 12) / 4
    )
    counts = np.ceil(spans * per_unit).clip(1)
    room = _MOST_STARTS / np.prod([len(values) for values in lists]) / len(octants)
    counts = np.ceil(counts * min(room / counts.prod(), 1) ** (1 / max((spans > 0).sum(), 1)))
    lists += [
        low[p] + span * (np.arange(n) + 0.5) / n for p, span, n in zip(CENTROID, spans, counts, strict=True)
    ]
    columns = [column.ravel() for column in np.meshgrid(*lists, octants)]
    starts = np.zeros((len(columns[0]), START_SIZE))
    starts[:, [*SEPARATION, *CENTROID, OCTANT]] = np.column_stack(columns)
    starts[:, SHARE] = (low[SHARE] + high[SHARE]) / 2
    return starts[_is_inside(box, starts) | (np.arange(len(starts)) == 0)]


def scene_terms(box: Box, starts: Array) -> Array:
    """(starts, M): as the kernel's basis, but only to second order in the size²."""
    response, terms = box.response, np.ones(1)
    tables = chebyshev.chebvander(_places(box, starts), max(response.exponents.max(), 2))
    for axis, column in enumerate(response.exponents.T):
        table = tables[..., axis, :]
        if axis < 2 and starts[:, SIZE].any():
            half = starts[:, SIZE, None] / response.reach[axis] ** 2 / 2
            bend = np.pad(chebyshev.chebder(np.eye(table.shape[2]), 2), ((0, 2), (0, 0)))
            table = table + half * (table + half / 2 * table @ bend) @ bend
        terms = terms * table.transpose(2, 0, 1)[column]
    share, powers = starts[:, SHARE], starts[:, DEPTH] ** np.arange(3)[:, None]
    return (((1 - share) * terms[:, 0] + share * terms[:, 1]) * powers[depth_powers(response)]).T


def root_signals(box: Box, starts: Array) -> Array:
    """(starts, values)."""
    return np.sqrt(np.abs(scene_terms(box, starts) @ box.response.coefficients.T))


def refinements(box: Box, starts: Array) -> Array:
    """`Problem.refinements`. The square roots of the counts are nearly linear in l, so this saves steps."""

    def roots(moves: Array) -> Array:
        moved = starts.copy()
        moved[:, SEPARATION] = (np.sqrt(starts[:, SEPARATION]) + moves) ** 2
        return root_signals(box, moved)

    level = roots(np.zeros(3))
    slopes = [(roots(move) - level) / _STEP for move in _STEP * np.eye(3)]
    return np.linalg.pinv(np.stack([*slopes, level], axis=2), 1e-4)[:, :3].reshape(-1, level.shape[1])


def moment_guess(box: Box, mix: Array, gram: Array) -> Array | None:
    """(10, R): from a frame's weighted products with the response's factors to the light's moments.

    It is a ridge regression on random scenes. `gram` (R, R) is the factors' information for one photon.
    """
    random, scenes = np.random.default_rng(0), np.zeros((_TRAINING_SCENES, START_SIZE))
    scenes[:, :FLUX] = random.uniform(box.low[:FLUX], box.high[:FLUX], (len(scenes), FLUX))
    scenes[:, OCTANT] = random.integers(8, size=len(scenes))
    scenes[:, DEPTH] /= 4
    scenes[:, SIZE] = box.low[SIZE] + (scenes[:, SIZE] - box.low[SIZE]) / 2
    scenes = scenes[_is_inside(box, scenes)]
    if len(scenes) < _TRAINING_SCENES / 5:
        return None
    x, y, z = np.moveaxis(_places(box, scenes), 2, 0)
    share, spread = scenes[:, SHARE], scenes[:, SIZE] / box.response.reach[:2, None] ** 2
    powers = np.array([x**0, x, y, z, x * x + spread[0], y * y + spread[1], z * z, y * z, x * z, x * y])
    moments, factors = (powers * [1 - share, share]).sum(axis=1), scene_terms(box, scenes) @ mix.T
    ridge = len(scenes) / _TRAINING_PHOTONS * np.eye(len(gram))
    return np.linalg.solve(factors.T @ factors @ gram + ridge, (moments @ factors).T).T


def _places(box: Box, starts: Array) -> Array:
    """(2, starts, 3): the sources at +l and at -l."""
    l = np.sqrt(starts[:, SEPARATION]) * SIGNS[starts[:, OCTANT].astype(int)]
    return starts[:, CENTROID] - box.is_centred * (1 - 2 * starts[:, SHARE, None]) * l + np.array([l, -l])


def _is_inside(box: Box, starts: Array) -> Array:
    return np.abs(_places(box, starts)).max(axis=(0, 2)) <= 1
