"""Pixels' offsets are known only roughly. Their errors are the same in every frame, so in a long sum of dim
frames they outgrow the read noise. The sum's own faint pixels show by how much."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import FIT
from qsr_lab.readout.readout import Readout

_FAINT = 0.3
"""The most that the sources' light may add to a faint value's variance, as a share of the rest."""
_LEAST_FAINT_VALUES, _CLEAR_SIGMAS = 100, 3.0


def summed_fit(readout: Readout, total: Array, frames: int) -> tuple[Array, float]:
    """As `Readout.fit`, with the number of read-outs that would be as noisy as this sum's are."""
    estimator, residuals = readout.estimator, np.zeros(len(readout.estimator.pixels), np.float32)
    fit = readout.fit(total, frames, residuals)
    background = fit.view(FIT)[0]["background_e"] * estimator.pixels
    mean = total[: len(residuals)] - residuals
    variance = estimator.variance(mean, frames)
    is_faint = variance < (1 + _FAINT) * estimator.variance(background, frames)
    if frames < 2 or (count := is_faint.sum()) < _LEAST_FAINT_VALUES:
        return fit, frames
    excess = (residuals**2 / variance)[is_faint].mean() - 1
    if not excess > _CLEAR_SIGMAS * np.sqrt(2 / count):
        return fit, frames
    readouts = frames + float(excess / (estimator.read_variance / variance)[is_faint].mean())
    return readout.fit(total, readouts), readouts
