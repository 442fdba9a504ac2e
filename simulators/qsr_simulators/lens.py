"""The lens: from the field that leaves the SLM to the intensity on a grid that lies along the camera's."""

import math

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.compiling import cached_njit
from qsr_simulators.resampling import half_span, slide_rows, taps_at


class Lens:
    """A Fourier transform onto a turned grid does not separate, but one onto a sheared grid does.

    So each row is computed at places that slip sideways from row to row, and is then slid back. Both
    transforms are folded about their middles, into real cosine and sine halves at a quarter of the cost.
    """

    def __init__(
        self, x: Array, y: Array, radius_px: float, corner: Array, steps: Array, shape: Array
    ) -> None:
        """Sample (i, j) lies at (νx, νy) = corner + steps @ (i, j), in λf/R."""
        self._is_swapped = bool(abs(steps[1, 1]) > abs(steps[0, 1]))
        along, across = (1, 0) if self._is_swapped else (0, 1)
        u_along, u_across = (_upper_half(len((x, y)[axis])) / radius_px for axis in (along, across))
        self._shape, lean = (int(shape[0]), int(shape[1])), steps[along, 0] / steps[along, 1]
        slip = lean * np.arange(shape[0])
        first = math.floor(slip.min()) - half_span()
        samples, rows = (
            _upper_half(math.ceil(slip.max()) + shape[1] + half_span() - first),
            _upper_half(shape[0]),
        )
        self._first, self._weights = taps_at(slip - first)
        middle, row_step = first + len(samples) - 0.5, steps[across, 0] - steps[across, 1] * lean
        self._centering = _phasors(
            np.append(-u_along[::-1], u_along), corner[along] + steps[along, 1] * middle
        )[:, 0]
        self._to_samples = _cosine_and_sine(u_along, steps[along, 1] * samples)
        nu_middle = corner[across] + steps[across, 1] * middle + row_step * (len(rows) - 0.5)
        shear = _phasors(u_across, nu_middle + steps[across, 1] * np.append(samples, -samples))
        self._shear = np.stack([shear.real, shear.imag], axis=1)
        self._to_rows = _cosine_and_sine(row_step * rows, u_across)
        nu_x, nu_y = (
            (corner + np.indices(self._shape).transpose(1, 2, 0) @ steps.T).astype("f4").transpose(2, 0, 1)
        )
        self._nu, self._radius_px = (nu_x, nu_y), radius_px

    def envelope(self, tilt: tuple[float, float]) -> Array:
        """Of the SLM's square pixels, for a beam so tilted. It makes `intensity` a share per unit²."""
        x, y = (np.sinc((nu + shift) / self._radius_px) for nu, shift in zip(self._nu, tilt, strict=True))
        return ((x * y / self._radius_px) ** 2).astype(np.float32)

    def intensity(self, field: Array) -> Array:
        field, half = field.T if self._is_swapped else field, len(self._centering) // 2
        padded = np.zeros((2 * len(self._shear), 2 * half), dtype=np.complex64)
        np.multiply(field, self._centering[: field.shape[1]], out=padded[: len(field), : field.shape[1]])
        upper, lower = padded[:, half:], padded[:, half - 1 :: -1]
        cosine, sine = (
            np.concatenate([part.real, part.imag]) @ matrix
            for part, matrix in zip((upper + lower, upper - lower), self._to_samples, strict=True)
        )
        parts = _sheared_and_folded(cosine, sine, self._shear)
        cosine, sine = (matrix @ part for matrix, part in zip(self._to_rows, parts, strict=True))
        rows, columns = self._shape
        return slide_rows(_unfolded_intensity(cosine, sine)[:rows], self._first, self._weights, columns)


def _upper_half(count: int) -> Array:
    """The distances from their middle of the upper half of `count` samples, made even."""
    return np.arange((count + 1) // 2) + 0.5


def _phasors(rows: Array, columns: Array) -> Array:
    return np.exp(-2j * np.pi * np.outer(rows, columns)).astype(np.complex64)


def _cosine_and_sine(rows: Array, columns: Array) -> tuple[Array, Array]:
    phasors = _phasors(rows, columns)
    return phasors.real.copy(), -phasors.imag


@cached_njit(nogil=True, fastmath=True)
def _sheared_and_folded(cosine: Array, sine: Array, shear: Array) -> Array:
    """Finishes the first transform and begins the second.

    The inputs have real rows above imaginary ones. The even and the odd part that come out have real columns
    before imaginary ones, and within each the samples above the middle before those below.
    """
    half, samples = len(shear), cosine.shape[1]
    parts = np.empty((2, half, 2, 2, samples), dtype=np.float32)
    for row in range(half):
        up, down = half + row, half - 1 - row
        for side in range(2):
            sign, turn = np.float32(1 - 2 * side), shear[row, :, side * samples :]
            for j in range(samples):
                up_re = cosine[up, j] + sign * sine[2 * half + up, j]
                up_im = cosine[2 * half + up, j] - sign * sine[up, j]
                down_re = cosine[down, j] + sign * sine[2 * half + down, j]
                down_im = cosine[2 * half + down, j] - sign * sine[down, j]
                # The row below the middle is turned the opposite way.
                c, s = turn[0, j], turn[1, j]
                sum_re, sum_im = up_re + down_re, up_im + down_im
                less_re, less_im = up_re - down_re, up_im - down_im
                parts[0, row, 0, side, j] = c * sum_re - s * less_im
                parts[0, row, 1, side, j] = c * sum_im + s * less_re
                parts[1, row, 0, side, j] = c * less_re - s * sum_im
                parts[1, row, 1, side, j] = c * less_im + s * sum_re
    return parts.reshape(2, half, 4 * samples)


@cached_njit(nogil=True, fastmath=True)
def _unfolded_intensity(cosine: Array, sine: Array) -> Array:
    """|cosine ∓ i sine|², with rows and samples in their natural order."""
    half, samples = len(cosine), cosine.shape[1] // 4
    intensity, line = np.empty((2 * half, 2 * samples), np.float32), np.empty(2 * samples, np.float32)
    for row in range(half):
        cosine_re, cosine_im = cosine[row, : 2 * samples], cosine[row, 2 * samples :]
        sine_re, sine_im = sine[row, : 2 * samples], sine[row, 2 * samples :]
        for sign, place in ((np.float32(1), half + row), (np.float32(-1), half - 1 - row)):
            for j in range(2 * samples):
                real, imaginary = cosine_re[j] + sign * sine_im[j], cosine_im[j] - sign * sine_re[j]
                line[j] = real * real + imaginary * imaginary
            above, below = intensity[place, samples:], intensity[place, :samples]
            for j in range(samples):
                above[j], below[j] = line[j], line[2 * samples - 1 - j]
    return intensity
