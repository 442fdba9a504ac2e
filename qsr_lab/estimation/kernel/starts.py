"""Where a search begins: a grid of scenes, or a linear guess from the light's moments."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import SIGNS
from qsr_lab.estimation.kernel.slots import CENTROID, DEPTH, PARAMETERS, SEPARATION, SHARE, START
from qsr_lab.estimation.response import Response, depth_powers
from qsr_lab.optics.series import basis

_MOST_STARTS, _STEP = 2000, 1e-4
_TRAINING_SCENES, _TRAINING_PHOTONS = 300, 1e7


def start_grid(parameters: Array, degrees: Array, octants: Array, sizes: int) -> Array:
    """`sizes` values of each |l|, and centroids closer together than the response's finest detail."""
    low, high = parameters["low"], parameters["high"]
    shares = np.linspace(0.1, 0.9 if sizes > 3 else 0.75, sizes) if sizes > 1 else np.array([0.5])
    lists = [np.unique(shares**2 * high[p]) for p in SEPARATION]
    spans = (high - low)[list(CENTROID)]
    counts = np.ceil(spans * np.maximum(degrees, 12) / 4).clip(1)
    room = _MOST_STARTS / np.prod([len(values) for values in lists]) / len(octants)
    counts = np.ceil(counts * min(room / counts.prod(), 1) ** (1 / max((spans > 0).sum(), 1)))
    lists += [
        low[p] + span * (np.arange(n) + 0.5) / n for p, span, n in zip(CENTROID, spans, counts, strict=True)
    ]
    *grid, octant = (column.ravel() for column in np.meshgrid(*lists, octants))
    starts = np.zeros(len(octant), START)
    starts["theta"][:, [*SEPARATION, *CENTROID]] = np.column_stack(grid)
    starts["theta"][:, SHARE], starts["octant"] = (low[SHARE] + high[SHARE]) / 2, octant
    is_inside = (np.abs(_places(starts)).max(axis=(0, 2)) <= 1) | (np.arange(len(starts)) == 0)
    return starts[is_inside]


def scene_terms(starts: Array, response: Response) -> Array:
    """(starts, M)."""
    plus, minus = basis(_places(starts), response.exponents)
    share, depth = (starts["theta"][:, p, None] for p in (SHARE, DEPTH))
    return ((1 - share) * plus + share * minus) * depth ** depth_powers(response)


def refinements(starts: Array, response: Response) -> Array:
    """`Problem.refinements`. The square roots of the counts are nearly linear in l, so this saves steps."""

    def roots(moves: Array) -> Array:
        moved = starts.copy()
        moved["theta"][:, SEPARATION] = (np.sqrt(starts["theta"][:, SEPARATION]) + moves) ** 2
        return np.sqrt(np.abs(scene_terms(moved, response) @ response.coefficients.T))

    level = roots(np.zeros(3))
    slopes = [(roots(move) - level) / _STEP for move in _STEP * np.eye(3)]
    return np.linalg.pinv(np.stack([*slopes, level], axis=2), 1e-4)[:, :3]


def moment_guess(parameters: Array, response: Response, mix: Array, expand: Array) -> Array:
    """`Problem.guess`, by ridge regression on random scenes."""
    random, scenes = np.random.default_rng(0), np.zeros(_TRAINING_SCENES, START)
    low, high = (np.where(np.arange(PARAMETERS) <= DEPTH, parameters[end], 0) for end in ("low", "high"))
    scenes["theta"], scenes["octant"] = (
        random.uniform(low, high, scenes["theta"].shape),
        random.integers(8, size=len(scenes)),
    )
    scenes["theta"][:, DEPTH] /= 4
    scenes = scenes[np.abs(_places(scenes)).max(axis=(0, 2)) <= 1]
    if len(scenes) < _TRAINING_SCENES / 5:
        return np.empty((0, 0))
    x, y, z = np.moveaxis(_places(scenes), 2, 0)
    share = scenes["theta"][:, SHARE]
    moments = (np.array([x**0, x, y, z, x * x, y * y, z * z, y * z, x * z, x * y]) * [1 - share, share]).sum(
        axis=1
    )
    signals = scene_terms(scenes, response) @ mix.T
    signals = signals @ expand if len(expand) else signals
    level = np.abs(signals.mean(axis=0))
    variance = (level + 1e-3 * level.max()) * level.sum() / _TRAINING_PHOTONS
    gram = (signals / variance) @ signals.T + len(scenes) * np.eye(len(scenes))
    return np.linalg.solve(gram, moments.T).T @ (signals / variance)


def _places(starts: Array) -> Array:
    """(2, starts, 3): the sources at +l and at -l."""
    theta = starts["theta"]
    l = np.sqrt(theta[:, SEPARATION]) * SIGNS[starts["octant"]]
    return theta[:, CENTROID] + np.array([l, -l])
