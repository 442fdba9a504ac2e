"""The joint estimate of many frames.

Their counts are added, since a mean of single estimates is biased near zero. The sum of a wandering source
looks like a pair, so it is fitted with the response blurred by the motion that the single frames show.
"""

from collections import Counter

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation import statuses
from qsr_lab.estimation.caveats import add_error
from qsr_lab.estimation.fits import FIT, slot
from qsr_lab.estimation.result import Estimate
from qsr_lab.readout.motion import Motion, follows_motion, moving_fit
from qsr_lab.readout.readout import Readout
from qsr_lab.readout.watch import CLEAR, Verdict

_BLOCK = 128
_STATUS = slot("status")
_FITTING = (statuses.OK, statuses.SIGN_UNSURE, statuses.RATIO_UNSURE, statuses.LOW_LIGHT)
_POOLED, _DIM_FRAMES = (*_FITTING, statuses.NO_LIGHT), 8
_MOST_LEFT_OUT = 0.1
_WANDER = 0.05
"""One source may move this far, RMS, before its frames are said to disagree."""


class Pool:
    """Frames that are saturated, have a bad pixel or fit nothing are passed over."""

    def __init__(self, readout: Readout) -> None:
        self._readout, self._motion = readout, Motion()
        self._total, self._dim_total = np.zeros((2, len(readout.extractor.borders) - 1))
        self._lit = self._dim = 0
        """Frames in the two totals. Those in the second have not shown any light yet."""
        self._statuses: Counter[int] = Counter()
        self._verdicts: Counter[str] = Counter()
        self._fits: list[Array] = []
        self._scatter = np.zeros((4, 3))
        """For each axis: how many frames have a number, and the sums of its powers 0 to 2 over σ²."""
        self._steering, self._errors = np.zeros(2), np.zeros(3)

    def add(
        self,
        values: Array,
        fit: Array | None = None,
        steering: tuple[float, float] = (0.0, 0.0),
        verdict: Verdict = CLEAR,
    ) -> None:
        """`fit` is what `Readout.fit` made of these values."""
        fit = self._readout.fit(values) if fit is None else fit
        status = int(fit[_STATUS])
        self._statuses[status] += 1
        self._verdicts[verdict.status] += 1
        if status in _FITTING:
            self._take(values, fit, 1)
        elif status == statuses.NO_LIGHT:
            self._dim_total += values
            self._dim += 1
            # A few dim frames together may show where the light is.
            if (
                self._dim % _DIM_FRAMES == 0
                and (fit := self._readout.fit(self._dim_total, self._dim))[_STATUS] in _FITTING
            ):
                fit[slot("sigma_depth")] = np.nan  # A sum hides its frames' flicker.
                self._take(self._dim_total, fit, self._dim)
                self._dim_total, self._dim = np.zeros(len(values)), 0
        if status in _POOLED and (any(steering) or verdict is not CLEAR):
            self._steering += steering
            self._errors += verdict.error

    def _take(self, values: Array, fit: Array, frames: int) -> None:
        self._total += values
        self._lit += frames
        self._fits.append(fit)
        if len(self._fits) == _BLOCK:
            self._digest()

    @property
    def frames(self) -> int:
        """How many are in the joint estimate."""
        return self._lit + self._dim * self._is_dim

    def estimate(self, steering: tuple[float, float] | None = None) -> Estimate:
        self._digest()
        readout, lit = self._readout, max(self.frames, 1)
        total = self._total + self._dim_total * self._is_dim
        fit = moving_fit(readout, total, self.frames, self._motion)
        add_error(fit.view(FIT), self._errors / lit)
        if not self.frames and self._statuses:
            fit[_STATUS] = self._statuses.most_common(1)[0][0]
        x, y = steering or (self._steering / lit).tolist()
        estimate = readout.described(fit, total, 0, (x, y))
        return estimate._replace(status=self._doubt(estimate) or estimate.status)

    @property
    def _is_dim(self) -> bool:
        """Whether most frames are too dark to show their light alone, though their sum may."""
        return 2 * self._statuses[statuses.NO_LIGHT] > self._statuses.total()

    def _digest(self) -> None:
        if not self._fits:
            return
        fits, self._fits = np.array(self._fits).view(FIT)[:, 0], []
        estimator = self._readout.estimator
        if follows_motion(estimator):
            self._motion.add_fits(fits, estimator)
        is_pair = estimator.scene.count == 2
        number, sigma = (
            (np.abs(fits["l"]), fits["sigma"]) if is_pair else (fits["centroid"], fits["sigma_centroid"])
        )
        self._scatter += np.nansum(
            [np.isfinite(number), *(number**power / sigma**2 for power in range(3))], axis=1
        )

    def _doubt(self, joint: Estimate) -> str:
        """The status that says more than the pooled counts' own."""
        frames = self._verdicts.total()
        for status, count in self._verdicts.most_common():
            if status and count > _MOST_LEFT_OUT * frames:
                return status
        if not self._lit or joint.status == "uncalibrated":
            return ""
        misfits = self._statuses[statuses.POOR_FIT] + self._statuses[statuses.OUT_OF_RANGE]
        return "frames_disagree" if misfits > max(_MOST_LEFT_OUT * frames, 1) or self._is_scattered() else ""

    def _is_scattered(self) -> bool:
        count, weight, first, second = self._scatter[:, self._scatter[0] > 1]
        chi2, freedom = second - first**2 / weight, count - 1
        # Wilson and Hilferty's χ² quantile at 4σ, allowing σ to be 30% off.
        limit = 1.7 * freedom * (1 - 2 / (9 * freedom) + 4 * np.sqrt(2 / (9 * freedom))) ** 3
        estimator = self._readout.estimator
        allowed = np.array(estimator.systematic.typical if estimator.systematic else (0.0, 0.0, 0.0))
        allowed = allowed if estimator.scene.count == 2 else np.full(3, _WANDER)
        return bool((chi2 > limit + weight * allowed[self._scatter[0] > 1] ** 2).any())
