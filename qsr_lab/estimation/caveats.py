"""Widens fits where the data leave more open than the likelihood near its maximum shows.

Each function changes an array of `FIT` in place.
"""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import DIM_PHOTONS
from qsr_lab.estimation.scene import Scene
from qsr_lab.estimation.statuses import LOW_LIGHT, OK, RATIO_UNSURE, SIGN_UNSURE
from qsr_lab.estimation.systematic import AXIS_WEIGHTS

_SURE_RATIO = 0.35
"""The most by which ln ρ may be open, to either side."""


def add_error(fits: Array, error: Array, is_noise: bool = False) -> None:
    """`error` (3,) is a further standard uncertainty in l². A held axis, whose σ is 0, stays as it is."""
    if not error.any():
        return
    error = error * (fits["sigma"] != 0)
    l, low, high = fits["l"], fits["low"], fits["high"]
    size, is_open = np.abs(l), low * high < 0
    near, far = (
        np.where(is_open, 0, np.minimum(np.abs(low), np.abs(high))),
        np.maximum(np.abs(low), np.abs(high)),
    )
    near = np.sqrt(np.maximum(l**2 - np.hypot(l**2 - near**2, 2 * error), 0))
    far = np.sqrt(l**2 + np.hypot(far**2 - l**2, 2 * error))
    near = np.where(is_open, -far, near)
    fits["low"], fits["high"] = np.where(l < 0, -far, near), np.where(l < 0, -near, far)
    name = "sigma" if is_noise else "systematic"
    before = (size + np.nan_to_num(fits[name])) ** 2 - l**2
    fits[name] = np.sqrt(l**2 + np.hypot(before, error)) - size


def pair_as_place(fits: Array, is_even: Array, middle: Array) -> None:
    """One source was fitted as a pair along the axes on which its two sides are alike."""
    fits["centroid"][:, is_even] = middle[is_even] + np.abs(fits["l"][:, is_even])
    fits["sigma_centroid"][:, is_even] = fits["sigma"][:, is_even]
    for name in ("l", "sigma", "low", "high", "systematic", "settled", "ratio"):
        fits[name] = np.nan


def unsigned_place(fits: Array, is_blind: Array, middle: Array) -> None:
    """Gives the size alone or, if that is not clear of zero, the middle with a σ that covers both sides."""
    size, sigma = np.abs(fits["centroid"] - middle)[:, is_blind], fits["sigma_centroid"][:, is_blind]
    is_clear = size > 2.5 * sigma
    fits["centroid"][:, is_blind] = middle[is_blind] + size * is_clear
    fits["sigma_centroid"][:, is_blind] = sigma + size * ~is_clear / 2
    fits["status"][is_clear.any(axis=1) & (fits["status"] == OK)] = SIGN_UNSURE


def unseen_focus(fits: Array) -> None:
    """If the two sides of focus look alike, lz and cz can be exchanged, or partly so.

    The larger is called lz, and its interval runs from the smaller to the two together.
    """
    lz, cz = np.abs(fits["l"][:, 2]), np.abs(fits["centroid"][:, 2])
    larger, smaller = np.maximum(lz, cz), np.minimum(lz, cz)
    is_signed = np.isfinite(fits["settled"][:, 2])
    high = np.maximum(fits["high"][:, 2], -fits["low"][:, 2]) + cz
    low = np.maximum(smaller - 2 * np.hypot(fits["sigma"][:, 2], fits["sigma_centroid"][:, 2]), 0)
    low = np.minimum(low, np.maximum(fits["low"][:, 2], 0))
    fits["l"][:, 2], fits["low"][:, 2], fits["high"][:, 2] = larger, np.where(is_signed, -high, low), high
    fits["systematic"][:, 2] = np.fmax(fits["systematic"][:, 2], (larger - low) / 2)
    fits["centroid"][:, 2], fits["sigma_centroid"][:, 2] = smaller, (high + smaller) / 2
    fits["settled"][is_signed, 2] = 0


def unsure_ratio(fits: Array, scene: Scene, field_error: float) -> None:
    """With the centroid free, l reads 2√ρ/(1+ρ) of its value, and only the light's third moment tells ρ.

    A ratio that may lie at a limit may lie beyond it, so l may then be as large as its range.
    """
    ratio, limits, is_tracked = fits["ratio"], scene.brightness_ratio, scene.centroid_limits > 0
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        size = 2 * np.pi * np.sqrt(np.nansum(fits["l"] ** 2 * AXIS_WEIGHTS, axis=1)) / _stretch(ratio)
        unseen = 1.5 * field_error / size ** (3 if is_tracked.any() else 1)
        # A well-known ratio's noise is in σ already, and it comes without bounds.
        below, above = (
            np.nan_to_num(np.abs(np.log(fits[end] / ratio))) for end in ("ratio_low", "ratio_high")
        )
        below, above = np.hypot(below, unseen), np.hypot(above, unseen)
        low, high = np.clip(ratio * np.exp([-below, above]), *limits)
    least = (_stretch(np.clip(1, low, high)) / _stretch(ratio))[:, None] ** is_tracked
    most = (np.maximum(_stretch(low), _stretch(high)) / _stretch(ratio))[:, None] ** is_tracked
    is_at_limit = (low <= 1.001 * limits.low) | (high >= limits.high / 1.001)
    l, outer = np.abs(fits["l"]), np.maximum(fits["high"], -fits["low"])
    farthest = np.where(is_at_limit[:, None] & is_tracked, np.inf, most * outer)
    farthest = np.minimum(farthest, np.maximum(scene.l_limits, outer))
    for end, outward in (("low", -1), ("high", 1)):
        fits[end] = np.where(outward * fits[end] > 0, outward * farthest, least * fits[end])
    rest = np.maximum(farthest - outer, l * (1 - least)) / 2
    is_noise = np.isfinite(fits["ratio_low"])[:, None]
    fits["sigma"] = np.hypot(fits["sigma"], rest * is_noise)
    fits["systematic"] = np.hypot(np.nan_to_num(fits["systematic"]), rest * ~is_noise)
    lopsided = np.abs(np.tanh(np.log([low, high]) / 2) - np.tanh(np.log(ratio) / 2)).max(axis=0)
    is_unsure = (np.maximum(below, above) > _SURE_RATIO) | is_at_limit
    moved = np.nan_to_num(np.minimum(l * most, farthest) * (lopsided * is_unsure)[:, None] / 2)
    fits["sigma_centroid"] = np.hypot(fits["sigma_centroid"], moved)
    spread = np.maximum(np.maximum(high - ratio, ratio - low), ratio * is_at_limit) / 2
    fits["sigma_ratio"] = np.where(is_unsure, spread, fits["sigma_ratio"])
    is_dim = (fits["status"] == LOW_LIGHT) & (fits["photons"] < DIM_PHOTONS)
    fits["status"][is_unsure & np.isfinite(ratio) & ~is_dim] = RATIO_UNSURE


def _stretch(ratio: Array) -> Array:
    return (1 + ratio) / (2 * np.sqrt(ratio))
