"""What the camera reads without the source: offset, read noise, hot pixels, dark current and stray light."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter

from qsr_calibration.probe import despeckled
from qsr_calibration.steps.camera.register import register_dark
from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError

_HOT_ADU_IN_NOISE = 4.0
_WILD_VARIANCE = 25.0
"""Over the median. Milder noise is mapped, and the pixel stays in use."""
_SAMPLE_READINGS = 2_000_000
_GLOW_BLUR_PX = 4.0
_WARM_IN_NOISE = 6.0


@dataclass(frozen=True, eq=False)
class Moments:
    """Of each pixel over frames at one exposure."""

    mean: Array
    variance: Array
    frames: int
    exposure_ms: float
    sample: Array
    """(frames, n): the readings of every `stride`th pixel."""
    stride: int


def moments(frames: Iterable[Array], count: int, exposure_ms: float) -> Moments:
    """Takes the frames one at a time, since a stack from a big sensor would fill the memory."""
    stream = iter(frames)
    first = last = next(stream)
    stride = -(-first.size * count // _SAMPLE_READINGS)
    total, squares, sample = np.zeros_like(first), np.zeros_like(first), [first.ravel()[::stride].copy()]
    for frame in stream:
        _refuse_repeat(last, last := frame)
        change = frame - first
        total += change
        squares += change**2
        sample.append(frame.ravel()[::stride].copy())
    variance = (squares - total**2 / count) / (count - 1)
    return Moments(first + total / count, variance, count, exposure_ms, np.array(sample), stride)


def _refuse_repeat(before: Array, frame: Array) -> None:
    """Only the frames of a camera so quiet that they are featureless can be equal by chance."""
    if np.array_equal(before, frame) and np.mean(frame[:, 1:] != frame[:, :-1]) > 0.1:
        raise CalibrationError(
            "The camera gave the same dark frame twice, noise and all, so its noise cannot be measured. "
            "Its driver repeats frames: check the trigger mode, and that each snap waits for a new exposure."
        )


@dataclass(frozen=True, eq=False)
class DarkFrames:
    short: Moments
    usual: Moments
    """At the bench's exposure."""
    longest: Moments
    has_beam: bool


@dataclass(frozen=True, eq=False)
class Dark:
    """Maps are single numbers where the pixels differ by no more than the measurement's noise."""

    offset_adu: Array | float
    variance_adu2: Array | float
    stray_adu_per_ms: float
    glow_adu_per_ms: Array | float
    is_hot: Array
    shows_beam: bool
    deviations_adu: Array
    """A sample of the shortest exposure's readings, each less its pixel's mean."""
    clock_induced_e: float = 0.0


