"""One Gauss-Newton step for unknowns of three kinds: a spot's own, each pattern's, and those all share."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from qsr_lab.arrays import Array


@dataclass(frozen=True, eq=False)
class Prior:
    """Gaussian. `offset` is how far each unknown now lies from its mean."""

    offset: Array
    width: Array


class SpotEquations:
    """One spot's share. Its cells' gains are eliminated at once, as each touches only one cell.

    Every argument is divided by the noise. The unknowns are ordered own, shared, then by pattern.
    """

    def __init__(
        self, residuals: Array, slopes: Array, by_pattern: Array, photons: Array, own: int, gains: Prior
    ) -> None:
        """`residuals` and `photons` are (patterns, cells); the slopes (unknowns, patterns, cells)."""
        self._own = own
        flat = slopes.reshape(len(slopes), -1)
        by_pattern = by_pattern.transpose(1, 0, 2)
        cross = (by_pattern @ slopes.transpose(1, 2, 0)).reshape(-1, len(slopes))
        curvature = np.block(
            [[flat @ flat.T, cross.T], [cross, block_diag(*by_pattern @ by_pattern.transpose(0, 2, 1))]]
        )
        pull = np.concatenate([flat @ residuals.ravel(), (by_pattern @ residuals[..., None]).ravel()])
        self._gain_cross = np.vstack(
            [np.einsum("kpc,pc->kc", slopes, photons), *(by_pattern * photons[:, None])]
        )
        self.gain_curvature = (photons**2).sum(axis=0) + gains.width**-2
        self._gain_pull = (photons * residuals).sum(axis=0) - gains.offset / gains.width**2
        scaled = self._gain_cross / np.sqrt(self.gain_curvature)
        curvature -= scaled @ scaled.T
        pull -= self._gain_cross @ (self._gain_pull / self.gain_curvature)
        self._curvature, self._pull = curvature[:own].copy(), pull[:own]
        self.rest: tuple[Array, Array] | None = (curvature[own:, own:], pull[own:])
        """The curvature and pull of the other unknowns. Whoever adds them up may drop them."""

    def eliminated(self, prior: Prior) -> tuple[Array, Array]:
        """What solving for the spot's own unknowns takes from `rest`."""
        cross = self._curvature[:, self._own :]
        solved = cho_solve(self._factor(prior), np.column_stack([cross, self._own_pull(prior)]))
        product = cross.T @ solved
        return product[:, :-1], product[:, -1]

    def own_step(self, prior: Prior, rest_step: Array) -> tuple[Array, Array]:
        """With the share of each unknown that the data, and not the prior, decide."""
        covariance = cho_solve(self._factor(prior), np.eye(self._own))
        step = covariance @ (self._own_pull(prior) - self._curvature[:, self._own :] @ rest_step)
        return step, 1 - np.diag(covariance) / prior.width**2

    def gain_step(self, own_step: Array, rest_step: Array) -> Array:
        return (
            self._gain_pull - np.concatenate([own_step, rest_step]) @ self._gain_cross
        ) / self.gain_curvature

    def _factor(self, prior: Prior) -> tuple[Array, bool]:
        return cho_factor(self._curvature[:, : self._own] + np.diag(prior.width**-2))

    def _own_pull(self, prior: Prior) -> Array:
        return self._pull - prior.offset / prior.width**2


def solve_with_prior(curvature: Array, pull: Array, prior: Prior) -> tuple[Array, Array]:
    """The step, and each unknown's standard uncertainty."""
    covariance = np.linalg.inv(curvature * np.outer(prior.width, prior.width) + np.eye(len(pull)))
    step = prior.width * (covariance @ (pull * prior.width - prior.offset / prior.width))
    return step, prior.width * np.sqrt(np.abs(np.diag(covariance)))
