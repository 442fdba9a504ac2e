"""What no optical model holds: each pixel's gain, and stray light that follows the source's flux."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from qsr_lab.arrays import Array

_GAIN_SPREADS = (1e-4, 2e-3, 5e-3, 0.01, 0.02, 0.05)
_FIELD_ERRORS = np.geomspace(1e-4, 0.3, 12)


def stray_pixels(residuals: Array) -> Array:
    """Which pixels are far off on one side in nearly all of (patterns, pixels), in units of the noise.

    Without a shutter, the camera step cannot see hot pixels under the beam.
    """
    typical = np.median(residuals, axis=0)
    is_one_sided = np.mean(residuals * typical > 0, axis=0) > 0.85
    return is_one_sided & (np.abs(typical) > max(10 * np.median(np.abs(typical)), 1.5))


def pixel_errors(
    errors: Array, variances: Array, expected: Array, fluxes: Array, *, windows: Sequence[Array]
) -> tuple[Array, Array]:
    """Gains, and pedestals per incident photon, from measured less expected electrons (frames, pixels).

    It is Bayesian regression, with the priors that make the data most likely. So where the model is
    right to within the noise, little of that noise is taken for a correction.
    """
    weights, flux, veil = 1 / variances, fluxes[:, None], np.zeros(errors.shape[1])
    for window in windows:
        veil[window] = (errors * weights * flux)[:, window].sum() / (weights * flux**2)[:, window].sum()
    # An error in the field shows in proportion to the field that it interferes with.
    typical = np.abs(np.median(expected / flux, axis=0))
    size = np.sqrt(typical.mean() * (typical + 0.02 * typical.mean()))
    terms = np.stack([expected, flux * size], axis=2).swapaxes(0, 1)
    weighted = terms * weights.T[..., None]
    curvature = weighted.swapaxes(1, 2) @ terms
    score = (weighted * (errors - flux * veil).T[..., None]).sum(axis=1)

    def posterior(prior: tuple[float, float]) -> tuple[float, Array]:
        precision = curvature * np.outer(prior, prior) + np.eye(2)
        mean = np.linalg.solve(precision, (score * prior)[..., None])[..., 0] * prior
        return float((mean * score).sum() - np.linalg.slogdet(precision)[1].sum()), mean

    _, mean = max(map(posterior, product(_GAIN_SPREADS, _FIELD_ERRORS)), key=lambda pair: pair[0])
    return 1 + mean[:, 0], veil + size * mean[:, 1]
