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
_BANDS = ((0, 0.75), (0.75, 0.95), (0.95, 0.99))
"""Quantiles of brightness: the background, the skirts of the spots, and their slopes."""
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


def count_restorer(
    path: Path, frame: Array, camera: CameraScale, following: Array | None = None
) -> Callable[[Array], Array]:
    """A function that turns pixels of this file into the camera's counts, judged from a whole frame.

    The `following` frame, if there is one, tells the noise from the image.
    """
    refuse_fractions(path, frame)
    sample = _sample(frame)
    if not _shows_noise(sample):
        return _unchanged
    noise, step = _noise(frame, following), value_step(frame)
    level = noise[0][0]
    if step > 1 and not _is_as_stated(step, noise, camera):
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
    if len(values) < 2 or (values % 1).any() or not _shows_noise(sample):
        return 1.0
    gap = float(np.diff(values).min())
    factors = [factor for factor in _FACTORS if factor < gap + 1 and _is_on_grid(values, factor)]
    factor = max(factors, key=lambda factor: (round(factor), factor in _SHIFTS), default=1.0)
    if len(sample) < 4 * len(values):
        # Few pixels over a wide range leave gaps by chance, but do not fall on a grid.
        return factor if len(values) >= _LEAST_CHANGES else 1.0
    return factor if gap < factor + 1 else gap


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


def _noise(frame: Array, following: Array | None) -> list[tuple[float, float]]:
    """The mean and the variance of the pixels in each band of brightness."""
    first, second = _sample(frame), _sample(frame if following is None else following)
    if len(first) == len(second) and (first != second).any():
        means, squares = (first + second) / 2, (first - second) ** 2 / 2
    else:
        # Second differences do not see the slopes of the spots, and have 6 times the pixels' variance.
        means, squares = (first[2:] + first[1:-1] + first[:-2]) / 3, np.diff(first, 2) ** 2 / 6
    # Saturated pixels show no noise.
    is_free = (means < means.max()) | (means == means.min())
    means, squares = means[is_free], squares[is_free]
    bounds = np.quantile(means, _BANDS, method="nearest")
    bands = [(low <= means) & (means <= high) for low, high in bounds]
    return [(float(means[band].mean()), float(squares[band].mean())) for band in bands]


def _is_below_offset(level: float, camera: CameraScale) -> bool:
    return level < 0.8 * camera.offset_adu - camera.variance(0) ** 0.5 - 1


def _is_as_stated(step: float, noise: list[tuple[float, float]], camera: CameraScale) -> bool:
    """Whether the bench's gain and offset are themselves those of values that go in such steps."""
    if camera.read_noise_e < 0.2 and step < 1.3 * camera.gain_adu_per_e:
        return True  # Whole photons leave such gaps.
    (floor, floor_variance), *brighter = noise
    if step not in _FACTORS:
        ratio = floor_variance / (camera.variance(floor) + step**2 / 12)
        return 1 / 8 < ratio < 8 and floor < 2 * camera.offset_adu + 8 * step
    if _is_below_offset(floor / step, camera):
        return True
    lit = [band for band in brighter if band[0] > floor + 2 * floor_variance**0.5]
    return any(_noise_is_as_stated(step, *band, camera) for band in [noise[0], *lit])


def _noise_is_as_stated(step: float, level: float, variance: float, camera: CameraScale) -> bool:
    as_stated = camera.variance(level) + step**2 / 12
    if_shifted = step**2 * (camera.variance(level / step) + 1 / 12)
    between = (as_stated * if_shifted) ** 0.5
    if level < variance**0.5:
        # With no offset, zero cuts off most of the background's noise.
        return variance < max(between / 3, 1.2 * as_stated)
    # Jitter and fixed patterns only add to the noise. So too little of it for shifted values is proof,
    # and otherwise only a close match counts.
    if if_shifted > 1.5 * as_stated:
        return as_stated / 3 < variance < between
    return abs(variance / as_stated - 1) < 0.1 and abs(if_shifted / as_stated - 1) > 0.25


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
