"""One Gauss-Newton step for unknowns of three kinds: a spot's own, those all share, and each pattern's."""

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
    """One spot's share. Its cells' gains are eliminated at once, as each touches only one cell."""

    def __init__(
        self, residuals: Array, slopes: Array, by_pattern: Array, photons: Array, own: int, gains: Prior
    ) -> None:
        """Every array is divided by the noise.

        Args:
            residuals: (patterns, cells).
            slopes: (unknowns, patterns, cells), for the spot's own and then for the shared ones.
            by_pattern: (patterns, unknowns, cells), for each pattern's.
            photons: (patterns, cells), which are the slopes for the gains.
            own: How many unknowns are the spot's own.
            gains: For each cell.
        """
        self.own, flat = own, slopes.reshape(len(slopes), -1)
        cross = (by_pattern @ slopes.transpose(1, 2, 0)).reshape(-1, len(slopes))
        within = block_diag(*by_pattern @ by_pattern.transpose(0, 2, 1))
        self.gain_cross = np.vstack(
            [np.einsum("kpc,pc->kc", slopes, photons), *(by_pattern * photons[:, None])]
        )
        self.gain_curvature = (photons**2).sum(axis=0) + gains.width**-2
        self.gain_score = (photons * residuals).sum(axis=0) - gains.offset / gains.width**2
        scaled = self.gain_cross / np.sqrt(self.gain_curvature)
        self.curvature = np.block([[flat @ flat.T, cross.T], [cross, within]]) - scaled @ scaled.T
        self.score = np.concatenate([flat @ residuals.ravel(), (by_pattern @ residuals[..., None]).ravel()])
        self.score -= self.gain_cross @ (self.gain_score / self.gain_curvature)


@dataclass(frozen=True, eq=False)
class Solution:
    step: Array
    """Of the shared unknowns and the patterns'."""
    own_steps: Array
    decided: Array
    """(spots, own): the share of each unknown that the data, and not the prior, decide."""
    reduced: tuple[Array, Array, Prior]
    """The curvature, score and prior from which `step` follows."""

    def if_freed(self, index: int) -> tuple[float, float]:
        """The step and σ that one unknown would have with a wide prior."""
        curvature, score, prior = self.reduced
        wide = Prior(prior.offset, np.where(np.arange(len(score)) == index, 1.0, prior.width))
        step, sigma = _solved(curvature, score, wide)
        return float(step[index]), float(sigma[index])


class Equations:
    """Spots meet only in the other unknowns, so the work grows in proportion to their number."""

    def __init__(self) -> None:
        self._spots: list[SpotEquations] = []
        self._curvature = self._score = np.zeros(())

    def add(self, spot: SpotEquations) -> None:
        self._curvature = self._curvature + spot.curvature[spot.own :, spot.own :]
        self._score = self._score + spot.score[spot.own :]
        spot.curvature, spot.score = spot.curvature[: spot.own].copy(), spot.score[: spot.own]
        self._spots.append(spot)

    def solve(self, own_priors: list[Prior], prior: Prior) -> Solution:
        curvature, score, eliminated, decided = self._curvature.copy(), self._score.copy(), [], []
        for spot, own in zip(self._spots, own_priors, strict=True):
            inner, cross = np.split(spot.curvature, [spot.own], axis=1)
            covariance = cho_solve(cho_factor(inner + np.diag(own.width**-2)), np.eye(spot.own))
            alone, dragged = covariance @ (spot.score - own.offset / own.width**2), covariance @ cross
            curvature -= cross.T @ dragged
            score -= cross.T @ alone
            eliminated.append((alone, dragged))
            decided.append(1 - np.diag(covariance) / own.width**2)
        step, _ = _solved(curvature, score, prior)
        own_steps = np.array([alone - dragged @ step for alone, dragged in eliminated])
        return Solution(step, own_steps, np.array(decided), (curvature, score, prior))

    def gain_steps(self, solution: Solution) -> tuple[Array, Array]:
        """(spots, cells), with their curvatures."""
        pulls = [
            spot.gain_score - np.concatenate([own_step, solution.step]) @ spot.gain_cross
            for spot, own_step in zip(self._spots, solution.own_steps, strict=True)
        ]
        curvatures = np.array([spot.gain_curvature for spot in self._spots])
        return pulls / curvatures, curvatures


def _solved(curvature: Array, score: Array, prior: Prior) -> tuple[Array, Array]:
    """The step, and each unknown's σ."""
    covariance = np.linalg.inv(curvature * np.outer(prior.width, prior.width) + np.eye(len(score)))
    step = prior.width * (covariance @ (score * prior.width - prior.offset / prior.width))
    return step, prior.width * np.sqrt(np.abs(np.diag(covariance)))