def analyse_dark(frames: DarkFrames, has_register: bool = False) -> Dark:
    """If the beam is in the frames, only what it cannot spoil is kept."""
    short, usual, longest = frames.short, frames.usual, frames.longest
    level, extra_ms = short.mean, longest.exposure_ms - short.exposure_ms
    offset, noise = float(np.median(level)), np.sqrt(np.median(usual.variance) + 1 / 12)
    if has_register:
        # Most pixels have had no electron, and the few that have are far noisier than the median.
        noise = np.sqrt(np.mean(np.minimum(usual.variance, np.percentile(usual.variance, 99.5))) + 1 / 12)
    above = usual.mean - np.median(usual.mean)
    smooth = despeckled(above)
    shows_beam = frames.has_beam or bool(smooth.max() > 30 * noise)
    if shows_beam:
        ring = np.ones((3, 3), dtype=bool)
        ring[1, 1] = False
        neighbours = maximum_filter(above, footprint=ring, mode="mirror")
        is_hot = above > 2 * np.abs(neighbours) + _HOT_ADU_IN_NOISE * noise
    else:
        is_hot = np.abs(above - smooth) > _HOT_ADU_IN_NOISE * noise
        if not has_register:
            is_hot |= usual.variance > _WILD_VARIANCE * noise**2 + 2 * np.abs(smooth) * noise
    has_rate = extra_ms > short.exposure_ms
    rate = np.where(is_hot, np.nan, longest.mean - level) / max(extra_ms, 1e-9)
    is_plain = ~is_hot & (despeckled(level) < offset + noise / 2) if shows_beam else ~is_hot
    stray = float(np.nanmedian(rate) if shows_beam else np.nanmean(rate)) if has_rate else 0.0
    mean_variance = float(short.variance[is_plain].mean())
    variance = np.where(is_plain | is_hot, short.variance, mean_variance)
    variance_map = _shrunk(variance, is_plain, 2 * np.mean(variance[is_plain] ** 2) / (short.frames + 1))
    sampled = is_plain.ravel()[:: short.stride]
    deviations = short.sample[:, sampled] - level.ravel()[:: short.stride][sampled]
    level = level - stray * short.exposure_ms
    if shows_beam:
        return Dark(float(level[is_plain].mean()), variance_map, stray, 0.0, is_hot, True, deviations)

    glow: Array | float = 0.0
    if has_rate:
        rate_variance = (longest.variance / longest.frames + variance_map / short.frames) / extra_ms**2
        glow = _glow(np.nan_to_num(rate - stray), rate_variance, is_plain)
    offset_map = _shrunk(level, is_plain, mean_variance / short.frames)
    return Dark(offset_map, variance_map, stray, glow, is_hot, False, deviations)


def behind_register(frames: DarkFrames, gain_adu_per_e: float, excess_noise_factor: float) -> Dark:
    """An EMCCD's, with the clock-induced charge taken out of the offset and of the read noise.

    All its pixels pass one amplifier, so they have one read noise.
    """
    dark, short = analyse_dark(frames, has_register=True), frames.short
    found = register_dark(dark.deviations_adu, gain_adu_per_e, excess_noise_factor)
    charge_e = max(found.charge_e - max(dark.stray_adu_per_ms, 0) * short.exposure_ms / gain_adu_per_e, 0)
    return replace(
        dark,
        offset_adu=dark.offset_adu - charge_e * gain_adu_per_e,
        variance_adu2=found.read_variance_adu2,
        clock_induced_e=charge_e,
    )


def clipped_share(readings: Array, step_adu: int) -> float:
    """Of dark readings that are piled up at a floor, which is 0 unless the camera clamps its black level."""
    floor = readings.min()
    at_floor, *above = (float(np.mean(readings == floor + steps * step_adu)) for steps in range(4))
    # Noise under one step also puts many readings at the lowest value, but none three steps above it.
    is_pile = at_floor > above[0] and above[2] > 0.01
    return at_floor if floor == 0 or is_pile else 0.0


def _glow(excess_rate: Array, rate_variance: Array, is_plain: Array) -> Array | float:
    """The smooth part of the dark current's map, and each pixel's own where it stands out of the noise."""
    typical = float(rate_variance[is_plain].mean())
    blurred = gaussian_filter(excess_rate, _GLOW_BLUR_PX)
    smooth = _shrunk(blurred, is_plain, typical / (4 * np.pi * _GLOW_BLUR_PX**2))
    own = excess_rate - smooth
    # A cosmic ray in one frame raises the variance as much as the mean.
    is_warm = own > _WARM_IN_NOISE * np.sqrt(np.maximum(rate_variance, typical))
    is_usual = is_plain & ~is_warm
    rest = _shrunk(own, is_usual, float(rate_variance[is_usual].mean()))
    return smooth + (np.where(is_warm, own, rest).astype(np.float32) if is_warm.any() else rest)


def _shrunk(measured: Array, is_plain: Array, noise_variance: float) -> Array | float:
    """Keeps of each pixel's departure from the mean only the share that is not measurement noise."""
    mean, spread = float(measured[is_plain].mean(dtype=float)), float(measured[is_plain].var(dtype=float))
    real_share = 1 - noise_variance / spread if spread else 0.0
    return (mean + real_share * (measured - mean)).astype(np.float32) if real_share > 0.3 else mean
