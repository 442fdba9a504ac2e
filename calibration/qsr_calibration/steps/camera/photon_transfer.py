"""A camera's gain from how its noise grows with the signal."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError


@dataclass(frozen=True, eq=False)
class PhotonTransfer:
    """A camera's constants, from how its noise grows with the signal.

    Attributes:
        gain_adu_per_e: ADU for one photoelectron.
        relative_error: The gain's standard error, as a share of it.
        offset_adu: The reading without light.
        dark_noise_adu: The RMS noise without light.
        points: (n, 2) of mean and variance above the dark level, in ADU and ADU².
    """

    gain_adu_per_e: float
    relative_error: float
    offset_adu: float
    dark_noise_adu: float
    points: Array

    @property
    def read_noise_e(self) -> float:
        """Without the noise of rounding to whole ADU, which the estimator adds itself."""
        return float(np.sqrt(max(self.dark_noise_adu**2 - 1 / 12, 0)) / self.gain_adu_per_e)


def photon_transfer(
    steps: Iterable[tuple[Array, Array]], saturation_adu: float, excess_noise_factor: float = 1.0
) -> PhotonTransfer:
    """Each step is a bright and a dark stack (frames, rows, columns) in ADU, of two or more frames each.

    The method is that of EMVA 1288, but the light need not be even: each pixel is compared only with itself.
    """
    points, weights, darks = [], [], []
    known = None
    for stack, dark in steps:
        if dark is not known:
            known, dark_level = dark, dark.mean(axis=0)
            dark_variance = _calm_mean(dark.var(axis=0, ddof=1))
            darks.append((dark_variance, _calm_mean(dark_level)))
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
    dark_variance, offset = min(darks)
    # A line through the origin, as in EMVA 1288: the brightest points count most.
    emphasis = np.array([level**2 for level, _ in points])
    slope, error = _slope(points, np.array(weights), emphasis)
    gain = slope / excess_noise_factor**2
    return PhotonTransfer(gain, error, offset, dark_variance**0.5, np.array(points))


def steadied_transfer(
    signals: Sequence[Array], dark_variance: Array | float, span_adu: float, excess_noise_factor: float
) -> PhotonTransfer:
    """From long stacks of an unsteady scene, in ADU above the offset. A pixel with a NaN is left out.

    Jitter, flicker and the source's noise each move all pixels in step, so they make up a few courses in
    time, whereas shot noise has as many as there are frames. Half of the pixels show which courses to
    drop from the other half; dropping a pixel's own strongest ones would take noise with them.
    """
    # Light shows the noise of rounding even where a quiet camera's darks do not.
    dark_variance = np.maximum(dark_variance, 1 / 12)
    points, weights, typical = [], [], float(np.mean(dark_variance))
    for stack in signals:
        level = stack.mean(axis=0)
        is_usable = (level > max(12, 8 * np.sqrt(typical))) & (level < 0.7 * span_adu)
        if is_usable.sum() < 100:
            continue
        level, dark = level[is_usable].astype(float), np.broadcast_to(dark_variance, level.shape)[is_usable]
        courses, kept = null_space(np.ones((1, len(stack)))), len(stack) // 2
        signal = stack[:, is_usable]
        changes, variance = signal / np.sqrt(level), np.empty(len(level))
        for half in (0, 1):
            own, other = signal[:, half::2], courses.T @ changes[:, 1 - half :: 2]
            quietest = courses @ np.linalg.eigh(other @ other.T)[1][:, :kept]
            variance[half::2] = np.mean((quietest.T @ own) ** 2, axis=0)
            # The noise that is left belongs to the frames that these courses weigh most.
            level[half::2] = np.maximum(np.mean(quietest**2, axis=1) @ own, 1)
        order = np.argsort(level)
        # Most pixels are dim, so the bins narrow towards the bright end.
        for part in np.split(order, [len(order) - n for n in len(order) >> np.arange(1, 8) if n >= 50]):
            excess = level[part].mean() * _calm_mean((variance - dark)[part] / level[part])
            points.append((level[part].mean(), excess))
            weights.append(len(part) * kept / 2 * (excess / (abs(excess) + typical + 1e-12)) ** 2)
    slope, error = _slope(points, np.array(weights), 1.0)
    return PhotonTransfer(slope / excess_noise_factor**2, error, 0.0, typical**0.5, np.array(points))


def _slope(points: list[tuple[float, float]], weights: Array, emphasis: Array | float) -> tuple[float, float]:
    """Of variance against mean, and its relative error. `weights` are inverse relative variances."""
    if not points or not weights.sum() > 0 or not sum(excess for _, excess in points) > 0:
        raise CalibrationError(
            "The bright frames have too few noisy pixels between the dark level and 70% of saturation. "
            "Change the light or the exposure, or state gain_adu_per_e in [camera]."
        )
    slopes, shares = np.array([excess / level for level, excess in points]), weights * emphasis
    shares /= shares.sum()
    slope = shares @ slopes
    error = max(shares**2 @ (slopes / slope - 1) ** 2, (shares**2 / np.maximum(weights, 1)).sum()) ** 0.5
    return float(slope), float(error)


def _calm_mean(values: Array) -> float:
    """The mean without hot pixels and cosmic rays."""
    low, middle, high = np.percentile(values, [10, 50, 90])
    return float(values[values <= middle + 10 * (high - low) + 1].mean())
