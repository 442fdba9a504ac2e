"""Watches the residuals of many frames for a change of the bench that one frame's misfit cannot show.

The error that a change is found to make widens the intervals. Once it is large, the status names the change.
All its schedules count frames, so no result depends on timing.
"""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation import statuses
from qsr_lab.estimation.caveats import add_error
from qsr_lab.estimation.fits import FIT, slot
from qsr_lab.estimation.result import ADVICE, Estimate
from qsr_lab.readout.changes import ChangeModel
from qsr_lab.readout.judging.judge import Judge
from qsr_lab.readout.judging.raw_frames import RepeatCheck, ShiftCheck
from qsr_lab.readout.readout import Readout
from qsr_lab.readout.verdict import CLEAR, REPEATED, SHIFTED, Verdict

__all__ = ["CLEAR", "Verdict", "Watch"]

_STATUS = slot("status")
_FITTING = (statuses.OK, statuses.SIGN_UNSURE, statuses.RATIO_UNSURE, statuses.LOW_LIGHT)
_WITH_RESIDUALS = (*_FITTING, statuses.POOR_FIT)


class Watch:
    """One run's memory. Give it the frames in order."""

    def __init__(self, readout: Readout, model: ChangeModel) -> None:
        self._readout, self._judge = readout, Judge(model, readout.reference_motion[0])
        self._repeats, self._shifts = RepeatCheck(readout), ShiftCheck(readout)
        self._residuals, self._detail = np.zeros(len(readout.estimator.pixels), np.float32), ""
        self._frame_error = readout.reference_motion[1] if readout.reference_motion.any() else None
        self.verdict, self.fit = CLEAR, np.zeros(0)
        """Of the last frame. The fit is without the verdict's error."""

    @property
    def remedy(self) -> str:
        """For the last frame's verdict, with the size of the change."""
        return f"{ADVICE[self.verdict.status]} {self._detail}".strip() if self.verdict.status else ""

    def estimate(
        self,
        values: Array,
        number: int = 0,
        *,
        steering: tuple[float, float] = (0.0, 0.0),
        verdict: Verdict | None = None,
        pixels: Array | None = None,
    ) -> Estimate:
        """Estimate the run's next frame.

        Args:
            values: As `Readout.values` gives them, in photoelectrons.
            number: The frame's.
            steering: The centroid (x, y) that the hologram cancels.
            verdict: From a recording. It stands in for watching again.
            pixels: The raw frame, whole or gathered, if it comes straight from a camera. Repeated frames
                and shifted bits are then named.
        """
        self.catch_up()
        readout = self._readout
        fit = self.fit = readout.fit(values, residuals=self._residuals)
        if self._frame_error is not None:
            add_error(fit.view(FIT), self._frame_error, is_noise=True)
        status = fit[_STATUS]
        if verdict is None:
            verdict = self._watched(values, number, steering, pixels)
        elif verdict.status not in (REPEATED, SHIFTED):
            self._judge.adopt(verdict)
        self.verdict = verdict
        if verdict is CLEAR:
            return readout.described(fit, values, number, steering)
        if status in _WITH_RESIDUALS:
            fit = fit.copy()
            add_error(fit.view(FIT), np.array(verdict.error))
        estimate = readout.described(fit, values, number, steering)
        return (
            estimate._replace(status=verdict.status) if self._is_named(verdict.status, status) else estimate
        )

    def catch_up(self) -> None:
        """Do the routine checks now, while the next frame is awaited. Otherwise that frame does them."""
        self._judge.catch_up()

    def _watched(
        self, values: Array, number: int, steering: tuple[float, float], pixels: Array | None
    ) -> Verdict:
        fit, judge = self.fit, self._judge
        status = fit[_STATUS]
        if pixels is not None and (factor := self._shifts.factor(pixels, status in _FITTING)) > 1:
            self._detail = f"They are {factor} times too large."
            return Verdict(SHIFTED, onset=self.verdict.onset if self.verdict.status == SHIFTED else number)
        # The same frame once more is no new evidence.
        if self._repeats.is_repeat(values):
            if pixels is not None:
                self._detail = ""
                return Verdict(REPEATED, judge.verdict.error, number)
        elif status in _WITH_RESIDUALS and self._readout.is_trusted:
            judge.add(number, fit, values, self._residuals, steering)
        self._detail = judge.detail
        return judge.verdict

    def _is_named(self, cause: str, status: float) -> bool:
        """A frame that fits nothing keeps the status that programs know, unless its cause is plain."""
        if status == statuses.POOR_FIT and self._readout.estimator.checks:
            return cause in (REPEATED, SHIFTED, "other_axis")
        return cause in (REPEATED, SHIFTED) or (bool(cause) and status in _WITH_RESIDUALS)
