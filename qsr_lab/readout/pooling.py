"""The joint estimate of many frames.

Their counts are added, since a mean of single estimates is biased near zero. No frame is left out for being
dim, which would bias the rest. The sum of a wandering source looks like a pair, so it is fitted with the
response blurred by the motion that its parts show. A part is one frame, or as many as it takes to place the
light well.
"""

import math
from collections import Counter

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation import statuses
from qsr_lab.estimation.caveats import add_error
from qsr_lab.estimation.fits import FIT, slot
from qsr_lab.estimation.pair_test import pair_test
from qsr_lab.estimation.response import NO_BLUR, Blur
from qsr_lab.estimation.result import Estimate
from qsr_lab.estimation.second_moments import fit_moments
from qsr_lab.estimation.systematic import AXIS_WEIGHTS
from qsr_lab.readout.fixed_pattern import summed_fit
from qsr_lab.readout.motion import Motion, followed_axes, follows_motion, moving_fit
from qsr_lab.readout.readout import Readout
from qsr_lab.readout.swing import Swing
from qsr_lab.readout.verdict import CLEAR, REPEATED, TOLERATED, Verdict

_DIGESTED_TOGETHER = 128
_STATUS, _PHOTONS, _MISFIT = map(slot, ("status", "photons", "misfit"))
_SIGMA_LIGHT = slice(slot("sigma_light"), slot("sigma_light") + 3)
_FITTING = (statuses.OK, statuses.SIGN_UNSURE, statuses.RATIO_UNSURE, statuses.LOW_LIGHT)
_PART_PHOTONS = 300
_FIRST_SIGMA, _FINAL_SIGMA, _COARSE_PARTS = 0.04, 0.01, 16
"""How well a part must place the light. Coarse parts follow the motion in a short run. A long one needs fine
parts, whose σ describes their noise well enough to be subtracted from the motion."""
_DIM_MISFIT = 2.0
"""Chance alone can take a dim frame's misfit a little above 1."""
_MOST_LEFT_OUT = 0.1
_WANDER = 0.05
"""One source may move this far, RMS, before its frames are said to disagree."""
_SWING_KNOWN_TO = 0.2


