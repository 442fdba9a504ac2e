"""Which cause explains some residuals, and what error it makes.

Each cause is a set of signatures whose amounts have a Gaussian prior. Causes are compared by their evidence:
twice the logarithm of the Bayes factor against no change.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from qsr_lab.arrays import Array
from qsr_lab.estimation.second_moments import moments_of
from qsr_lab.estimation.systematic import AXIS_WEIGHTS
from qsr_lab.readout.changes import Change
from qsr_lab.readout.signatures import Signatures
from qsr_lab.readout.verdict import UNEXPLAINED

_PRIOR_STEPS = np.array([0.5, 2.0, 8.0, 32.0])
"""The RMS amounts that each cause is tried at."""
_LIKELY, _SURE, _CLEARLY_BETTER = 7.0, 16.0, 6.0
_NONLINEARITY = 0.05
"""A large change is not quite its signature times an amount."""
_LEAK = 0.07
"""Whatever its kind, a change that leaves n σ of residuals is taken to move the fit by this share of n σ."""
_MOST_LEFT = 0.5
"""Of what all causes together explain. A cause that leaves more is not named."""
_LEAST_SHARE = 0.3
"""Of the residuals beyond their noise, that all causes together must explain."""
_NOISE_SPARE, _TEMPERING = 1.2, 8.0
_NEIGHBOURS, _POINTLIKE, _LIKE_A_RATIO = 11, 0.04, 0.7
_SHARE_STEP, _PLACE_PENALTY = 0.01, 8.0
"""A further source's share of the light, and the evidence that the free choice of its place costs."""
_BEAM = ("pupil_moved", "aberrated", "realigned")
"""A beam that moves takes its aberration along, and misses a later plane. These come together."""
_EMPHASIS = {"pupil_moved": 4}
"""Most of what a moved beam leaves is its own aberration, out of place."""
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


class _Cause(NamedTuple):
    status: str
    evidence: float
    explained: float
    """The fall in the residuals' sum of squares."""
    error: Array
    sizes: dict[str, float]


def diagnose(signatures: Signatures, residuals: Array, noise: float, squares: Array) -> Diagnosis | None:
    """None if nothing seems to have changed.

    Args:
        signatures: Of the scene.
        residuals: (values,), a mean over frames, in units of one frame's noise.
        noise: Their variance along any one signature, if nothing has changed.
        squares: (3,), the mean l² that those frames read.
    """
    pulls, statuses = signatures.residuals @ residuals, np.array([c.status for c in signatures.changes])
    if not (pulls**2 > 9 * noise * np.diag(signatures.gram)).any():
        return None
    together = _weigh_signatures(signatures, np.ones(len(pulls), dtype=bool), pulls, noise)
    further = _further_source(signatures, residuals, squares)
    explained = max(together.explained, further.pull**2 / further.strength if further else 0)
    loose_noise = noise + _NONLINEARITY**2 * explained
    groups = [statuses == status for status in dict.fromkeys(statuses.tolist())] + [np.isin(statuses, _BEAM)]
    causes = [_weigh_signatures(signatures, group, pulls, loose_noise) for group in groups if group.any()]
    # A very unequal pair is not quite the ratio's signature, and a further source would take up the rest.
    by_ratio = max((cause.explained for cause in causes if cause.status == "ratio_changed"), default=0)
    if further:
        is_partner = by_ratio > _LIKE_A_RATIO * further.pull**2 / further.strength
        causes.append(
            (further._replace(status="ratio_changed") if is_partner else further).weighed(loose_noise)
        )
    causes = sorted((c for c in causes if _is_possible(c, signatures, squares)), key=lambda c: -c.evidence)
    if not causes or causes[0].evidence < _LIKELY:
        return None
    # The odds are tempered, since causes that look alike may make very different errors.
    odds = np.exp(np.array([cause.evidence - causes[0].evidence for cause in causes]) / _TEMPERING)
    error = np.sqrt(odds @ np.array([cause.error for cause in causes]) ** 2 / odds.sum())
    share = explained / max(residuals @ residuals - _NOISE_SPARE * noise * len(residuals), explained)
    # The more the best cause leaves open, the further it must be ahead of the others.
    left = max(1 - (causes[0].explained + 2 * noise * len(pulls)) / explained, 0)
    candidates = _candidates(causes, _CLEARLY_BETTER + 1.5 * left * causes[0].evidence)[:4]
    is_named = len(candidates) == 1 and left < _MOST_LEFT and share > _LEAST_SHARE
    status = candidates[0].status if is_named else UNEXPLAINED
    error = np.max([error, *(cause.error for cause in candidates), together.error * min(3 * left, 1)], axis=0)
    names = ", ".join(cause.status for cause in candidates)
    words = (
        f"The candidates, likeliest first: {names}." if status == UNEXPLAINED else _in_words(candidates[0])
    )
    error = np.hypot(error, _LEAK * explained**0.5 * signatures.sigma)
    return Diagnosis(status, error, words, causes[0].evidence > _SURE, share)


def round_spread(signatures: Signatures, residuals: Array, noise: float, recent_l: Array) -> Diagnosis | None:
    """Finds one source that is too wide, from the smaller principal moment of its light, which no pair has.

    Each fit takes it for a pair along one diagonal or the other, so its signature cancels in the mean.
    `recent_l` is (frames, 3), for the frames whose mean `residuals` are.
    """
    scene, diagonals = signatures.model.measurement.scene, recent_l[:, 0] * recent_l[:, 1] > 0
    if (
        scene.size.is_free
        or not scene.l_limits[:2].all()
        or (diagonals[1:] != diagonals[:-1]).sum() <= len(recent_l) / 5
    ):
        return None
    solver = signatures.to_moments[[0, 1, 3]]
    xx, yy, xy = moments_of(recent_l).mean(axis=0)[[0, 1, 3]] + solver @ residuals
    (least, _), ((x, _), (y, _)) = np.linalg.eigh([[xx, xy], [xy, yy]])
    sigma = np.linalg.norm(np.array([x * x, y * y, 2 * x * y]) @ solver) * noise**0.5
    if least < _LIKELY**0.5 * sigma:
        return None
    error = np.hypot(least, sigma) * np.array([1.0, 1.0, 0.0])
    return Diagnosis("size_changed", error, _size_in_words(least), least > _SURE**0.5 * sigma, 1.0)


