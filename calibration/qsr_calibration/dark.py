"""What the camera reads without the source: offset, read noise, hot pixels and stray light."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter, median_filter

from qsr_calibration.probe import despeckled
from qsr_lab.arrays import Array

_HOT_ADU_IN_NOISE = 4.0


@dataclass(frozen=True, eq=False)
class Dark:
    """Maps are single numbers where the pixels differ by no more than the measurement's noise."""

    offset_adu: Array | float
    variance_adu2: Array | float
    stray_adu_per_ms: float
    glow_adu_per_ms: Array | float
    hot_pixels: Array
    shows_beam: bool


def analyse_dark(short: Array, short_ms: float, long: Array, long_ms: float) -> Dark:
    """From two stacks at different exposures. If the beam is in them, only what it cannot spoil is kept."""
    frames, level, variance = len(short), short.mean(axis=0), short.var(axis=0, ddof=1)
    long_level, long_variance = long.mean(axis=0), long.var(axis=0, ddof=1)
    offset, noise = float(np.median(level)), np.sqrt(np.median(long_variance) + 1 / 12)
    smooth = despeckled(long_level - np.median(long_level))
    shows_beam = bool(smooth.max() > 30 * noise)
    if shows_beam:
        ring = np.ones((3, 3), dtype=bool)
        ring[1, 1] = False
        neighbours = maximum_filter(long_level, footprint=ring, mode="mirror") - np.median(long_level)
        is_hot = long_level - np.median(long_level) > 2 * np.abs(neighbours) + _HOT_ADU_IN_NOISE * noise
    else:
        is_hot = np.abs(long_level - median_filter(long_level, size=3)) > _HOT_ADU_IN_NOISE * noise
        is_hot |= long_variance > 8 * noise**2 + 2 * np.abs(smooth) * noise
    rate = np.where(is_hot, np.nan, long_level - level) / max(long_ms - short_ms, 1e-9)
    is_plain = ~is_hot & (level < offset + 2 * noise) if shows_beam else ~is_hot
    stray = float(np.nanmedian(rate) if shows_beam else np.nanmean(rate)) if long_ms > 2 * short_ms else 0.0
    mean_variance = float(variance[is_plain].mean())
    level = level - stray * short_ms
    if shows_beam:
        return Dark(float(level[is_plain].mean()), mean_variance, stray, 0.0, np.argwhere(is_hot), True)

    glow: Array | float = 0.0
    if long_ms > 2 * short_ms:
        blur_px = 4.0
        rate_variance = (noise**2 + mean_variance) / frames / (long_ms - short_ms) ** 2
        blurred = gaussian_filter(np.nan_to_num(rate - stray), blur_px)
        glow = _shrunk(blurred, is_plain, rate_variance / (4 * np.pi * blur_px**2))
    return Dark(
        offset_adu=_shrunk(level, is_plain, mean_variance / frames),
        variance_adu2=_shrunk(variance, is_plain, 2 * mean_variance**2 / (frames - 1)),
        stray_adu_per_ms=stray,
        glow_adu_per_ms=glow,
        hot_pixels=np.argwhere(is_hot),
        shows_beam=False,
    )


def _shrunk(measured: Array, is_plain: Array, noise_variance: float) -> Array | float:
    """Keeps of each pixel's departure from the mean only the share that is not measurement noise."""
    mean, spread = float(measured[is_plain].mean(dtype=float)), float(measured[is_plain].var(dtype=float))
    real_share = 1 - noise_variance / spread if spread else 0.0
    return (mean + real_share * (measured - mean)).astype(np.float32) if real_share > 0.3 else mean
