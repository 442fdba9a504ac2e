"""The record in which a fit returns its result, and the thresholds by which it is judged."""

import numpy as np

SIGNS = 1.0 - 2 * (np.arange(8)[:, None] >> np.arange(3) & 1)
"""Of l in each octant. An octant's bits are the axes that are negative, so XOR gives the flip between two."""
INTERVAL_RISE = 2.0
"""The fall in log-likelihood at the ends of a 95% (two σ) interval."""
SIGN_RISE = 7.0
"""A sign is settled once the other choice is e⁷ ≈ 1000 times less likely."""
CLEAR_OF_ZERO = 5.0
"""Beyond this many σ in l², the Fisher matrix describes the likelihood well."""
FALSE_ALARM_RATE = 1e-3
"""The share of dark frames that may be taken for light."""
DIM_PHOTONS = 2000.0
"""Below this, a response that is right to a few parts in a thousand will do, and far rivals are sought."""

_TRIPLES = ("l", "sigma", "low", "high", "centroid", "sigma_centroid", "systematic", "settled")
_SINGLES = ("ratio", "sigma_ratio", "ratio_low", "ratio_high", "size", "sigma_size")
_JUDGEMENT = ("photons", "effective_photons", "background_e", "misfit", "status", "is_final")
_BEST_TRIPLES = ("best_l", "best_centroid", "extent", "light", "sigma_light")
_BEST_SINGLES = ("flux", "depth", "sigma_depth", "best_ratio", "best_size", "mirror", "cost")
FIT = np.dtype(
    [(name, float, (3,)) for name in _TRIPLES]
    + [(name, float) for name in _SINGLES + _JUDGEMENT]
    + [(name, float, (3,)) for name in _BEST_TRIPLES]
    + [(name, float) for name in _BEST_SINGLES]
)
"""One frame's result, in the response's unit. `is_final` is 0 if the fit only located the sources.
`effective_photons` would measure the flux as well without background and read noise.

From `best_l` on, the fields describe the best fit of any frame with light: l with its octant's signs, how far
|l| may reach, and the centre of the light, which for unequal sources is better known than their midpoint.
`cost` is half the deviance."""
FIT_SIZE = FIT.itemsize // 8


def slot(name: str) -> int:
    """Where a field of `FIT` begins in a flat row of floats."""
    return int(FIT.fields[name][1]) // 8  # type: ignore[index]
