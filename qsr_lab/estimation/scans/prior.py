"""What is assumed of a response before it is scanned: that it is smooth over some length on each axis.

It is a Gaussian process with a Gaussian correlation, held as a few independent features.
Places run from -1 to 1 across the scan.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from numpy.polynomial import chebyshev

from qsr_lab.arrays import Array
from qsr_lab.optics.series import chebyshev_fit

MAX_DEGREE = 200
SHORTEST_LENGTH = 0.043
"""Of a correlation that a series of the largest degree can follow."""


@dataclass(frozen=True, eq=False)
class Prior:
    tables: tuple[Array, ...]
    """For each axis, the Chebyshev series (degree + 1, features) of its features."""
    index: Array
    """(m, 3): a feature is a product of one from each axis."""

    def features(self, points: Array) -> Array:
        """(..., m) at points (..., 3)."""
        parts = (
            (chebyshev.chebvander(points[..., axis], len(table) - 1) @ table)[..., self.index[:, axis]]
            for axis, table in enumerate(self.tables)
        )
        return reduce(np.multiply, parts)

    def series(self) -> tuple[Array, Array]:
        """The exponents (M, 3) and the features' series (M, m). With any term, all lower ones are present."""
        shares = [table**2 / (table**2).sum(axis=0) for table in self.tables]
        strengths = self._products([(table**2).sum(axis=0) for table in self.tables])
        x, y, z = (share[:, self.index[:, axis]] for axis, share in enumerate(shares))
        power = np.stack([(row * strengths * y) @ z.T for row in x])
        for axis in range(3):
            power = np.flip(np.maximum.accumulate(np.flip(power, axis), axis), axis)
        exponents = np.argwhere(power >= 0.01 * strengths.min())
        return exponents, self._products([table[exponents[:, a]] for a, table in enumerate(self.tables)])

    def _products(self, parts: list[Array]) -> Array:
        return reduce(np.multiply, (part[..., self.index[:, axis]] for axis, part in enumerate(parts)))


def smooth_prior(lengths: Array, faintest: float, most: int) -> Prior:
    """At `most` features, with at least `faintest` of the strongest's variance.

    An axis that is not measured has an infinite length.
    """
    strengths, tables = zip(*(_one_axis(float(length)) for length in lengths), strict=True)
    products = reduce(np.multiply.outer, strengths)
    order = np.argsort(-products, axis=None, kind="stable")[:most]
    order = order[products.ravel()[order] >= faintest * products.max()]
    return Prior(tables, np.column_stack(np.unravel_index(order, products.shape)))


@lru_cache(256)
def _one_axis(length: float) -> tuple[Array, Array]:
    if np.isinf(length):
        return np.ones(1), np.ones((1, 1))
    nodes, to_series = chebyshev_fit(min(int(8 / length) + 14, MAX_DEGREE + 1))
    correlation = np.exp(-0.5 * (np.subtract.outer(nodes, nodes) / length) ** 2)
    strength, shapes = np.linalg.eigh(correlation)
    keep = np.flatnonzero(strength > 1e-14 * strength[-1])[::-1]
    return strength[keep], to_series @ (shapes[:, keep] * np.sqrt(strength[keep]))
