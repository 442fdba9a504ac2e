"""How well each cause explains some residuals.

A cause is a set of signatures whose amounts have a Gaussian prior. Its evidence is twice the logarithm of its
Bayes factor against no change.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from qsr_lab.arrays import Array
from qsr_lab.estimation.systematic import AXIS_WEIGHTS
from qsr_lab.readout.changes import Change
from qsr_lab.readout.judging.signatures import Signatures

BEAM = ("pupil_moved", "aberrated", "realigned")
"""A beam that moves takes its aberration along, and misses a later plane. These come together."""

_PRIOR_STEPS = np.array([0.5, 2.0, 8.0, 32.0])
"""The RMS amounts that each cause is tried at."""
_NONLINEARITY = 0.05
"""A large change is not quite its signature times an amount."""
_EMPHASIS = {"pupil_moved": 4}
"""Most of what a moved beam leaves is its own aberration, out of place."""
_SHARE_STEP, _PLACE_PENALTY = 0.01, 8.0
"""A further source's share of the light, and the evidence that the free choice of its place costs."""
_NEIGHBOURS = 11
_POINTLIKE, _LIKE_A_RATIO = 0.04, 0.7
"""A further source is the pair's own dim partner if the rest of the light has an l below the first, or if a
changed ratio explains this share as much."""


class Cause(NamedTuple):
    status: str
    evidence: float
    explained: float
    """The fall in the residuals' sum of squares."""
    error: Array
    sizes: dict[str, float]


class _FurtherSource(NamedTuple):
    """Its signature is that of one step of its share."""

    offset: Array
    strength: float
    pull: float
    slope: Array

    @property
    def explained(self) -> float:
        return self.pull**2 / self.strength


def weigh_causes(
    signatures: Signatures, residuals: Array, noise: float, squares: Array
) -> tuple[list[Cause], Cause]:
    """The possible causes, likeliest first, and all of them together. The arguments are `diagnose`'s."""
    pulls, statuses = signatures.residuals @ residuals, np.array([c.status for c in signatures.changes])

    def weighed(chosen: Array, variance: float) -> Cause:
        changes = [signatures.changes[index] for index in np.flatnonzero(chosen)]
        gram = signatures.gram[np.ix_(chosen, chosen)]
        return _weigh(
            changes, gram, pulls[chosen], variance, signatures.slope[chosen], signatures.bend[chosen]
        )

    together, further = (
        weighed(np.ones(len(pulls), dtype=bool), noise),
        _further_source(signatures, residuals),
    )
    together = together._replace(explained=max(together.explained, further.explained if further else 0))
    noise += _NONLINEARITY**2 * together.explained
    groups = [statuses == status for status in dict.fromkeys(statuses.tolist())] + [np.isin(statuses, BEAM)]
    # A moved camera and a moved mirror leave much the same residuals, but very different errors.
    parts = np.array([change.name.split()[0] for change in signatures.changes])
    groups += [parts == part for part in dict.fromkeys(parts[statuses == "realigned"].tolist())]
    causes = [weighed(group, noise) for group in groups if group.any()]
    if further:
        change = Change(
            _status_of(further, causes, squares) if signatures.is_pair else "two_sources",
            "share",
            _SHARE_STEP,
        )
        gram, pull, slope = np.array([[further.strength]]), np.array([further.pull]), further.slope[None]
        cause = _weigh([change], gram, pull, noise, slope, 0 * slope)
        cause.sizes.update(zip("xyz", further.offset.tolist(), strict=True))
        causes.append(cause._replace(evidence=cause.evidence - _PLACE_PENALTY))
    possible = [cause for cause in causes if _is_possible(cause, signatures, squares)]
    return sorted(possible, key=lambda cause: -cause.evidence), together


def _weigh(
    changes: Sequence[Change], gram: Array, pulls: Array, noise: float, slope: Array, bend: Array
) -> Cause:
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
    return Cause(status, float(evidence.max()), float(amounts @ (2 * pulls - gram @ amounts)), error, sizes)


def _further_source(signatures: Signatures, residuals: Array) -> _FurtherSource | None:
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
    shares /= shares.sum()
    shape, offset = _SHARE_STEP * shares @ shapes, shares @ model.grid[near] - signatures.centroid
    return _FurtherSource(offset, shape @ shape, shape @ residuals, _SHARE_STEP * shares @ errors)


def _status_of(further: _FurtherSource, others: list[Cause], squares: Array) -> str:
    """A very unequal pair is not quite the ratio's signature, and a further source takes up the rest."""
    whole = float(squares @ AXIS_WEIGHTS)
    own = float(further.pull / further.strength * further.slope @ AXIS_WEIGHTS)
    by_ratio = max((cause.explained for cause in others if cause.status == "ratio_changed"), default=0)
    is_partner = whole - own < min(whole / 2, _POINTLIKE**2) or by_ratio > _LIKE_A_RATIO * further.explained
    return "ratio_changed" if is_partner else "further_source"


def _is_possible(cause: Cause, signatures: Signatures, squares: Array) -> bool:
    """A size adds to l² on both lateral axes. If one is held, the other must show at least as much."""
    is_free = signatures.l[:2] != 0
    if cause.status != "size_changed" or is_free.sum() != 1:
        return True
    return bool(cause.sizes["size²"] < (1.5 * squares + 4 * signatures.sigma)[:2] @ is_free)