def _candidates(causes: list[_Cause], margin: float) -> list[_Cause]:
    """Those whose evidence is within the margin of the best, in order."""
    close: dict[str, _Cause] = {}
    for cause in causes:
        is_mimic = not close.keys().isdisjoint(_SPECIAL_CASES.get(cause.status, ()))
        if cause.evidence >= causes[0].evidence - margin and not is_mimic:
            close.setdefault(_group(cause), cause)
    return list(close.values())


def _group(cause: _Cause) -> str:
    return _BEAM[0] if cause.status in _BEAM else cause.status


def _weigh_signatures(signatures: Signatures, chosen: Array, pulls: Array, noise: float) -> _Cause:
    changes = [signatures.changes[index] for index in np.flatnonzero(chosen)]
    gram, slope, bend = (
        signatures.gram[np.ix_(chosen, chosen)],
        signatures.slope[chosen],
        signatures.bend[chosen],
    )
    return _weigh(changes, gram, pulls[chosen], noise, slope, bend)


def _weigh(
    changes: Sequence[Change], gram: Array, pulls: Array, noise: float, slope: Array, bend: Array
) -> _Cause:
    strengths, axes = np.linalg.eigh(gram / noise)
    along, strengths = pulls @ axes / noise, strengths.clip(0)
    variances = 1 / (strengths + _PRIOR_STEPS[:, None] ** -2)
    evidence = variances @ along**2 + np.log(variances / _PRIOR_STEPS[:, None] ** 2).sum(axis=1)
    variance = variances[evidence.argmax()]
    amounts = axes @ (variance * along)
    spread = variance @ (axes.T @ (slope + 2 * amounts[:, None] * bend)) ** 2
    # The first and second orders are kept from cancelling, since neither is known well.
    error = np.sqrt((amounts @ slope) ** 2 + (amounts**2 @ bend) ** 2 + spread)
    sizes: dict[str, float] = defaultdict(float)
    for change, amount in zip(changes, amounts.tolist(), strict=True):
        sizes[change.name] += amount * change.step
    statuses = np.array([change.status for change in changes])
    powers = {
        status: _EMPHASIS.get(status, 1) ** 2 * (own := amounts * (statuses == status)) @ gram @ own
        for status in dict.fromkeys(statuses.tolist())
    }
    status = max(powers, key=lambda name: powers[name])
    return _Cause(status, float(evidence.max()), float(amounts @ (2 * pulls - gram @ amounts)), error, sizes)


class _FurtherSource(NamedTuple):
    status: str
    offset: Array
    strength: float
    pull: float
    slope: Array

    def weighed(self, noise: float) -> _Cause:
        change, slope = Change(self.status, "share", _SHARE_STEP), self.slope[None]
        cause = _weigh([change], np.array([[self.strength]]), np.array([self.pull]), noise, slope, 0 * slope)
        cause.sizes.update(zip("xyz", self.offset.tolist(), strict=True))
        return cause._replace(evidence=cause.evidence - _PLACE_PENALTY)


def _further_source(signatures: Signatures, residuals: Array, squares: Array) -> _FurtherSource | None:
    """At the best place of the grid, refined among its neighbours."""
    model = signatures.model
    if not model.is_detailed:
        return None
    scores = model.grid_light @ signatures.backprojected(residuals).astype(np.float32) / signatures.grid_norms
    distances = ((model.grid - model.grid[scores.argmax()]) ** 2) @ (1, 1, 0.2)
    near = np.argpartition(distances, _NEIGHBOURS)[:_NEIGHBOURS]
    shapes, errors = signatures.split(model.grid_light[near].astype(float))
    root = np.linalg.cholesky(shapes @ shapes.T + 1e-9 * (shapes**2).sum() * np.eye(len(near)))
    shares = nnls(root.T, np.linalg.solve(root, shapes @ residuals))[0]
    if not shares.any():
        return None
    status = "further_source" if signatures.is_pair else "two_sources"
    # If the rest of the light is nearly one point, this is the pair's own dim partner.
    if signatures.is_pair and (squares - shares @ errors) @ AXIS_WEIGHTS < min(
        0.4 * squares @ AXIS_WEIGHTS, _POINTLIKE**2
    ):
        status = "ratio_changed"
    shares /= shares.sum()
    shape, offset = _SHARE_STEP * shares @ shapes, shares @ model.grid[near] - signatures.centroid
    return _FurtherSource(status, offset, shape @ shape, shape @ residuals, _SHARE_STEP * shares @ errors)


def _is_possible(cause: _Cause, signatures: Signatures, squares: Array) -> bool:
    """A size adds to what l² reads on each lateral axis, so it cannot be much larger than that."""
    most = (1.5 * squares + 4 * signatures.sigma)[:2][signatures.l[:2] != 0].min(initial=np.inf)
    return bool(
        cause.status != "size_changed" or cause.sizes["size²"] < most or not (signatures.l == 0).any()
    )


def _size_in_words(square: float) -> str:
    side = "more" if square > 0 else "less"
    return f"In quadrature, their size is about {abs(square) ** 0.5:.3f} {side} than stated."


def _in_words(cause: _Cause) -> str:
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
