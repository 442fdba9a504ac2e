"""Finds copies of a spot, however aberrated, and how far they are from one another."""

import numpy as np
from scipy import fft

from qsr_lab.arrays import Array


def displacement(reference: Array, image: Array) -> Array:
    """(rows, columns) by which the light in `image` lies beyond that in `reference`, of the same shape."""
    taper = np.outer(*(_taper(size) for size in image.shape))
    spectrum = (
        fft.fft2(taper * (image - image.min())) * fft.fft2(taper * (reference - reference.min())).conj()
    )
    peak = np.array(np.unravel_index(fft.ifft2(spectrum).real.argmax(), image.shape))
    shift = ((peak + np.array(image.shape) // 2) % image.shape - np.array(image.shape) // 2).astype(float)
    rates = [2j * np.pi * fft.fftfreq(size) for size in image.shape]
    # Newton's method on the correlation, which its Fourier series gives between pixels.
    for _ in range(4):
        down, across = (
            np.exp(rate * s) * rate ** np.arange(3)[:, None] for rate, s in zip(rates, shift, strict=True)
        )
        d = (down @ spectrum @ across.T).real
        curvature = np.array([[d[2, 0], d[1, 1]], [d[1, 1], d[0, 2]]])
        shift -= np.clip(np.linalg.lstsq(curvature, [d[1, 0], d[0, 1]])[0], -0.7, 0.7)
    return shift


def likeness(image: Array, template: Array) -> Array:
    """For each pixel, how much of the template, whose sides are odd, lies centred on it. A copy gives 1."""
    shape = [fft.next_fast_len(a + b, real=True) for a, b in zip(image.shape, template.shape, strict=True)]
    product = fft.irfft2(fft.rfft2(image, shape) * fft.rfft2(template[::-1, ::-1], shape), shape)
    top, left = np.array(template.shape) // 2
    return product[top : top + image.shape[0], left : left + image.shape[1]] / (template**2).sum()


def cut_out(image: Array, center: Array, half_px: int) -> Array:
    """The square round the pixel nearest to `center`, with zeros where it leaves the image."""
    first = np.rint(center).astype(int) - half_px
    square = np.zeros((2 * half_px + 1,) * 2, dtype=image.dtype)
    low, high = np.maximum(first, 0), np.minimum(first + len(square), image.shape)
    if (high > low).all():
        inside = tuple(map(slice, low - first, high - first))
        square[inside] = image[tuple(map(slice, low, high))]
    return square


def _taper(size: int) -> Array:
    to_edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(to_edge / (0.15 * size), 1)) ** 2
