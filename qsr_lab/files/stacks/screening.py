"""Finds saved frames that are not fresh exposures in the camera's own counts. Either makes σ wrong."""

import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks.planes import listing
from qsr_lab.files.stacks.selection import StackFrame

_LEAST_CHANGES = 48
"""With so many changes from pixel to pixel, noise neither repeats itself nor avoids the odd values."""
_REMEMBERED = 4096
"""Frames; more than a camera's ring buffer usually holds."""
_TOP = 65535
_SHIFTS = tuple(2.0**shift for shift in range(1, 9))
_FACTORS = (*_SHIFTS, *(_TOP / (2**bits - 1) for bits in (14, 12, 10, 8)))
"""By which software fills 16 bits: it shifts the bits up, or stretches the range."""


class CameraScale(NamedTuple):
    """What the bench says of its camera's counts."""

    gain_adu_per_e: float
    offset_adu: float
    read_noise_e: float
    saturation_adu: float

    def variance(self, level_adu: float) -> float:
        """In ADU², of a pixel with this mean, before it is rounded."""
        light_e = max(level_adu - self.offset_adu, 0) / self.gain_adu_per_e
        return self.gain_adu_per_e**2 * (light_e + self.read_noise_e**2)


def without_repeats(path: Path, frames: Iterator[StackFrame]) -> Iterator[StackFrame]:
    """Leaves out each frame whose pixels are exactly those of an earlier one, and warns at the end."""
    seen: OrderedDict[int, None] = OrderedDict()
    numbers: list[str] = []
    count = 0
    for frame in frames:
        digest = hash(frame.pixels.tobytes())
        if digest in seen and _shows_noise(frame.pixels):
            count += 1
            numbers = [*numbers, str(frame.number)][:6]
            continue
        seen[digest] = None
        if len(seen) > _REMEMBERED:
            seen.popitem(last=False)
        yield frame
    if count:
        _warn(
            f"Left out {count} repeated frame{'s' * (count > 1)} of {path} (number {listing(numbers)}"
            f"{'…' * (count > 6)}), identical to earlier ones, as when a recorder reads a buffer that has "
            "not changed. Repeats hold no new photons, and would make the joint σ too small."
        )


def count_restorer(path: Path, frame: Array, camera: CameraScale) -> Callable[[Array], Array]:
    """A function that turns pixels of this file into the camera's counts, judged from one whole frame."""
    refuse_fractions(path, frame)
    sample = _sample(frame)
    if not _shows_noise(sample):
        return _unchanged
    level, variance = _background(sample)
    step = value_step(frame)
    if step > 1 and not _is_as_stated(step, level, variance, camera):
        if step in _FACTORS:
            _warn(
                f"{described_step(path, step)} The bench's gain and offset are not those of such values, so "
                f"they were divided by {step:.5g}. Its background is then {level / step:.4g}, and the "
                f"bench's offset {camera.offset_adu:.4g}."
            )
            return lambda pixels: _divided(path, pixels, step, camera.saturation_adu)
        _warn(f"{described_step(path, step)} That makes σ wrong. Save the camera's raw counts.")
    elif _is_below_offset(level, camera):
        _warn(
            f"The background of {path} is {level:.4g}, far below the bench's offset, {camera.offset_adu:g}. "
            "If the frames were scaled, or had a dark frame subtracted, they are not the camera's counts and "
            "σ is wrong. Save raw frames, or state their own gain and offset in [camera]."
        )
    elif sample.min() > 32000 > 2 * camera.offset_adu and level < 40000:
        _warn(
            f"No pixel of {path} is below {sample.min():g}. If these are signed values stored plus 32768, "
            "subtract that first: taken for light, it makes σ far too large."
        )
    return _unchanged


def refuse_fractions(path: Path, frame: Array) -> None:
    sample = _sample(frame)
    if frame.dtype.kind == "f" and (sample % 1).any() and np.abs(sample).max() <= 1.001:
        raise InputError(
            f"The values of {path} are fractions of 1, up to {np.nanmax(frame):.3g}: they are scaled, as "
            "image libraries do to floats, and not counts. σ depends on the photons counted, so save the "
            "camera's raw counts, or multiply by what they were divided by (often 65535)."
        )


