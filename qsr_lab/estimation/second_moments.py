"""The second moments of the light about one source, which a pair, a size and a vibration all add to.

They are listed as xx, yy, zz, xy, xz, yz. A pair of equal sources has the moments l_i l_j.
"""

from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.compression import MANY_VALUES
from qsr_lab.estimation.measurement import Measurement
from qsr_lab.estimation.response import NO_BLUR, Blur, Response, depth_powers, measured_axes
from qsr_lab.optics.series import basis

FIRST_AXIS, SECOND_AXIS = np.array([[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])
VALUE, SLOPES, MOMENTS = 0, slice(1, 4), slice(4, 10)
"""The rows of `taylor_terms`."""

_CUBE = np.indices((3, 3, 3)).reshape(3, -1).T - 1
_STENCIL = np.vstack([np.zeros(3), _CUBE[np.abs(_CUBE).sum(axis=1) == 1], [[1, 1, 0], [1, 0, 1], [0, 1, 1]]])
_STEP = 1e-4
"""Of the response's reach."""
_RINGS = np.outer([0.08, 0.16], np.exp(2j * np.pi * np.arange(8) / 8))
"""In λ/NA. Two rings and the centre make any round source, up to its fourth moment."""
_PRIOR_MOMENTS = np.array([0.01, 0.01, 0.03, 0.002, 0.002, 0.002])
_ITERATIONS = 5


def moments_of(l: Array) -> Array:
    """(..., 6) for pairs (..., 3)."""
    return l[..., FIRST_AXIS] * l[..., SECOND_AXIS]


def terms_at(response: Response, places: Array) -> Array:
    """(..., M): each term of the response at places (..., 3), before its power of the depth."""
    return basis((places - response.center) / response.reach, response.exponents)


def taylor_terms(response: Response, place: Array) -> Array:
    """(10, M): the terms at a place, their slopes, and their change for a unit of each second moment."""
    offsets = _STEP * response.reach * _STENCIL
    terms = terms_at(response, place + offsets)
    terms[1:] -= terms[0]
    terms[1:] = np.linalg.inv(np.column_stack([offsets, moments_of(offsets)])[1:]) @ terms[1:]
    return terms


def blurred_terms(response: Response, place: Array, blur: Blur) -> Array:
    """(M,): what the coefficients multiply, for one source that is blurred about this place."""
    powers, terms = depth_powers(response), terms_at(response, place + np.vstack([np.zeros(3), blur.shifts]))
    return blur.weights @ terms[1:] * (powers == 0) + terms[0] * blur.depth_variance * (powers == 2)


@dataclass(frozen=True, eq=False)
class MomentFit:
    """A linear model about the best fit of one source. Each value is in units of its noise under that fit.

    The priors of the other parameters follow the values, as further measurements.
    """

    slopes: Array
    """(values, 6), less what the other parameters would take up."""
    residuals: Array
    skewness: Array
    """Of each value's noise."""
    variance_ratio: Array
    """Each value's variance at its own count, over that at the fitted one."""

    def estimate(self) -> tuple[Array, Array]:
        """The moments (6,) and their σ, in λ/NA units. A wide prior holds those that hardly show near 0."""
        information = self.slopes.T @ self.slopes
        covariance = np.linalg.inv(information + np.diag(_PRIOR_MOMENTS**-2))
        moments = covariance @ (self.residuals @ self.slopes)
        return moments, np.sqrt(np.diag(covariance @ information @ covariance))


def fit_moments(
    measurement: Measurement,
    values: Array,
    frames: float = 1,
    place: Array | None = None,
    blur: Blur = NO_BLUR,
) -> MomentFit:
    """Fit one source, with its flux, background, place and size as far as the measurement leaves them open.

    Args:
        measurement: Gives the response and the noise.
        values: (values,), in photoelectrons, summed over `frames` frames. Those not finite are left out.
        frames: How many read-outs' noise they hold.
        place: (3,), near the light's centre. By default the middle of the scene.
        blur: How the light moved during those frames.
    """
    response, scene = measurement.response, measurement.scene
    used = np.flatnonzero(np.isfinite(values[measurement.fitted]))
    counts, coefficients, powers = values[used], response.coefficients[used], depth_powers(response)
    read_variance, excess = frames * measurement.read_variance[used], measurement.excess_noise_factor**2
    place = scene.middle if place is None else np.where(np.isfinite(place), place, scene.middle)
    is_moved = _is_place_open(measurement)
    blurring = blurred_terms(response, place, blur) - terms_at(response, place) * (powers == 0)
    mean, flux = np.maximum(counts, 1e-3 * counts.max()), 0.0
    for _ in range(_ITERATIONS):
        terms = taylor_terms(response, place)
        still = terms * (powers == 0)
        # Each nuisance is a column, with the σ of its prior as a share of the flux.
        nuisances = [(still[VALUE] + blurring, np.inf)]
        nuisances += zip(still[SLOPES][is_moved], response.reach[is_moved] / 3, strict=True)
        nuisances += [(row * (powers == 0), np.inf) for row in _shapes(measurement, place, terms)]
        if measurement.fits_depth:
            nuisances.append((terms[VALUE] * (powers == 1), measurement.depth_rms))
        if blur.sigma_depth_variance:
            nuisances.append((terms[VALUE] * (powers == 2), blur.sigma_depth_variance))
        rows, priors = zip(*nuisances, strict=True)
        columns = coefficients @ np.vstack([*rows, still[MOMENTS]]).T
        design, slopes = columns[:, :-6], columns[:, -6:]
        flux = flux or max(counts.sum(), 1e-30) / design[:, 0].sum()
        precision = 1 / (flux * np.array(priors))
        if measurement.background_value >= 0:
            design, precision = np.column_stack([design, measurement.pixels[used]]), np.append(precision, 0)
        sigma = np.sqrt(excess * mean + read_variance)
        weighted = np.vstack([design / sigma[:, None], np.diag(precision)])
        scale = np.linalg.norm(weighted, axis=0) + 1e-300
        solver = np.linalg.pinv(weighted / scale, 1e-10)[:, : len(used)] / scale[:, None]
        found = solver @ (counts / sigma)
        fitted, flux = design @ found, max(found[0], 1e-3 * flux)
        mean, move = np.maximum(fitted, 1e-12 * np.abs(fitted).max()), np.zeros(3)
        move[is_moved] = found[1 : 1 + is_moved.sum()] / flux
        place = response.center + np.clip(place + move - response.center, -response.reach, response.reach)
    slopes, none = flux * slopes / sigma[:, None], np.zeros(len(precision))
    return MomentFit(
        np.pad(slopes, ((0, len(none)), (0, 0))) - weighted @ (solver @ slopes),
        np.append((counts - fitted) / sigma, -precision * found),
        # The third cumulant of Poisson counts with gamma-distributed gains.
        np.append(excess * (2 * excess - 1) * mean / sigma**3, none),
        np.append((excess * np.maximum(counts, 0) + read_variance) / sigma**2, none + 1),
    )


def _is_place_open(measurement: Measurement) -> Array:
    """One source need not lie where a pair's midpoint is held, but a few values cannot show that."""
    is_open = measurement.scene.centroid_limits > 0
    is_open[:2] |= measurement.fitted.stop >= MANY_VALUES
    return is_open & measured_axes(measurement.response) & ~measurement.blind_axes


def _shapes(measurement: Measurement, place: Array, terms: Array) -> list[Array]:
    """Changes of shape that one source may have: a fitted size, and a shift whose sign cannot be seen."""
    shapes = list(terms[MOMENTS][:3][measurement.blind_axes])
    if measurement.scene.size.is_free:
        rings = place + np.stack([_RINGS.real, _RINGS.imag, np.zeros(_RINGS.shape)], axis=-1)
        shapes += list(terms_at(measurement.response, rings).mean(axis=1) - terms[VALUE])
    return shapes
