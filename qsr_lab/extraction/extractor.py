"""Sums groups of pixels into photoelectrons, touching no other pixel of the frame."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit

from qsr_lab.arrays import Array, Shape
from qsr_lab.errors import InputError

_COMPILED_TYPES = frozenset(map(np.dtype, (np.uint8, np.uint16, np.float32, np.float64)))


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

    def gather(self, frame: Array) -> Array:
        """The raw values of `pixels`."""
        self._check(frame, self.shape)
        return frame[self.pixels[:, 0], self.pixels[:, 1]]

    def values(self, frame: Array, exposure_ms: float) -> Array:
        """Each group's photoelectrons, from a frame or from what `gather` returned.

        A group with a saturated pixel is infinite; one with a pixel that is not a number is NaN.
        """
        if frame.ndim == 2 and frame.flags.c_contiguous and frame.dtype in _COMPILED_TYPES:
            self._check(frame, self.shape)
            flat, places = frame.reshape(-1), self._places_in_frame
        else:
            flat, places = frame if frame.ndim == 1 else self.gather(frame), self.members
            self._check(flat, (len(self.pixels),))
            flat = np.ascontiguousarray(flat, dtype=flat.dtype if flat.dtype in _COMPILED_TYPES else float)
        # Read-only and writable arrays would each be compiled for.
        flat = flat.view()
        flat.flags.writeable = False
        return _sum_groups(flat, places, self.borders, self.dark_adu, float(exposure_ms), *self._constants)

    @staticmethod
    def _check(frame: Array, shape: tuple[int, ...]) -> None:
        if frame.shape != shape:
            raise InputError(
                f"The frame's shape is {frame.shape}, but the bench was set up for {shape}. "
                "Use the same ROI and binning, or calibrate again."
            )

    @cached_property
    def _places_in_frame(self) -> Array:
        return np.ravel_multi_index(tuple(self.pixels[self.members].T), self.shape).astype(self.members.dtype)

    @cached_property
    def _constants(self) -> tuple[float, float, int, float]:
        return (
            float(self.gain_adu_per_e),
            float(self.saturation_adu),
            self.dark_group,
            float(self.read_noise_e),
        )


@njit(cache=True, nogil=True, error_model="numpy")
def _sum_groups(
    flat: Array,
    places: Array,
    borders: Array,
    dark_adu: Array,
    exposure_ms: float,
    gain: float,
    saturation: float,
    dark_group: int,
    read_noise: float,
) -> Array:
    values = np.empty(len(borders) - 1)
    for group in range(len(values)):
        size, ceiling = borders[group + 1] - borders[group], math.inf
        for _ in range(3 if group == dark_group else 1):
            total, kept = 0.0, 0
            for member in range(borders[group], borders[group + 1]):
                raw = flat[places[member]]
                signal = raw - dark_adu[member, 0] - exposure_ms * dark_adu[member, 1]
                if not signal > ceiling:
                    total += math.inf if raw >= saturation and group != dark_group else signal
                    kept += 1
            mean = total / (kept * gain)
            values[group] = mean * size
            ceiling = gain * (1 + mean + 2 * abs(mean) + 6 * math.sqrt(abs(mean) + read_noise**2))
    return values
