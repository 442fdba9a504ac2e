"""The record in which a fit returns its result."""

import numpy as np

SIGNS = 1.0 - 2 * (np.arange(8)[:, None] >> np.arange(3) & 1)
"""Of l in each octant. An octant's bits are the axes that are negative, so XOR gives the flip between two."""

_TRIPLES = ("l", "sigma", "low", "high", "centroid", "sigma_centroid", "systematic", "settled")
_SINGLES = ("ratio", "sigma_ratio", "ratio_low", "ratio_high", "photons", "background_e", "misfit", "status")
_BEST_FIT = ("best_l", "best_centroid", "extent", "spread", "light", "sigma_light")
FIT = np.dtype(
    [(name, float, (3,)) for name in _TRIPLES]
    + [(name, float) for name in _SINGLES]
    + [(name, float, (3,)) for name in _BEST_FIT]
    + [(name, float) for name in ("flux", "depth", "sigma_depth", "best_ratio", "mirror")]
)
"""One frame's result, in the response's unit. From `best_l` on, the fields describe the best fit whatever
the status: l with its octant's signs, how far |l| may reach, the centroid's σ, and the centre
of the light, which for unequal sources is better known than their midpoint."""
FIT_SIZE = FIT.itemsize // 8


def slot(name: str) -> int:
    """Where a field of `FIT` begins in a flat row of floats."""
    return int(FIT.fields[name][1]) // 8  # type: ignore[index]
