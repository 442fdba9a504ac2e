"""Which change of the bench explains some residuals, and what error it makes."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.readout.changes import Signatures

_SUSPECT_STEPS, _OTHER_STEPS = (0.5, 2.0, 8.0, 32.0), 0.1
"""The sizes that one kind of change is tried at, and that the others are held to meanwhile."""
_LIKELY, _SURE = 7.0, 16.0
"""Twice the logarithm of the odds against no change."""
_NONLINEARITY = 0.05
"""A large change is not quite its signature times an amount."""
_EMPHASIS = {"pupil_moved": 4}
"""Most of what a moved beam leaves is its own aberration, out of place."""
_LEAK = 0.07
"""Whatever its kind, a change that leaves n σ of residuals is taken to move the fit by this share of n σ."""


class Diagnosis(NamedTuple):
    status: str
    error: Array
    """In l² for a pair, and in place for one source."""
    size: str
    """In words."""
    is_sure: bool


def diagnose(signatures: Signatures, components: Array, noise: float) -> Diagnosis | None:
    """`noise` is the variance of each of the residuals' components if nothing has changed."""
    power, freedom = components @ components, len(components)
    along = (components @ signatures.components) ** 2 / ((signatures.components**2).sum(axis=0) + 1e-30)
    if power <= noise * (freedom + 2 * (2 * freedom) ** 0.5) and not (along > 9 * noise).any():
        return None
    noise += _NONLINEARITY**2 * power
    kinds = np.array([change.status for change in signatures.changes])
    singly = [kinds == kind for kind in dict.fromkeys(kinds.tolist())]
    # A beam that moves takes its own aberration along, away from the correction.
    mixed = [np.isin(kinds, ("pupil_moved", "aberrated")), np.ones(len(kinds), dtype=bool)]
    priors = (
        np.array([np.where(s, steps, _OTHER_STEPS) for s in singly + mixed for steps in _SUSPECT_STEPS]) ** 2
    )
    curvature = signatures.components.T @ signatures.components / noise
    pull = components @ signatures.components / noise
    covariances = np.linalg.inv(curvature + np.eye(len(kinds)) / priors[:, None])
    evidence = covariances @ pull @ pull + np.linalg.slogdet(covariances)[1] - np.log(priors).sum(axis=1)
    best = int(evidence.argmax())
    if evidence[best] < _LIKELY:
        return None
    amounts = covariances[best] @ pull
    shares = {
        str(kind): np.linalg.norm(signatures.components @ (amounts * (kinds == kind)))
        * _EMPHASIS.get(kind, 1)
        for kind in dict.fromkeys(kinds.tolist())
    }
    status = max(shares, key=lambda kind: shares[kind])
    slopes = signatures.slope + 2 * amounts[:, None] * signatures.bend
    doubt = np.sqrt(np.einsum("ia,ij,ja->a", slopes, covariances[best], slopes))
    # The first and second orders are kept from cancelling, since neither is known well.
    error = np.sqrt((amounts @ signatures.slope) ** 2 + (amounts**2 @ signatures.bend) ** 2 + doubt**2)
    error = np.hypot(error, _LEAK * power**0.5 * signatures.sigma)
    return Diagnosis(status, error, _in_words(signatures, status, amounts), bool(evidence[best] > _SURE))


def _in_words(signatures: Signatures, status: str, amounts: Array) -> str:
    sizes: dict[str, float] = defaultdict(float)
    for change, amount in zip(signatures.changes, amounts, strict=True):
        sizes[change.name] += amount * change.step * (change.status == status)
    match status:
        case "off_centre":
            return "They are about {cx:+.3f} off along x, and {cy:+.3f} along y.".format(**sizes)
        case "pupil_moved":
            return "By about {pupil_x:+.1%} of its radius along x, and {pupil_y:+.1%} along y.".format(
                **sizes
            )
        case "aberrated":
            largest = max(sizes, key=lambda name: abs(sizes[name]))
            return f"By about {np.linalg.norm(list(sizes.values())):.2f} rad RMS, mostly {largest}."
    return ""
