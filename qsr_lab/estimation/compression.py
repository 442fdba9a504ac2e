"""Makes a response cheap to evaluate. Thousands of pixels vary in only a few dozen ways."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.response import Response, depth_powers, select_terms

MANY_VALUES = 64
_LARGEST_DEPTH = 0.05


def shot_noise(response: Response) -> Array:
    """Of each value, typically. Errors count relative to it, so dim values stay as exact as they must."""
    level = np.linalg.norm(response.coefficients[:, depth_powers(response) == 0], axis=1)
    return np.sqrt(level + 1e-3 * level.max())


def pruned(response: Response, tolerance: float) -> Response:
    """Without the terms that together change the light by less than this share of it."""
    scaled = _scaled(response, shot_noise(response))
    power = np.einsum("km,km->m", scaled, scaled)
    order = np.argsort(power)
    keep = np.ones(len(power), dtype=bool)
    keep[order[np.cumsum(power[order]) <= tolerance**2 * power.sum()]] = False
    return select_terms(response, keep)


def factorised(response: Response, tolerance: float) -> tuple[Array, Array]:
    """mix (R, M) and expand (R, values), or the coefficients and nothing if there are few values."""
    if len(response.coefficients) < MANY_VALUES:
        return response.coefficients, np.empty((0, 0))
    noise = shot_noise(response)
    scaled = _scaled(response, noise)
    strength, directions = np.linalg.eigh(scaled.T @ scaled)
    needed = int((np.cumsum(strength.clip(0)) > tolerance**2 * strength.sum()).sum())
    rank = -(-needed // 8) * 8
    keep = np.flatnonzero(strength > 1e-15 * strength[-1])[::-1][:rank]
    shapes = scaled @ directions[:, keep] / np.sqrt(strength[keep])
    padding = ((0, rank - len(keep)), (0, 0))
    return np.pad((shapes.T / noise) @ response.coefficients, padding), np.pad(shapes.T * noise, padding)


def _scaled(response: Response, noise: Array) -> Array:
    # A Chebyshev polynomial's RMS is 1 at degree 0, and 1/√2 above.
    sizes = _LARGEST_DEPTH ** depth_powers(response) * 0.5 ** ((response.exponents > 0).sum(axis=1) / 2)
    return response.coefficients * sizes / noise[:, None]
