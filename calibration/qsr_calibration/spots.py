"""Finds spots in a camera frame."""

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter

from qsr_calibration.probe import despeckled, window_around
from qsr_lab.arrays import Array


def find_spots(image: Array, count: int, width_px: float) -> Array:
    """(row, column) of up to `count` spots, brightest first. `width_px` is about a spot's σ."""
    image = clipped(image)
    smooth = gaussian_filter(despeckled(image) if width_px >= 1.5 else image, width_px / 2)
    is_peak = (smooth == maximum_filter(smooth, size=2 * round(1.5 * width_px) + 1)) & (
        smooth > np.median(smooth)
    )
    peaks, spots = np.argwhere(is_peak)[np.argsort(-smooth[is_peak], kind="stable")], list[Array]()
    for peak in peaks[: 1000 * count]:
        # A saturated spot has a flat top, with many peaks.
        if all(np.linalg.norm(peak - spot) > 3 * width_px for spot in spots):
            spots.append(centroid(image, peak, width_px))
        if len(spots) == count:
            break
    return np.array(spots).reshape(-1, 2)


def centroid(image: Array, guess: Array, width_px: float) -> Array:
    """The point on which the light, seen through a Gaussian window there, is centred."""
    image, center = clipped(image), np.array(guess, dtype=float)
    background = np.median(image[::4, ::4])
    for _ in range(100):
        window = window_around(center, 5 * width_px, image.shape)
        offsets = np.mgrid[window] - center[:, None, None]
        light = (image[window] - background) * np.exp(-(offsets**2).sum(axis=0) / (2 * width_px**2))
        if not light.sum() > 0:
            break
        move = np.clip((offsets * light).sum(axis=(1, 2)) / light.sum(), -width_px, width_px)
        center = np.clip(center + move, 0, np.array(image.shape) - 1)
        if np.abs(move).max() < 1e-4:
            break
    return center


def clipped(image: Array) -> Array:
    """With saturated (infinite) pixels at the brightest finite value."""
    image = np.asarray(image, dtype=np.float32)
    return np.minimum(image, image.max(where=np.isfinite(image), initial=0))
