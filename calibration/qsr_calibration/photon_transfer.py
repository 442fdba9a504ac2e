"""A camera's gain from how its noise grows with the signal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError


@dataclass(frozen=True, eq=False)
class PhotonTransfer:
    gain_adu_per_e: float
    relative_error: float
    offset_adu: float
    dark_noise_adu: float
    points: Array
    """(n, 2): mean and variance above the dark level, in ADU and ADU²."""

    @property
    def read_noise_e(self) -> float:
        """Without the noise of rounding to whole ADU, which the estimator adds itself."""
        return float(np.sqrt(max(self.dark_noise_adu**2 - 1 / 12, 0)) / self.gain_adu_per_e)


def photon_transfer(
    bright: Sequence[Array], dark: Sequence[Array], saturation_adu: float, excess_noise_factor: float = 1.0
) -> PhotonTransfer:
    """Each entry is a stack of two or more frames of one scene. `dark` has one for each, or one for all.

    The light need not be even: each pixel is compared only with itself.
    """
    points, weights = [], []
    darks = [(stack.mean(axis=0), float(_calm_mean(stack.var(axis=0, ddof=1)))) for stack in dark]
    for index, stack in enumerate(bright):
        dark_level, dark_variance = darks[index % len(darks)]
        signal = stack - dark_level
        level, span = signal.mean(axis=0), saturation_adu - float(np.median(dark_level))
        is_usable = (level > max(0.01 * span, 8 * np.sqrt(dark_variance))) & (level < 0.7 * span)
        if is_usable.sum() < 50:
            continue
        signal, level = signal[:, is_usable].astype(float), level[is_usable]
        # A source that flickers between frames must not count as noise.
        variance = (signal * (level.mean() / signal.mean(axis=1, keepdims=True))).var(axis=0, ddof=1)
        for part in np.array_split(np.argsort(level), min(6, len(level) // 50)):
            excess = _calm_mean(variance[part]) - dark_variance
            points.append((level[part].mean(), excess))
            weights.append(
                len(part) * (len(stack) - 1) / 2 * (excess / (excess + dark_variance + 1e-12)) ** 2
            )
    if not points or not sum(weights) > 0:
        raise CalibrationError(
            "The bright frames have too few noisy pixels between the dark level and 70% of saturation. "
            "Change the light or the exposure, or state gain_adu_per_e in [camera]."
        )
    table = np.array(points)
    # A line through the origin, as in EMVA 1288: the brightest points count most.
    slopes, shares = table[:, 1] / table[:, 0], np.array(weights) * table[:, 0] ** 2
    shares /= shares.sum()
    slope = shares @ slopes
    error = max(shares**2 @ (slopes / slope - 1) ** 2, (shares**2 / np.maximum(weights, 1)).sum()) ** 0.5
    dark_level, dark_variance = min(darks, key=lambda entry: entry[1])
    return PhotonTransfer(
        gain_adu_per_e=float(slope / excess_noise_factor**2),
        relative_error=float(error),
        offset_adu=float(_calm_mean(dark_level)),
        dark_noise_adu=float(np.sqrt(dark_variance)),
        points=table,
    )


def _calm_mean(values: Array) -> float:
    """The mean without hot pixels and cosmic rays."""
    low, middle, high = np.percentile(values, [10, 50, 90])
    return float(values[values <= middle + 10 * (high - low) + 1].mean())
