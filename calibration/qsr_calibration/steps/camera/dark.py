"""What the camera reads without the source: offset, read noise, hot pixels and stray light."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter

from qsr_calibration.probe import despeckled
from qsr_lab.arrays import Array

_HOT_ADU_IN_NOISE = 4.0
_WILD_VARIANCE = 25.0
"""Over the median. Milder noise is mapped, and the pixel stays in use."""


@dataclass(frozen=True, eq=False)
class Moments:
    """Of each pixel over frames at one exposure."""

    mean: Array
    variance: Array
    frames: int
    exposure_ms: float
    clipped_share: float


def moments(frames: Iterable[Array], exposure_ms: float) -> Moments:
    """Takes the frames one at a time, since a stack from a big sensor would fill the memory."""
    stream = iter(frames)
    first = next(stream)
    total, squares, count = np.zeros_like(first), np.zeros_like(first), 1
    for frame in stream:
        change = frame - first
        total += change
        squares += change**2
        count += 1
    variance = (squares - total**2 / count) / (count - 1)
    return Moments(first + total / count, variance, count, exposure_ms, float((first == 0).mean()))


@dataclass(frozen=True, eq=False)
class Dark:
    """Maps are single numbers where the pixels differ by no more than the measurement's noise."""

    offset_adu: Array | float
    variance_adu2: Array | float
    stray_adu_per_ms: float
    glow_adu_per_ms: Array | float
    is_hot: Array
    shows_beam: bool


def analyse_dark(short: Moments, long: Moments, has_beam: bool) -> Dark:
    """If the beam is in the frames, only what it cannot spoil is kept."""
    level, extra_ms = short.mean, long.exposure_ms - short.exposure_ms
    offset, noise = float(np.median(level)), np.sqrt(np.median(long.variance) + 1 / 12)
    above = long.mean - np.median(long.mean)
    smooth = despeckled(above)
    shows_beam = has_beam or bool(smooth.max() > 30 * noise)
    if shows_beam:
        ring = np.ones((3, 3), dtype=bool)
        ring[1, 1] = False
        neighbours = maximum_filter(above, footprint=ring, mode="mirror")
        is_hot = above > 2 * np.abs(neighbours) + _HOT_ADU_IN_NOISE * noise
    else:
        is_hot = np.abs(above - smooth) > _HOT_ADU_IN_NOISE * noise
        is_hot |= long.variance > _WILD_VARIANCE * noise**2 + 2 * np.abs(smooth) * noise
    has_rate = extra_ms > short.exposure_ms
    rate = np.where(is_hot, np.nan, long.mean - level) / max(extra_ms, 1e-9)
    is_plain = ~is_hot & (despeckled(level) < offset + noise / 2) if shows_beam else ~is_hot
    stray = float(np.nanmedian(rate) if shows_beam else np.nanmean(rate)) if has_rate else 0.0
    mean_variance = float(short.variance[is_plain].mean())
    variance = np.where(is_plain | is_hot, short.variance, mean_variance)
    variance_map = _shrunk(variance, is_plain, 2 * np.mean(variance[is_plain] ** 2) / (short.frames + 1))
    level = level - stray * short.exposure_ms
    if shows_beam:
        return Dark(float(level[is_plain].mean()), variance_map, stray, 0.0, is_hot, True)

    glow: Array | float = 0.0
    if has_rate:
        blur_px = 4.0
        rate_variance = (
            np.mean(long.variance[is_plain]) / long.frames + mean_variance / short.frames
        ) / extra_ms**2
        blurred = gaussian_filter(np.nan_to_num(rate - stray), blur_px)
        glow = _shrunk(blurred, is_plain, rate_variance / (4 * np.pi * blur_px**2))
    return Dark(
        _shrunk(level, is_plain, mean_variance / short.frames), variance_map, stray, glow, is_hot, False
    )


def _shrunk(measured: Array, is_plain: Array, noise_variance: float) -> Array | float:
    """Keeps of each pixel's departure from the mean only the share that is not measurement noise."""
    mean, spread = float(measured[is_plain].mean(dtype=float)), float(measured[is_plain].var(dtype=float))
    real_share = 1 - noise_variance / spread if spread else 0.0
    return (mean + real_share * (measured - mean)).astype(np.float32) if real_share > 0.3 else mean
