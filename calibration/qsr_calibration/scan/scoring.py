"""From the repeats at one separation to their bias, their mean squared error and its bounds."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qsr_calibration.scan.jitter import without_jitter
from qsr_calibration.scan.moving import along
from qsr_calibration.scan.points import SOUND, PrecisionPoint
from qsr_lab.arrays import Array
from qsr_lab.estimation import statuses
from qsr_lab.estimation.bound import expected_signal, sigma_bound
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.fits import FIT
from qsr_lab.estimation.scene import ZERO
from qsr_lab.readout.readout import Readout

_MOST_FLAWED = 0.1


class Block(NamedTuple):
    """Some repeats of one point, taken first on one side and then on the other."""

    point: int
    time: str
    """When it ended, in UTC."""
    exposure_ms: float
    """Of one frame."""
    pixels: Array
    """(2, repeats, n): the raw values of the readout's pixels, at +l and at -l."""
    imitation_error: Array
    """(2, values): what a real displacement would add to the SLM's imitation of it, per incident photon."""
    direct_crb: float


@dataclass(frozen=True)
class Scorer:
    """For one design."""

    design: str
    readout: Readout
    qcrb: Array
    """(3,)."""
    by_stage: bool
    photon_scale: float = math.nan
    """Turns the readout's flux into a plain camera's photons. NaN leaves that to the model."""

    def score(self, axis: str, l: float, blocks: list[Block]) -> PrecisionPoint:
        readout, estimator = self.readout, self.readout.estimator
        first, index = blocks[0], "xyz".index(axis)
        pixels = np.concatenate([block.pixels for block in blocks], axis=1)
        values = np.array([[readout.values(frame, first.exposure_ms) for frame in side] for side in pixels])
        flux, background_e, centroid = self._light(values.sum(axis=0))
        jitter, crb = 0.0, math.nan
        scale = self.photon_scale if (is_counted := math.isfinite(self.photon_scale)) else 1.0
        if flux > 0:
            # An imitation may send a little more or less of the light to the pixels that are read.
            missing = first.imitation_error.mean(axis=0)[estimator.fitted].sum()
            share = float(missing / expected_signal(estimator, along(axis, l)).sum())
            flux /= 1 - share
            # That was worked out for a source on the axis. Left there, it would make one that is off the axis
            # look wider or narrower.
            places, source = np.outer((1, -1), along(axis, l)), estimator.response.source
            error = first.imitation_error + share * (source(centroid + places) - source(places))
            values[..., : error.shape[1]] += flux * error[:, None]
            # Twin spots imitate both sides in one frame, so no motion comes between them.
            if self.by_stage or readout.spots.shape[1] == 1:
                values, jitter = without_jitter(readout, values, along(axis, l), centroid)
            # Two frames, each with its own read noise, hold twice the information of one.
            sigma = sigma_bound(_along_only(estimator, axis), along(axis, l), flux, background_e)[index]
            crb = scale * flux * float(sigma) ** 2
        fits = np.array([readout.fit(total, 2) for total in values.sum(axis=0)]).view(FIT)[:, 0]
        # Leaving out the repeats that fit badly would flatter the rest, so their best fit counts.
        found = np.abs(np.where(np.isfinite(fits["l"]), fits["l"], fits["best_l"])[:, index])
        errors = found[np.isfinite(found)] - l
        # A fit passes over a few saturated pixels, but then falls short of its bound.
        is_clipped = np.isinf(values).any(axis=(0, 2))
        return PrecisionPoint(
            self.design,
            axis,
            l,
            2 * first.exposure_ms,
            2 * scale * flux,
            *_mean_and_error(errors),
            *_mean_and_error(errors**2),
            qcrb=float(self.qcrb[index]),
            crb=crb if l else math.inf,
            direct_crb=first.direct_crb,
            repeats=len(errors),
            jitter=jitter,
            is_counted=is_counted,
            status="saturated" if is_clipped.mean() > _MOST_FLAWED else self._status(fits),
        )

    def _light(self, totals: Array) -> tuple[float, float, Array]:
        """The incident photons and the background in one frame, and the centroid, from all repeats."""
        readable = totals[[self.readout.flaw(total) == statuses.OK for total in totals]]
        if not (frames := 2 * len(readable)):
            return math.nan, math.nan, np.zeros(3)
        fit = self.readout.fit(readable.sum(axis=0), frames).view(FIT)[0]
        estimator = self.readout.estimator
        dark = estimator.background_value
        background_e = readable[:, dark].sum() / estimator.pixels[dark] / frames
        return float(fit["flux"]) / frames, float(background_e), np.nan_to_num(fit["best_centroid"])

    def _status(self, fits: Array) -> str:
        counts = Counter(statuses.FIT_STATUSES[int(code)] for code in fits["status"])
        flaws = Counter({name: count for name, count in counts.items() if name not in SOUND})
        status = (flaws if flaws.total() > _MOST_FLAWED * len(fits) else counts).most_common(1)[0][0]
        return "uncalibrated" if status in SOUND and not self.readout.is_trusted else status


def _along_only(estimator: Estimator, axis: str) -> Estimator:
    """At 0 the other axes of l are at the end of their range, where no bound on them holds."""
    held = {f"l{other}": ZERO for other in "xyz" if other != axis}
    return replace(estimator, scene=replace(estimator.scene, **held))


def _mean_and_error(samples: Array) -> tuple[float, float]:
    if len(samples) < 2:
        return math.nan, math.nan
    return float(samples.mean()), float(samples.std(ddof=1) / math.sqrt(len(samples)))
