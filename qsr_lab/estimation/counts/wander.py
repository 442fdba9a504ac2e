"""How a pair's centroid moved between rows. Left in the rows' sum, that motion would read as l."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.counts.model import CENTROID, NAMES, Model, gram, inverse, whitened
from qsr_lab.estimation.counts.rows import Rows
from qsr_lab.estimation.estimates import Estimates


def wander(model: Model, signal: Array, total: Rows, best: Array, apart: Estimates) -> Array | None:
    """Shifts (n, 3) with the motion's covariance, in the response's unit.

    `signal` holds all rows, `best` fits their `total`, and `apart` has the estimates of some of them.
    """
    axes = np.flatnonzero(model.fits_centroid)
    if model.count == 1 or not len(axes) or len(signal) < 2:
        return None
    excess, noise = _from_scores(model, signal, total.at(model, best), best)
    if (np.diag(excess) > noise).any() and (apart["status"] == "ok").sum() > 1:
        excess = _from_fits(model, apart)
    elif not (np.diag(excess) > 2 * noise * np.sqrt(2 / len(signal))).any():
        return None
    variances, directions = np.linalg.eigh(excess)
    shifts = np.zeros((len(axes), 3))
    shifts[:, axes] = (directions * np.sqrt(len(axes) * variances.clip(0))).T.clip(-0.8, 0.8)
    return np.vstack([shifts, -shifts]) * model.reach if shifts.any() else None


def _from_scores(model: Model, signal: Array, total: Rows, best: Array) -> tuple[Array, Array]:
    """The covariance beyond noise, and the noise's variances, of shifts that are linear in the counts.

    Unlike a fit's, their noise is known exactly however dim the rows are. They hold for small motion only.
    """
    light, count = model.light(best), len(signal)
    flux, pedestal, means = total.levels(light)
    is_centroid = np.isin(model.free, np.arange(6)[CENTROID])
    slopes = whitened(flux * model.slopes(best)[:, is_centroid], light, means, model.fits_background)
    weights = count * (inverse(gram(slopes)) @ slopes)[0] / np.sqrt(means)
    shifts = signal @ weights.T
    shifts -= shifts.mean(axis=0)
    noise = (weights * (total.signal + total.floor) / count) @ weights.T
    # A row's shift comes out in proportion to its light.
    photons = (signal - pedestal / count).sum(axis=1)
    unsteadiness = (photons.var() - (total.signal + total.floor).sum() / count) / (
        flux * light / count
    ).sum() ** 2
    return (shifts.T @ shifts / (count - 1) - noise) / (1 + max(unsteadiness, 0)), np.diag(noise)


def _from_fits(model: Model, apart: Estimates) -> Array:
    """The same covariance from the rows' own fits, for motion that stands out of their noise."""
    axes, is_ok = np.flatnonzero(model.fits_centroid), apart["status"] == "ok"
    places, sigmas = (
        np.array([apart[kind + NAMES[3 + axis]][is_ok] / model.reach[axis] for axis in axes])
        for kind in ("", "sigma_")
    )
    weights = apart["photons"][is_ok] / apart["photons"][is_ok].sum()
    places -= (places @ weights)[:, None]
    return (places * weights) @ places.T - np.diag(sigmas**2 @ (weights * (1 - weights)))
