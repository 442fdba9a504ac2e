"""Shot noise and read noise for a whole frame, several times as fast as NumPy's Poisson generator."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.compiling import cached_njit

_BRIGHT_E = 20.0
"""Above this mean, a normal variate with Poisson's variance and skew stands in for the count."""
_MOST_COUNTED = 56
_RUN = 64


def noisy_electrons(mean: Array, read_noise_e: Array, random: np.random.Generator) -> Array:
    """Both arrays have one shape, and single precision."""
    chance_of_none = np.exp(-np.minimum(mean, np.float32(_BRIGHT_E))).ravel()
    uniform, normal = random.random(mean.size, np.float32), random.standard_normal(mean.size, np.float32)
    _draw(mean.ravel(), read_noise_e.ravel(), chance_of_none, uniform, normal)
    return normal.reshape(mean.shape)


@cached_njit(nogil=True, fastmath=True, error_model="numpy")
def _draw(means: Array, read_noises: Array, chances: Array, uniforms: Array, normals: Array) -> None:
    """Turns `normals` into electrons. Short runs of pixels climb their Poisson distributions in step."""
    zero, one, bright = np.float32(0), np.float32(1), np.float32(_BRIGHT_E)
    counts = np.empty(_RUN, dtype=np.float32)
    for start in range(0, len(means), _RUN):
        run = slice(start, start + _RUN)
        mean, read_noise, chance, left, z = (
            means[run],
            read_noises[run],
            chances[run],
            uniforms[run],
            normals[run],
        )
        for i in range(len(mean)):
            counts[i] = zero
            left[i] = left[i] if mean[i] < bright else -one
        for count in range(1, _MOST_COUNTED):
            climbing, inverse = np.int32(0), one / np.float32(count)
            for i in range(len(mean)):
                left[i] -= chance[i]
                # The second test ends a climb that rounding would leave unfinished.
                goes_on = (left[i] > zero) & (chance[i] > np.float32(1e-9))
                counts[i] += one if goes_on else zero
                chance[i] = chance[i] * mean[i] * inverse if goes_on else zero
                climbing |= np.int32(goes_on)
            if not climbing:
                break
        for i in range(len(mean)):
            variance = mean[i] + read_noise[i] * read_noise[i] + np.float32(1e-9)
            skewed = np.sqrt(variance) * z[i] + mean[i] / variance * (z[i] * z[i] - one) / np.float32(6)
            z[i] = counts[i] + read_noise[i] * z[i] if mean[i] < bright else mean[i] + skewed