def value_step(frame: Array) -> float:
    """The spacing of a frame's whole values, where it is clear that some never occur; otherwise 1."""
    sample = _sample(frame)
    # The largest value may be a ceiling that is off the others' grid.
    values = np.unique(sample)[:-1]
    if len(values) < 2 or len(sample) < 4 * len(values) or (values % 1).any() or not _shows_noise(sample):
        return 1.0
    gap = float(np.diff(values).min())
    return next((f for f in _FACTORS if abs(gap - f) < 1 and _is_on_grid(values, f)), gap)


def described_step(path: Path, step: float) -> str:
    cause = "they were scaled or their contrast was stretched"
    if step in _FACTORS:
        shift = round(np.log2(step))
        cause = f"the camera's bits were shifted up by {shift}, as when {16 - shift} bits fill the top of 16"
    return f"The values of {path} go in steps of {step:.5g}: {cause}."


def _sample(frame: Array) -> Array:
    """Finite values from whole rows. Cameras may write a frame's number into the first or the last."""
    rows = frame[1:-1] if len(frame) > 8 else frame
    values = rows[:: 1 + rows.size // 2**18].astype(float).ravel()
    return values[np.isfinite(values)]


def _shows_noise(pixels: Array) -> bool:
    values = pixels.ravel()
    return int(np.count_nonzero(np.abs(np.diff(values.astype(float))) > 0)) >= _LEAST_CHANGES


def _background(sample: Array) -> tuple[float, float]:
    """The mean of the dimmer pixels, and their variance from one to the next."""
    means = (sample[2:] + sample[1:-1] + sample[:-2]) / 3
    is_dim = means <= np.quantile(means, 0.75)
    # Second differences do not see the slopes of the spots, and have 6 times the variance of the pixels.
    return float(means[is_dim].mean()), float(np.mean(np.diff(sample, 2)[is_dim] ** 2) / 6)


def _is_below_offset(level: float, camera: CameraScale) -> bool:
    return level < 0.75 * camera.offset_adu - 3 * camera.variance(0) ** 0.5 - 1


def _is_as_stated(step: float, level: float, variance: float, camera: CameraScale) -> bool:
    """Whether the bench's gain and offset are themselves those of values that go in such steps."""
    if camera.read_noise_e < 0.2 and abs(step / camera.gain_adu_per_e - 1) < 0.3:
        return True  # Each step is a photon.
    rounding = step**2 / 12
    as_stated = camera.variance(level) + rounding
    if step not in _FACTORS:
        return as_stated / 8 < variance < 8 * as_stated and level < 2 * camera.offset_adu + 8 * step
    if _is_below_offset(level / step, camera):
        return True
    # Otherwise the noise decides, if the two readings differ in it.
    if_divided = step**2 * camera.variance(level / step) + rounding
    is_nearer = variance < (as_stated * if_divided) ** 0.5
    if level <= 2 * step + camera.variance(0) ** 0.5:
        return is_nearer or if_divided < 1.7 * as_stated
    if if_divided < as_stated / 2:
        # A fixed pattern could raise the noise of shifted values as far, so only a close match counts.
        return abs(variance / as_stated - 1) < 0.15
    return is_nearer and if_divided > 1.7 * as_stated and variance > as_stated / 3


def _is_on_grid(values: Array, factor: float) -> bool:
    if factor in _SHIFTS:
        return not np.ptp(values % factor)  # The unused bits are all 0 or all 1.
    return bool((np.abs(values - factor * np.rint(values / factor)) < 1).all())


def _divided(path: Path, pixels: Array, factor: float, saturation_adu: float) -> Array:
    values = pixels.astype(float)
    counts = values // factor if factor in _SHIFTS else np.rint(values / factor)
    is_full = values > _TOP - factor
    usable = values[np.isfinite(values) & ~is_full]
    if len(usable) and not _is_on_grid(usable, factor):
        raise InputError(f"Only some frames of {path} have shifted bits. Analyse each kind on its own.")
    return np.where(is_full & (values <= _TOP), max(saturation_adu, _TOP), counts)


def _unchanged(pixels: Array) -> Array:
    return pixels


def _warn(message: str) -> None:
    warnings.warn(message, QsrWarning, stacklevel=3)
