"""The lens: from the field that leaves the SLM to the intensity on a grid that lies along the camera's."""

import math

import numpy as np
from numba import njit

from qsr_lab.arrays import Array
from qsr_simulators.resampling import half_span, slide_rows, taps_at

_BLOCK_ROWS = 48


class Lens:
    """A Fourier transform onto a turned grid does not separate, but one onto a sheared grid does.

    So each row is computed at places that slip sideways from row to row, and is then slid back.
    """

    def __init__(
        self, x: Array, y: Array, radius_px: float, corner: Array, steps: Array, shape: Array
    ) -> None:
        """Sample (i, j) lies at (νx, νy) = corner + steps @ (i, j), in λf/R."""
        self._is_swapped = bool(abs(steps[1, 1]) > abs(steps[0, 1]))
        along, across = (1, 0) if self._is_swapped else (0, 1)
        u_along, u_across = (x, y)[along], (x, y)[across]
        self._columns = int(shape[1])
        slip = steps[along, 0] / steps[along, 1] * np.arange(shape[0])
        samples = np.arange(math.floor(slip.min()) - half_span(), slip.max() + shape[1] + half_span())
        self._first, self._weights = taps_at(slip - samples[0])
        nu_along = corner[along] + steps[along, 1] * samples
        nu_by_sample = steps[across, 1] * samples
        nu_by_row = corner[across] + steps[across, 0] * np.arange(shape[0]) - steps[across, 1] * slip
        self._to_samples, self._shear = _kernel(u_along, nu_along), _kernel(u_across, nu_by_sample)
        self._to_rows = _kernel(nu_by_row, u_across)
        nu_x, nu_y = (corner + np.indices(shape).transpose(1, 2, 0) @ steps.T).astype("f4").transpose(2, 0, 1)
        self._nu, self._radius_px = (nu_x, nu_y), radius_px

    def envelope(self, tilt: tuple[float, float]) -> Array:
        """Of the SLM's square pixels, for a beam so tilted. It makes `intensity` a share per unit²."""
        x, y = (np.sinc((nu + shift) / self._radius_px) for nu, shift in zip(self._nu, tilt, strict=True))
        return ((x * y / self._radius_px) ** 2).astype(np.float32)

    def intensity(self, field: Array) -> Array:
        half_done = (field.T if self._is_swapped else field) @ self._to_samples
        half_done *= self._shear
        blocks = []
        for start in range(0, len(self._first), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            first = self._first[rows]
            needed = slice(first.min(), first.max() + self._columns + 2 * half_span())
            sheared = _squared(self._to_rows[rows] @ half_done[:, needed])
            blocks.append(slide_rows(sheared, first - first.min(), self._weights[rows], self._columns))
        return np.vstack(blocks)


def _kernel(rows: Array, columns: Array) -> Array:
    return np.exp(-2j * np.pi * np.outer(rows, columns)).astype(np.complex64)


@njit(cache=True, nogil=True, fastmath=True)
def _squared(field: Array) -> Array:
    return field.real**2 + field.imag**2
