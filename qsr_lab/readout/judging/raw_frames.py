"""Faults of a camera's software that make its frames something other than fresh raw counts."""

import math
from collections import deque

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.readout.prompt_algebra import dot
from qsr_lab.readout.readout import Readout

_REMEMBERED = 16
_LEAST_ENTROPY = 25.0
"""In nats. Frames with less noise than this, such as a few dark pixels, may repeat by chance."""
_LOOKED_AT_EVERY = 256


class RepeatCheck:
    def __init__(self, readout: Readout) -> None:
        self._readout, self._seen = readout, deque[float](maxlen=_REMEMBERED)
        self._mixing = np.random.default_rng(0).random(len(readout.extractor.borders) - 1)

    def is_repeat(self, values: Array) -> bool:
        """Whether one of the last frames had the very same values, which noise rules out."""
        digest = dot(values, self._mixing)
        if not (math.isfinite(digest) and digest in self._seen):
            self._seen.append(digest)
            return False
        measurement = self._readout.estimator
        variance = measurement.variance(np.maximum(values[: len(measurement.pixels)], 0))
        # Two draws agree with a probability of 1 / (2 √π σ), with σ in steps of one ADU or one electron.
        steps = 4 * np.pi * variance * min(self._readout.extractor.gain_adu_per_e, 1) ** 2
        return bool(np.log(np.maximum(steps, 1)).sum() / 2 > _LEAST_ENTROPY)


class ShiftCheck:
    def __init__(self, readout: Readout) -> None:
        self._extractor, self._frames, self._factor = readout.extractor, 0, 1
        self._was_usable = True

    def factor(self, pixels: Array, is_usable: bool) -> int:
        """The power of 2 by which a raw frame, whole or gathered, exceeds the bench's values."""
        if self._frames % _LOOKED_AT_EVERY == 0 or is_usable != self._was_usable:
            self._factor = self._measured(pixels if pixels.ndim == 1 else self._extractor.gather(pixels))
        self._frames, self._was_usable = self._frames + 1, is_usable
        return self._factor

    def _measured(self, raw: Array) -> int:
        if raw.dtype.kind not in "ui":
            return 1
        bits = int(np.bitwise_or.reduce(raw))
        factor = bits & -bits
        if factor < 2 or len(np.unique(raw)) < 4:
            return 1
        # A bench that was calibrated on shifted values has their offset and their noise.
        extractor = self._extractor
        if (offset := float(np.median(extractor.dark_adu[:, 0]))) >= 2 * factor:
            return factor if np.percentile(raw, 10) > 1.6 * offset else 1
        noise_adu = extractor.read_noise_e * extractor.gain_adu_per_e
        is_larger = np.percentile(raw, 10) > 1.6 * offset > 0 or noise_adu < 0.2 * factor
        return factor if is_larger else 1
