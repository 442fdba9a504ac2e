"""A reference run: frames of one source, whose second moments are taken out of later estimates.

Vibration that is faster than the frames looks exactly like a pair. Nothing else can measure it.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.estimation.fits import FIT
from qsr_lab.estimation.second_moments import FIRST_AXIS, SECOND_AXIS, fit_moments
from qsr_lab.estimation.systematic import AXIS_WEIGHTS, Systematic
from qsr_lab.readout.judging.vibration import allan_variance
from qsr_lab.readout.motion import followed_axes
from qsr_lab.readout.pooling import Pool
from qsr_lab.readout.readout import Readout

_FRAMES_ONE_BY_ONE, _LEAST_FRAMES = 32, 8
_LARGEST_RMS = 0.12
_STEADY_TO = 0.03
"""The share by which the moments may change after the reference run."""
_MOST_SCATTER = 0.7
"""Of the centroid's Allan variance: how much the motion within an exposure can differ between frames."""


def referenced(readout: Readout, frames: Iterable[Array]) -> Readout:
    """The readout that reads these frames as one source. Each is (values,), as `Readout.values` gives it.

    The uncertainty of their moments joins its systematic error.

    Raises:
        InputError: The frames are too few, or do not show one source.
    """
    rest = iter(frames)
    first = list(islice(rest, _FRAMES_ONE_BY_ONE))
    moments, scatter = _frame_by_frame(readout, first)
    rough = _broadened(readout, moments)
    pool, fits = Pool(rough), []
    for values in chain(first, rest):
        fits.append(rough.fit(values))
        pool.add(values, fits[-1])
    if pool.frames < max(_LEAST_FRAMES, len(fits) / 2):
        raise InputError(
            f"Only {pool.frames} of its {len(fits)} frames fit one source. Record at least 100 frames of "
            "one source, centred and not saturated."
        )
    further, error = pool.second_moments()
    moments = _checked(moments + further)
    readout, allan = _broadened(readout, moments), _centroid_allan_variance(readout, np.array(fits))
    systematic = readout.estimator.systematic or Systematic((0.0, 0.0, 0.0))
    x, y, z = np.hypot(systematic.floor, np.hypot(error, _STEADY_TO * moments[:3])).tolist()
    return replace(
        readout,
        estimator=replace(readout.estimator, systematic=replace(systematic, floor=(x, y, z))),
        reference_motion=np.array([allan, np.minimum(scatter, _MOST_SCATTER * allan)]),
    )


def _frame_by_frame(readout: Readout, frames: list[Array]) -> tuple[Array, Array]:
    """The moments (6,) that are clear of their noise, and how much the first three differ between frames."""
    places = [readout.fit(values).view(FIT)[0]["light"] for values in frames]
    found = [
        fit_moments(readout.estimator, values, place=place).estimate()
        for values, place in zip(frames, places, strict=True)
        if np.isfinite(place).all()
    ]
    if len(found) < _LEAST_FRAMES:
        return np.zeros(6), np.zeros(3)
    moments, sigmas = np.array(found).transpose(1, 0, 2)
    mean, noise = moments.mean(axis=0), (sigmas**2).mean(axis=0)
    excess = np.maximum(moments.var(axis=0, ddof=1) - noise, 0)
    return _checked(mean * (mean**2 > 9 * noise / len(found))), np.sqrt(excess[:3])


def _checked(moments: Array) -> Array:
    if (rms := np.sqrt(np.abs(moments[:3]) * AXIS_WEIGHTS).max()) > _LARGEST_RMS:
        raise InputError(
            f"Its light is spread by {rms:.2g} RMS, which looks like a pair. Record one source alone."
        )
    return moments


def _broadened(readout: Readout, moments: Array) -> Readout:
    covariance = np.zeros((3, 3))
    covariance[FIRST_AXIS, SECOND_AXIS] = covariance[SECOND_AXIS, FIRST_AXIS] = moments
    estimator = readout.estimator.broadened(covariance)
    # A recording holds a response in single precision.
    coefficients = estimator.response.coefficients.astype(np.float32).astype(float)
    return replace(
        readout, estimator=replace(estimator, response=replace(estimator.response, coefficients=coefficients))
    )


def _centroid_allan_variance(readout: Readout, flat_fits: Array) -> Array:
    fits, is_followed = flat_fits.view(FIT)[:, 0], followed_axes(readout.estimator)
    fits = fits[np.isfinite(fits["light"]).all(axis=1)]
    if len(fits) < _LEAST_FRAMES:
        return np.zeros(3)
    excess = allan_variance(fits["light"]) - np.median(fits["sigma_light"], axis=0) ** 2
    return np.where(is_followed, np.maximum(excess, 0), 0)
