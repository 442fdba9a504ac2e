"""A plain camera's lateral response, from one image of one source.

Optics pass no detail above some spatial frequency. If the pixels sample that frequency twice in a period, the
image's cosine series gives the image at any shift (the sampling theorem), and all above it is noise.
"""

import math
from functools import reduce

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.estimation.scans.inputs import MOST_CHANNELS, check_finite, numbers, per_channel
from qsr_lab.estimation.scans.survey import Expansion, Shifted
from qsr_lab.optics.series import chebyshev_fit, exponents_within

_FEWEST_PIXELS, _MOST_DEGREE, _MOST_COEFFICIENTS = 7, 100, 5e7
_NEAR_NYQUIST = 0.45
"""In cycles per pixel."""
_MOST_ALIASED = 0.03
"""Of the spectrum's amplitude there, over that at zero. A Gaussian spot has it at about 2.1 pixels' FWHM."""


def expand_image(
    image: ArrayLike, pixel_pitch: float, reach: float | None, background: ArrayLike
) -> Expansion:
    pixels = _checked(image, pixel_pitch)
    light = pixels - per_channel(background, "The image's background", pixels.size).reshape(pixels.shape)
    # From here on the axes are in the order x, y.
    light = light.T
    widths, room = _spot(light)
    _check_sampling(light, widths)
    reach_px = np.minimum(1.5 * widths, room / 2) if reach is None else _stated(reach, pixel_pitch, room)
    spectrum, cutoff, noise = _band_limited(light, is_counted=not (pixels % 1).any())

    phases = 2 * np.pi * cutoff * reach_px
    degrees = np.pad(phases + 2 * np.cbrt(phases) + 3, (0, 3 - light.ndim))
    largest = max(light.size * (degrees + 1).prod(), 2 * cutoff * max(light.shape) ** 2 * degrees.max())
    if degrees.max() > _MOST_DEGREE or largest > _MOST_COEFFICIENTS:
        raise InputError("The image has too much detail for this reach. Crop it, or state a smaller reach.")
    series = spectrum
    for size, farthest, degree in zip(light.shape, reach_px, degrees, strict=False):
        cosines = _shifted_cosines(size, cutoff, farthest, int(degree) + 1)
        series = np.tensordot(series[: len(cosines)], cosines, (0, 0))
    exponents = exponents_within(degrees)
    if light.ndim == 1:
        coefficients = series[:, exponents[:, 0]]
    else:
        coefficients = series.transpose(2, 0, 1, 3)[:, :, *exponents.T[:2]].reshape(light.size, -1)
    box = np.pad(reach_px * pixel_pitch, (0, 3 - light.ndim), constant_values=1)
    return Expansion(coefficients, exponents, box, np.zeros(3), Shifted(noise, _margins(pixels, reach_px)))


def _checked(image: ArrayLike, pixel_pitch: float) -> Array:
    pixels = numbers(image, "The image").squeeze()
    if pixels.ndim not in (1, 2) or min(pixels.shape) < _FEWEST_PIXELS or pixels.size > MOST_CHANNELS:
        raise InputError(
            f"The image has the shape {np.shape(image)}. Give one line or one image, at least "
            f"{_FEWEST_PIXELS} pixels across and {MOST_CHANNELS} in all at most: crop it round the source."
        )
    check_finite(np.atleast_2d(pixels), "The image's pixels", 1e30)
    if np.ndim(pixel_pitch) or not 0 < numbers(pixel_pitch, "The pixel pitch") < math.inf:
        raise InputError(f"The pixel pitch must be one length above 0, not {pixel_pitch!r}.")
    return pixels


def _spot(light: Array) -> tuple[Array, Array]:
    """On each axis, in pixels: the full width at half maximum, and the distance to the nearer edge."""
    light = light - np.quantile(light, 0.1)
    # Unlike the brightest pixel, the brightest few together are no hot pixel.
    smooth = scipy.ndimage.uniform_filter(light, 3, mode="nearest")
    peak = np.unravel_index(smooth.argmax(), light.shape)
    if not smooth.max() - np.median(smooth) > 6 * _dark_noise(light) / 3 ** (light.ndim / 2):
        raise InputError("The image shows no source above its noise. Give a brighter image, or a mean.")
    widths, room = [], []
    for axis, place in enumerate(peak):
        line = light[*peak[:axis], :, *peak[axis + 1 :]]
        half = line[max(place - 1, 0) : place + 2].max() / 2
        if max(line[0], line[-1]) >= half:
            raise InputError("The source is cut by the image's edge. Give an image with room all round it.")
        widths.append((line >= half).sum())
        room.append(min(place, len(line) - 1 - place))
    return np.array(widths, dtype=float), np.array(room, dtype=float)


