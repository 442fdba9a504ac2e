"""Whether one cause clearly explains some residuals, and what error they stand for."""

import math
from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.second_moments import moments_of
from qsr_lab.readout.judging.causes import BEAM, Cause, weigh_causes
from qsr_lab.readout.judging.signatures import Signatures
from qsr_lab.readout.verdict import UNEXPLAINED

_LIKELY, _SURE, _CLEARLY_BETTER = 7.0, 16.0, 6.0
"""Evidence, as `causes` defines it."""
_TEMPERING = 8.0
"""Causes that look alike may make very different errors, so those within about this much evidence count."""
_LEAK = 0.07
"""Whatever its kind, a change that leaves n σ of residuals is taken to move the fit by this share of n σ."""
_MOST_LEFT = 0.5
"""Of what all causes together explain. A cause that leaves more is not named."""
_LEAST_SHARE, _NOISE_SPARE = 0.3, 1.2
"""All causes together must explain this share of the residuals beyond so many times their noise."""
_SPECIAL_CASES = {
    "vibration": ("size_changed", "other_axis"),
    "other_axis": ("size_changed",),
    "two_sources": ("size_changed",),
    "further_source": ("ratio_changed", "size_changed", "other_axis", "two_sources"),
}
"""A cause that can mimic a simpler one is no rival to it, unless its evidence is higher."""


class Diagnosis(NamedTuple):
    status: str
    error: Array
    """(3,): in l² for a pair, and in place for one source."""
    words: str
    """The change's size, or the candidates."""
    is_sure: bool
    share: float
    """Of the residuals beyond their noise, that the signatures explain."""


def diagnose(signatures: Signatures, residuals: Array, noise: float, squares: Array) -> Diagnosis | None:
    """None if nothing seems to have changed.

    Args:
        signatures: Of the scene.
        residuals: (values,), a mean over frames, in units of one frame's noise.
        noise: Their variance along any one signature, if nothing has changed.
        squares: (3,), the mean l² that those frames read.
    """
    if not ((signatures.residuals @ residuals) ** 2 > 9 * noise * np.diag(signatures.gram)).any():
        return None
    causes, together = weigh_causes(signatures, residuals, noise, squares)
    if not causes or causes[0].evidence < _LIKELY:
        return None
    best, explained = causes[0], together.explained
    share = explained / max(residuals @ residuals - _NOISE_SPARE * noise * len(residuals), explained)
    # The more the best cause leaves open, the further it must be ahead of the others.
    left = max(1 - (best.explained + 2 * noise * len(signatures.changes)) / explained, 0)
    candidates = _candidates(causes, _CLEARLY_BETTER + 1.5 * left * best.evidence)[:4]

    odds = np.exp(np.array([cause.evidence - best.evidence for cause in causes]) / _TEMPERING)
    error = np.sqrt(odds @ np.array([cause.error for cause in causes]) ** 2 / odds.sum())
    # Several parts may have been realigned, each with its own error.
    alike = [c for c in causes if c.status == "realigned" and c.evidence > best.evidence - _CLEARLY_BETTER]
    error = np.max(
        [error, *(cause.error for cause in candidates + alike), together.error * min(3 * left, 1)], axis=0
    )
    error = np.hypot(error, _LEAK * explained**0.5 * signatures.sigma)
    if len(candidates) == 1 and left < _MOST_LEFT and share > _LEAST_SHARE:
        return Diagnosis(best.status, error, _in_words(best), best.evidence > _SURE, share)
    words = f"The candidates, likeliest first: {', '.join(cause.status for cause in candidates)}."
    return Diagnosis(UNEXPLAINED, error, words, best.evidence > _SURE, share)


def round_spread(signatures: Signatures, residuals: Array, noise: float, recent_l: Array) -> Diagnosis | None:
    """Finds one source that is too wide, from the smaller principal moment of its light, which no pair has.

    Each fit takes it for a pair along one diagonal or the other, so its signature cancels in the mean.
    `recent_l` is (frames, 3), for the frames whose mean `residuals` are.
    """
    scene, diagonals = signatures.model.measurement.scene, recent_l[:, 0] * recent_l[:, 1] > 0
    flips_often = (diagonals[1:] != diagonals[:-1]).sum() > len(recent_l) / 5
    if scene.size.is_free or not (scene.l_limits[:2].all() and flips_often):
        return None
    solver = signatures.to_moments[[0, 1, 3]]
    xx, yy, xy = moments_of(recent_l).mean(axis=0)[[0, 1, 3]] + solver @ residuals
    (least, _), ((x, _), (y, _)) = np.linalg.eigh([[xx, xy], [xy, yy]])
    sigma = np.linalg.norm(np.array([x * x, y * y, 2 * x * y]) @ solver) * noise**0.5
    if least < _LIKELY**0.5 * sigma:
        return None
    error = np.hypot(least, sigma) * np.array([1.0, 1.0, 0.0])
    return Diagnosis("size_changed", error, _size_in_words(least), least > _SURE**0.5 * sigma, 1.0)


def _candidates(causes: list[Cause], margin: float) -> list[Cause]:
    """Those whose evidence is within the margin of the best, in order."""
    close: dict[str, Cause] = {}
    for cause in causes:
        is_mimic = not close.keys().isdisjoint(_SPECIAL_CASES.get(cause.status, ()))
        if cause.evidence >= causes[0].evidence - margin and not is_mimic:
            close.setdefault(BEAM[0] if cause.status in BEAM else cause.status, cause)
    return list(close.values())


def _size_in_words(square: float) -> str:
    side = "more" if square > 0 else "less"
    return f"In quadrature, their size is about {abs(square) ** 0.5:.3f} {side} than stated."


def _in_words(cause: Cause) -> str:
    sizes = cause.sizes
    match cause.status:
        case "off_centre":
            return f"They are about {sizes['cx']:+.3f} off along x, and {sizes['cy']:+.3f} along y."
        case "pupil_moved":
            x, y = sizes["shift 0"], sizes["shift 1"]
            return f"By about {x:+.1%} of its radius along x, and {y:+.1%} along y."
        case "aberrated":
            modes = {name.split()[1]: size for name, size in sizes.items() if name.startswith("aberration")}
            largest = max(modes, key=lambda noll: abs(modes[noll]))
            return f"By about {np.linalg.norm(list(modes.values())):.2f} rad RMS, mostly Z{largest}."
        case "size_changed":
            return _size_in_words(sizes["size²"])
        case "other_axis":
            parts = (
                f"Its {name[:2]} is about {size**0.5:.3f}."
                for name, size in sizes.items()
                if "²" in name and size > 1e-4
            )
            return " ".join(parts)
        case "coherent":
            return f"Their degree of coherence is roughly {sizes['coherence']:+.2f}."
        case "further_source":
            return f"It lies about {math.degrees(math.atan2(sizes['y'], sizes['x'])):.0f}° from x, towards y."
    return ""