class Pool:
    """Frames that are saturated, repeated, have a bad pixel or fit nothing are passed over."""

    def __init__(self, readout: Readout) -> None:
        self._readout, self._motion, self._swing = readout, Motion(readout.reference_motion[0]), Swing()
        self._place_weights = followed_axes(readout.estimator) * AXIS_WEIGHTS
        self._total, self._part = np.zeros((2, len(readout.extractor.borders) - 1))
        self._total_frames = self._part_frames = self._parts = self._misfits = 0
        self._next_try = 2
        """The length at which the part that is being filled is next fitted."""
        self._statuses: Counter[int] = Counter()
        self._verdicts: Counter[str] = Counter()
        self._fits: list[Array] = []
        self._lengths: list[int] = []
        self._steering, self._errors = np.zeros(2), np.zeros(3)

    def add(
        self,
        values: Array,
        fit: Array | None = None,
        steering: tuple[float, float] = (0.0, 0.0),
        verdict: Verdict = CLEAR,
    ) -> None:
        """`fit` is what `Readout.fit` made of these values."""
        if verdict.status == REPEATED:
            return
        fit = self._readout.fit(values) if fit is None else fit
        status, is_precise = int(fit[_STATUS]), self._is_precise(fit)
        self._statuses[status] += 1
        self._verdicts[verdict.status] += status != statuses.NO_LIGHT
        if status in (statuses.SATURATED, statuses.BAD_PIXEL):
            return
        if status in (statuses.POOR_FIT, statuses.OUT_OF_RANGE) and not (
            fit[_MISFIT] <= (1 if is_precise else _DIM_MISFIT)
        ):
            self._misfits += 1
            return
        if is_precise and status in _FITTING:
            self._take(values, fit, 1)
        else:
            self._add_to_part(values)
        if any(steering) or verdict is not CLEAR:
            self._steering += steering
            self._errors += verdict.error

    @property
    def frames(self) -> int:
        """How many are in the joint estimate."""
        return self._sum()[1]

    def estimate(self, steering: tuple[float, float] | None = None) -> Estimate:
        readout, (total, frames) = self._readout, self._sum()
        fit = moving_fit(readout, total, frames, self._motion)
        add_error(fit.view(FIT), self._errors / max(frames, 1))
        if readout.estimator.scene.count == 2:
            _remove_swing(fit.view(FIT), self._swing.variance(self._allowed_scatter))
        if not frames and self._statuses:
            fit[_STATUS] = self._statuses.most_common(1)[0][0]
        x, y = steering or (self._steering / max(frames, 1)).tolist()
        estimate = readout.described(fit, total, 0, (x, y))
        return estimate._replace(status=self._doubt(estimate) or estimate.status)

    def p_value(self) -> float:
        """For one source against two, with the systematic error. NaN without light, or for count = 1."""
        estimator = self._readout.estimator
        total, readouts, place, blur, error = self._about_one_source()
        if estimator.scene.count == 1 or not np.isfinite(place).all():
            return math.nan
        return pair_test(estimator, total, readouts, place, blur, error).p_value

    def second_moments(self) -> tuple[Array, Array]:
        """Those (6,) of the light within a frame, beyond the response's, and the σ of the first three."""
        total, readouts, place, blur, error = self._about_one_source()
        moments, sigma = fit_moments(self._readout.estimator, total, readouts, place, blur).estimate()
        return moments, np.hypot(sigma[:3], error)

    def _about_one_source(self) -> tuple[Array, float, Array, Blur, Array]:
        """The sum and its read-outs, the light's centre and its motion, and the further error in l²."""
        total, frames = self._sum()
        fit, readouts = summed_fit(self._readout, total, frames)
        place, motion = fit.view(FIT)[0]["light"], self._motion
        error = self._errors / max(frames, 1)
        if not motion.frames:
            return total, readouts, place, NO_BLUR, error
        return total, readouts, place, motion.blur(), np.hypot(error, motion.error(self._readout.estimator))

    def _is_precise(self, fit: Array) -> bool:
        most = max(_FIRST_SIGMA**2 / (1 + self._parts / _COARSE_PARTS), _FINAL_SIGMA**2)
        return bool(
            fit[_PHOTONS] >= _PART_PHOTONS and max(fit[_SIGMA_LIGHT] ** 2 * self._place_weights) <= most
        )

    def _add_to_part(self, values: Array) -> None:
        self._part += values
        self._part_frames = frames = self._part_frames + 1
        if frames < self._next_try:
            return
        fit = self._readout.fit(self._part, frames)
        if fit[_STATUS] in _FITTING and self._is_precise(fit):
            fit[slot("sigma_depth")] = np.nan  # A sum hides its frames' flicker.
            self._take(self._part, fit, frames)
            self._part, self._part_frames = np.zeros(len(values)), 0
            self._next_try = max(int(0.8 * frames), 2)
        else:
            self._next_try = math.ceil(1.25 * frames)

    def _take(self, values: Array, fit: Array, frames: int) -> None:
        self._total += values
        self._total_frames += frames
        self._parts += 1
        self._fits.append(fit)
        self._lengths.append(frames)
        if len(self._fits) == _DIGESTED_TOGETHER:
            self._digest()

    def _sum(self) -> tuple[Array, int]:
        """Frames that show no light even together, as behind a shutter, would only add noise."""
        self._digest()
        if self._total_frames and (
            not self._part_frames
            or self._readout.fit(self._part, self._part_frames)[_STATUS] == statuses.NO_LIGHT
        ):
            return self._total, self._total_frames
        return self._total + self._part, self._total_frames + self._part_frames

    def _digest(self) -> None:
        if not self._fits:
            return
        fits, lengths, estimator = (
            np.array(self._fits).view(FIT)[:, 0],
            self._lengths,
            self._readout.estimator,
        )
        self._fits, self._lengths = [], []
        if follows_motion(estimator):
            self._motion.add_fits(fits, estimator, np.array(lengths))
        if estimator.scene.count == 2:
            self._swing.add(np.abs(fits["l"]), fits["sigma"])
        else:
            self._swing.add(fits["centroid"], fits["sigma_centroid"])

    @property
    def _allowed_scatter(self) -> Array:
        estimator = self._readout.estimator
        if estimator.scene.count == 1:
            return np.full(3, _WANDER)
        return np.array(estimator.systematic.typical if estimator.systematic else (0.0, 0.0, 0.0))

    def _doubt(self, joint: Estimate) -> str:
        """The status that says more than the pooled counts' own."""
        frames, allowed = self._verdicts.total(), self._allowed_scatter
        if self._verdicts[""] < (1 - _MOST_LEFT_OUT) * frames:
            return next(status for status, _ in self._verdicts.most_common() if status)
        if not self._total_frames or joint.status == "uncalibrated":
            return ""
        swings = self._swing.is_scattered(allowed) | (
            self._swing.variance(allowed) > (allowed + TOLERATED) ** 2
        )
        return "frames_disagree" if self._misfits > max(_MOST_LEFT_OUT * frames, 1) or swings.any() else ""


def _remove_swing(fits: Array, variance: Array) -> None:
    """Counts follow l², so a sum reads the RMS of a changing l. This leaves its mean."""
    if variance.any():
        is_open = fits["low"] * fits["high"] < 0
        for name in ("l", "low", "high"):
            lowered = np.copysign(np.sqrt(np.maximum(fits[name] ** 2 - variance, 0)), fits[name])
            fits[name] = lowered if name == "l" else np.where(is_open, fits[name], lowered)
        add_error(fits, _SWING_KNOWN_TO * variance)