def _dark_noise(light: Array) -> float:
    """From the median step between neighbours, to which a small spot adds little."""
    return float(np.median(np.abs(np.diff(light))) / (0.6745 * np.sqrt(2)))


def _check_sampling(light: Array, widths: Array) -> None:
    total = (light - np.quantile(light, 0.1)).sum()
    # Shot noise counts only if the values could be photons.
    noise = np.sqrt(light.size * _dark_noise(light) ** 2 + total * (light.max() > 2))
    for axis, name in enumerate("xy"[: light.ndim]):
        profile = light.sum(axis=tuple(set(range(light.ndim)) - {axis}))
        waves = np.exp(2j * np.pi * np.outer(np.linspace(_NEAR_NYQUIST, 0.5, 9), np.arange(len(profile))))
        amplitude = np.sqrt(np.mean(np.abs(waves @ (profile - np.quantile(profile, 0.1))) ** 2))
        # Under a wide spot, such fine detail is the pixels' own unevenness.
        if widths[axis] < 6 and amplitude > _MOST_ALIASED * total + 2 * noise:
            raise InputError(
                f"The image is too coarsely sampled to be shifted: along {name} its spot is about "
                f"{widths[axis]:g} pixel(s) wide, and {amplitude / total:.0%} of its spectrum is left at the "
                "pixels' own limit. Magnify until the spot's full width at half maximum is 2.5 pixels or "
                "more, turn binning off, or scan the source instead."
            )


def _stated(reach: float, pixel_pitch: float, room: Array) -> Array:
    if np.ndim(reach) or not 0 < numbers(reach, "The reach") <= room.min() * pixel_pitch:
        raise InputError(
            f"The reach must be one length above 0 and at most {room.min() * pixel_pitch:g}, the distance "
            f"from the source to the image's edge, not {reach!r}."
        )
    return np.full(len(room), reach / pixel_pitch)


def _band_limited(light: Array, is_counted: bool) -> tuple[Array, float, Array]:
    """The cosine series up to where it meets the noise, that frequency, and the noise's polynomial."""
    spectrum = scipy.fft.dctn(light, norm="ortho")
    frequency = reduce(np.hypot, np.ix_(*(np.arange(size) / (2 * size) for size in light.shape)))
    limit = 0.5 if light.ndim == 2 else min(_NEAR_NYQUIST, frequency[-2])
    floor = max(np.mean(spectrum[frequency >= limit] ** 2), 1e-10 * (spectrum**2).max())
    order = np.argsort(frequency, axis=None)
    # Mallows's Cp: a term is worth keeping while it adds more signal than noise.
    last = np.cumsum(spectrum.ravel()[order] ** 2 - 4 * floor).argmax()
    cutoff = min(1.2 * float(frequency.ravel()[order[last]]) + 1 / min(light.shape), limit)
    is_kept = frequency < cutoff
    smooth = scipy.fft.idctn(spectrum * is_kept, norm="ortho")
    squares = ((light - smooth) ** 2).ravel() / (1 - is_kept.mean())
    # Read noise, shot noise and the pixels' unequal gains.
    peak = smooth.max()
    powers = (smooth.clip(0).reshape(-1, 1) / peak) ** np.arange(3)
    noise = np.full(3, squares.mean() + 1e-300)
    for _ in range(3):
        expected = powers @ noise + 1e-3 * squares.mean() + 1e-300
        noise = scipy.optimize.nnls(powers / expected[:, None], squares / expected)[0]
    noise /= peak ** np.arange(3)
    noise[1] = max(noise[1], is_counted)
    return spectrum * is_kept, cutoff, noise


def _shifted_cosines(size: int, cutoff: float, reach: float, terms: int) -> Array:
    """(cosines, pixels, terms): each cosine of the orthonormal DCT, as a Chebyshev series in its shift."""
    nodes, to_series = chebyshev_fit(terms)
    orders = np.arange(math.ceil(2 * size * cutoff))
    places = np.arange(size)[:, None] + 0.5 - reach * nodes
    cosines = np.cos(np.pi / size * np.multiply.outer(orders, places)) * np.sqrt(2 / size)
    cosines[0] /= np.sqrt(2)
    return cosines @ to_series.T


def _margins(pixels: Array, reach_px: Array) -> Array:
    margins = np.ones((2, pixels.size, 3)) * np.array([-np.inf, np.inf])[:, None, None]
    places = np.indices(pixels.shape).reshape(pixels.ndim, -1)[::-1].T
    margins[:, :, : pixels.ndim] = np.array([places + 1 - pixels.shape[::-1], places]) / reach_px
    return margins
