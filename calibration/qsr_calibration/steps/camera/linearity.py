"""Whether the camera's readings are in proportion to the light."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError

TOP = 0.92
"""Of full scale. Above it many sensors roll off into saturation."""
_TYPICAL_DEPTH_E = 2e4
"""The gain is not known yet. Only the balance of shot and read noise in the weights rests on this."""
_LEAST_REACH = 0.3
"""Of full scale. A curve fitted below this cannot be carried to the top."""
_MOST_CORRECTED = 0.15
_MOST_LEFT = 0.02
_MOST_GAMMA_ERROR = 0.025
_REMEDY = "Turn off gamma, look-up tables and high-dynamic-range modes in the camera's settings."


@dataclass(frozen=True, eq=False)
class Linearity:
    terms: tuple[float, float]
    """(a, b): a reading s, as a share of full scale, stands for s (1 + a s + b s²)."""
    gamma: float
    """The power of the exposure with which corrected readings grow."""
    left: float
    """The largest error that the correction leaves, beyond noise."""
    points: Array
    """(n, 2): readings at the longest exposure, and by what share they fall short of the shortest's."""

    @property
    def at_full_scale(self) -> float:
        return sum(self.terms)


def fit_linearity(images: Array, exposures_ms: Array, dark_noise: float) -> Linearity | None:
    """From one spot at falling exposures: (exposures, rows, columns) over full scale, NaN if unusable.

    Each image has a power and a shift of its own, so the terms rest only on how bright pixels compare with
    dim ones within a frame. `dark_noise` is a share of full scale too.
    """
    slopes = np.array(np.gradient(np.nan_to_num(images[-1], nan=1.0)))
    longer, shorter, gradients, pair = [], [], [], []
    for index in range(len(images) - 1):
        # Chosen by both readings together, so that neither's noise is favoured.
        ratio = exposures_ms[index] / exposures_ms[index + 1]
        level = (images[index] + images[index + 1]) / (1 + ratio)
        is_used = (
            (level > max(0.004, 3 * dark_noise)) & (ratio * level < TOP) & (images[index] < (1 + TOP) / 2)
        )
        longer.append(images[index][is_used])
        shorter.append(images[index + 1][is_used])
        gradients.append(slopes[:, is_used] / np.maximum(images[-1][is_used], 1e-4))
        pair.append(np.full(is_used.sum(), index))
    if min(map(len, pair), default=0) < 6 or longer[0].max() < _LEAST_REACH:
        return None
    high, low, which = (np.concatenate(parts).astype(float) for parts in (longer, shorter, pair))
    own = which[:, None] == np.arange(len(images) - 1)
    nuisance = np.hstack([own, *(own * slope[:, None] for slope in np.hstack(gradients))])
    ratios = exposures_ms[:-1] / exposures_ms[1:]
    # Each pair's sum is independent of its ratio, so weights and corrections that rest on it favour no noise.
    usual = own @ ((high @ own) / (low @ own))
    level = (high + low) / (1 + usual)
    weight = level / np.sqrt(level + min(_TYPICAL_DEPTH_E * dark_noise**2, 0.1))
    # The logarithm of the ratio, to first order: of few photons, the logarithm itself would be biased.
    log_ratio = np.log(usual) + (high / usual - low) / level

    def corrected_ratio(terms: Array) -> Array:
        a, b = np.pad(terms, (0, 2 - len(terms)))
        of_high, of_low = (np.maximum(1 + a * s + b * s**2, 1e-3) for s in (usual * level, level))
        return log_ratio + np.log(of_high / of_low)

    basis = np.linalg.qr(nuisance * weight[:, None])[0]

    def misfit(terms: Array) -> Array:
        weighted = corrected_ratio(terms) * weight
        return weighted - basis @ (basis.T @ weighted)

    fits = [np.zeros(0), *(least_squares(misfit, np.zeros(count)).x for count in (1, 2))]
    costs = np.array([np.sum(misfit(terms) ** 2) for terms in fits])
    variance = costs[-1] / max(len(high) - nuisance.shape[1] - 2, 1)
    # A term is kept only at over three standard errors.
    terms = fits[int(np.argmin(costs + 10 * variance * np.arange(3)))]
    growth = np.linalg.lstsq(nuisance * weight[:, None], corrected_ratio(terms) * weight)[0][: len(ratios)]

    bins = (high[:, None] * 10 / TOP).astype(int) == np.arange(10)
    bins = bins[:, bins.any(axis=0)]
    information = weight**2 @ bins
    raw, left = ((weight * misfit(each)) @ bins / information for each in (fits[0], terms))
    a, b = np.pad(terms, (0, 2 - len(terms))).tolist()
    return Linearity(
        (a, b),
        gamma=float(growth.sum() / np.log(ratios).sum()),
        left=float(np.max(np.abs(left) - 4 * np.sqrt(variance / information))),
        points=np.column_stack([(weight**2 * high) @ bins / information, raw]),
    )


def refuse_gamma(linearity: Linearity, transfer_points: Array | None) -> None:
    """Inexact exposures or an unsteady source can look like gamma, but leave the noise as it should be."""
    error = linearity.gamma - 1
    if abs(error) < _MOST_GAMMA_ERROR:
        return
    if transfer_points is not None and (transfer_points > 0).all() and len(transfer_points) > 2:
        # The variance of shot noise grows as the reading to the power 2 - 1/gamma.
        readings, variances = np.log(transfer_points).T
        power = np.polyfit(readings, variances, 1)[0]
        if (1 / max(2 - power, 0.1) - 1) / error < 0.5:
            return
    elif abs(error) < 0.15:
        return
    raise CalibrationError(
        f"The camera applies a gamma of about {linearity.gamma:.2f}: its readings are not in proportion to "
        f"the light, which would bias l. Set gamma to 1. {_REMEDY}"
    )


def refuse_nonlinearity(linearity: Linearity) -> None:
    if abs(linearity.at_full_scale) > _MOST_CORRECTED or linearity.left > _MOST_LEFT:
        size = max(abs(linearity.at_full_scale), linearity.left)
        raise CalibrationError(
            f"The camera is non-linear by {size:.0%}, and only a smooth curve of up to {_MOST_CORRECTED:.0%} "
            f"is corrected. {_REMEDY} Or state a lower saturation_adu in [camera], to use the linear part."
        )
