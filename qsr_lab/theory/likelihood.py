"""The multinomial law of an ideal sorter's counts."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.theory.apertures import CLEAR, Aperture
from qsr_lab.theory.bases import Basis
from qsr_lab.theory.classical import channel_probabilities


def log_likelihood(
    counts: ArrayLike,
    l: ArrayLike,
    photons: ArrayLike | None = None,
    modes: int | Basis = 4,
    *,
    aperture: Aperture = CLEAR,
    efficiency: float = 1.0,
) -> Array:
    """The log probability of an ideal sorter's counts. The leading axes of the arguments broadcast.

    Args:
        counts: Photons in each mode, (..., modes).
        l: Half the separation, (..., 3), in λ/NA laterally and nλ/NA² axially.
        photons: How many passed the aperture; those not counted fill the unmeasured channel. Without it,
            the probability is that given the counts' sum, which peaks where a free-flux Poisson fit does.
        modes: A basis, or a number of Zernike modes.
        aperture: The amplitude across the pupil.
        efficiency: The chance that a sorted photon is detected.

    Returns:
        (...), natural logarithms.
    """
    chances = channel_probabilities(l, modes, aperture, efficiency)
    found = _checked_counts(counts, chances.shape[-1] - 1)
    total = found.sum(axis=-1)
    _check_broadcast(total, chances[..., 0], photons)
    measured = chances[..., :-1]
    if photons is None:
        caught = measured.sum(axis=-1, keepdims=True)
        return gammaln(total + 1) + _log_terms(found, measured / np.where(caught > 0, caught, 1)).sum(axis=-1)
    sent = np.asarray(photons, dtype=float)
    if not (np.isfinite(sent) & (sent >= total * (1 - 1e-12))).all():
        raise InputError(
            "photons must be finite and no less than the sum of the counts. Leave it out if unknown."
        )
    rest = np.maximum(sent - total, 0)
    return gammaln(sent + 1) + _log_terms(found, measured).sum(axis=-1) + _log_terms(rest, chances[..., -1])


def simulate_counts(
    l: ArrayLike,
    photons: int,
    frames: int,
    modes: int | Basis = 4,
    *,
    aperture: Aperture = CLEAR,
    efficiency: float = 1.0,
    seed: int | np.random.Generator | None = None,
) -> Array:
    """Random counts of an ideal sorter.

    Args:
        l: Half the separation, (..., 3), in λ/NA laterally and nλ/NA² axially.
        photons: Exactly this many pass the aperture in each frame.
        frames: How many frames to draw.
        modes: A basis, or a number of Zernike modes.
        aperture: The amplitude across the pupil.
        efficiency: The chance that a sorted photon is detected.
        seed: Of the random numbers, or a generator.

    Returns:
        (frames, ..., modes), whole numbers.
    """
    for name, value, most in (("photons", photons, 1e15), ("frames", frames, 1e8)):
        if not (0 <= value <= most and value == int(value)):
            raise InputError(f"{name} is {value:g}. Give a whole number from 0 to {most:g}.")
    chances = channel_probabilities(l, modes, aperture, efficiency)
    chances /= chances.sum(axis=-1, keepdims=True)
    size = (int(frames), *chances.shape[:-1])
    return np.random.default_rng(seed).multinomial(int(photons), chances, size)[..., :-1]


def _log_terms(counts: Array, chances: Array) -> Array:
    return xlogy(counts, chances) - gammaln(counts + 1)


def _checked_counts(counts: ArrayLike, modes: int) -> Array:
    try:
        found = np.asarray(counts, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("The counts are not numbers. Give one for each mode.") from error
    if found.shape[-1:] != (modes,):
        raise InputError(f"The counts have the shape {found.shape}. Give one for each of the {modes} modes.")
    if not (np.isfinite(found) & (found >= 0)).all():
        raise InputError("Some counts are negative or not finite. Give numbers of photons.")
    return found


def _check_broadcast(total: Array, points: Array, photons: ArrayLike | None) -> None:
    try:
        np.broadcast_shapes(total.shape, points.shape, np.shape(0 if photons is None else photons))
    except ValueError as error:
        raise InputError(
            "counts, l and photons differ in length. Give one of each, or one a frame."
        ) from error
