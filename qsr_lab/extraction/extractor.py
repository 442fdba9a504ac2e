"""Sums groups of pixels into photoelectrons, touching no other pixel of the frame."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numba import typeof
from numba.extending import register_jitable

from qsr_lab.arrays import Array, Shape
from qsr_lab.compiling import cached_njit
from qsr_lab.errors import InputError
from qsr_lab.extraction.sensor import Sensor, at_pixels

_COMPILED_TYPES = frozenset(map(np.dtype, (np.uint8, np.uint16, np.float32, np.float64)))
_MEMBER = np.dtype(
    [("place", np.uint32), ("group", np.uint32), ("offset_adu", float), ("glow_adu_per_ms", float)]
)


@dataclass(frozen=True, eq=False)
class Extractor:
    shape: Shape
    pixels: Array
    """(n, 2): row and column of the pixels round the spots."""
    members: Array
    """Places in `pixels`, group after group."""
    borders: Array
    """Where each group starts in `members`, and where the last one ends."""
    dark_adu: Array
    """(members, 2): offset, and glow per millisecond."""
    gain_adu_per_e: float
    saturation_adu: float
    dark_group: int
    """The group that measures the background. Spikes in it are passed over."""
    read_noise_e: float
    """By which a spike is judged. For an EMCCD it includes the long tail of a single electron."""
    nonlinearity: tuple[float, float] = (0.0, 0.0)
    """As in `Sensor`."""

    def gather(self, frame: Array) -> Array:
        """The raw values of `pixels`."""
        _check(frame, self.shape)
        return frame[self.pixels[:, 0], self.pixels[:, 1]]

    def values(self, frame: Array, exposure_ms: float) -> Array:
        """Each group's photoelectrons, from a frame or from what `gather` returned.

        A group with a saturated pixel is infinite; one with a pixel that is not a number is NaN.
        """
        kind = (frame.shape, frame.dtype)
        if (summer := self._summers.get(kind)) is None:
            is_whole = frame.ndim != 1
            _check(frame, self.shape if is_whole else (len(self.pixels),))
            if frame.dtype not in _COMPILED_TYPES:
                return self.values((self.gather(frame) if is_whole else frame).astype(float), exposure_ms)
            summer = self._summers[kind] = self._summer(is_whole, frame.dtype)
        return summer(frame.ravel(), exposure_ms)

    @cached_property
    def _summers(self) -> dict[Any, Callable[[Array, float], Array]]:
        return {}

    def _summer(self, is_whole: bool, dtype: np.dtype) -> Callable[[Array, float], Array]:
        members = np.empty(len(self.members), _MEMBER)
        in_frame = np.ravel_multi_index(tuple(self.pixels[self.members].T), self.shape)
        members["place"] = in_frame if is_whole else self.members
        members["group"] = np.repeat(np.arange(len(self.borders) - 1), np.diff(self.borders))
        members["offset_adu"], members["glow_adu_per_ms"] = self.dark_adu.T
        numbers = (self.gain_adu_per_e, self.saturation_adu, self.read_noise_e, *self.nonlinearity)
        fixed: tuple[Any, ...] = (
            members,
            self.borders.astype(np.int64),
            int(self.dark_group),
            *map(float, numbers),
        )
        # One compilation for read-only pixels serves writable ones too, and its types need no checking.
        flat = np.frombuffer(b"", dtype)
        return partial(_sum_groups.compile(tuple(map(typeof, (*fixed, flat, 0.0)))), *fixed)


def extractor_for(
    sensor: Sensor, shape: Shape, pixels: Array, groups: list[Array], dark_group: int
) -> Extractor:
    members = np.concatenate(groups)
    dark_maps = (sensor.offset_adu, sensor.glow_adu_per_ms)
    register_tail_e = 2 * (sensor.excess_noise_factor**2 - 1)
    return Extractor(
        shape,
        pixels,
        members,
        borders=np.cumsum([0] + [len(group) for group in groups]),
        dark_adu=np.column_stack([at_pixels(values, pixels[members]) for values in dark_maps]),
        gain_adu_per_e=float(sensor.gain_adu_per_e),
        saturation_adu=float(sensor.saturation_adu),
        dark_group=dark_group,
        read_noise_e=math.hypot(np.median(at_pixels(sensor.read_noise_e, pixels)), register_tail_e),
        nonlinearity=sensor.nonlinearity,
    )


def _check(frame: Array, shape: tuple[int, ...]) -> None:
    if frame.shape != shape:
        raise InputError(
            f"The frame's shape is {frame.shape}, but the bench was set up for {shape}. "
            "Use the same ROI and binning, or calibrate again."
        )


@register_jitable
def _signal_adu(raw: float, member: Any, quadratic: float, cubic: float, exposure_ms: float) -> float:
    signal = raw - member.offset_adu
    return signal * (1 + signal * (quadratic + signal * cubic)) - exposure_ms * member.glow_adu_per_ms


@cached_njit(error_model="numpy")
def _sum_groups(
    members: Array,
    borders: Array,
    dark_group: int,
    gain: float,
    saturation: float,
    read_noise: float,
    quadratic: float,
    cubic: float,
    flat: Array,
    exposure_ms: float,
) -> Array:
    # One loop over all members: a loop for each group would end unpredictably, which costs far more.
    values = np.zeros(len(borders) - 1)
    for member in members:
        signal = _signal_adu(flat[member.place], member, quadratic, cubic, exposure_ms)
        values[member.group] += math.inf if flat[member.place] >= saturation else signal
    per_adu = 1 / gain
    for group in range(len(values)):
        values[group] *= per_adu

    dark, ceiling = members[borders[dark_group] : borders[dark_group + 1]], math.inf
    for _ in range(3):
        total, kept, highest = 0.0, 0, -math.inf
        for member in dark:
            signal = _signal_adu(flat[member.place], member, quadratic, cubic, exposure_ms)
            if not signal > ceiling:
                total, kept, highest = total + signal, kept + 1, max(highest, signal)
        mean = total * per_adu / kept
        values[dark_group] = mean * len(dark)
        ceiling = gain * (1 + mean + 2 * abs(mean) + 6 * math.sqrt(abs(mean) + read_noise**2))
        if highest <= ceiling:
            break
    return values
