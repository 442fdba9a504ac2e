"""The last frames of a run, in fixed memory."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import FIT, FIT_SIZE

FITS_KEPT, VALUES_KEPT = 512, 32


class History:
    def __init__(self, values: int) -> None:
        self._residuals, self._values = np.zeros((2, VALUES_KEPT, values), dtype=np.float32)
        self._fits, self._numbers = np.zeros((FITS_KEPT, FIT_SIZE)), [0] * FITS_KEPT
        self._steering = np.zeros((FITS_KEPT, 3))
        self.count = 0

    def add(
        self, number: int, fit: Array, values: Array, residuals: Array, steering: tuple[float, float]
    ) -> None:
        long, short = self.count % FITS_KEPT, self.count % VALUES_KEPT
        self._fits[long], self._numbers[long] = fit, number
        self._steering[long, :2] = steering
        self._values[short], self._residuals[short] = values[: len(residuals)], residuals
        self.count += 1

    def fits(self, frames: int) -> Array:
        """An array of `FIT` for up to this many of the last frames, oldest first."""
        return self._last(self._fits, frames).view(FIT)[:, 0]

    def places(self, frames: int) -> Array:
        """(frames, 3): the light's centre, as it would be without steering."""
        return self.fits(frames)["light"] + self._last(self._steering, frames)

    def residuals(self, frames: int) -> Array:
        return self._last(self._residuals, frames)

    def values(self, frames: int) -> Array:
        return self._last(self._values, frames)

    def first_number(self, frames: int) -> int:
        """Of the oldest among that many."""
        return self._numbers[(self.count - min(frames, self.count, FITS_KEPT)) % FITS_KEPT]

    def _last(self, ring: Array, frames: int) -> Array:
        frames, end = min(frames, self.count, len(ring)), (self.count - 1) % len(ring) + 1
        return (
            ring[end - frames : end] if frames <= end else np.concatenate([ring[end - frames :], ring[:end]])
        )
