"""Estimates a run's frames in order, and the newest one out of turn when a display would lag."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import QsrWarning
from qsr_lab.estimation.result import Estimate
from qsr_lab.instrument.run import Reading, RunSetup
from qsr_lab.live.backlog import Backlog, Waiting
from qsr_lab.readout.summing import FrameSum
from qsr_lab.readout.watch import Verdict

BEHIND_S = 0.2
"""Displays skip to the newest frame once frames wait this long."""
_PREVIEW_INTERVAL_S, _PREVIEW_SHARE = 0.05, 0.2


class Estimation:
    """The watch sees every frame in its turn, so no result depends on how far behind the run is."""

    def __init__(
        self, setup: RunSetup, summed: int, displays: Sequence[Callable[[Reading], None]] = ()
    ) -> None:
        self._readout, self._summed, self._displays = setup.readout, summed, displays
        self.watch, self._sum = setup.watch(), FrameSum(summed)
        self.waiting = 0
        """How many frames the displays are ahead of the estimates."""
        self._announced = {self.watch.verdict.status}
        self._shown, self._next_preview_s = -1, 0.0

    def estimate(self, frame: Waiting) -> Reading | None:
        """Also completes the frame's row in the recording. None while a sum is not complete."""
        reading = self._reading(frame, self._sum)
        if frame.row is not None:
            frame.row.recorder.add_estimate(frame.row, reading and reading.estimate, self.watch.verdict)
        if (status := self.watch.verdict.status) not in self._announced:
            self._announced.add(status)
            warnings.warn(f"From frame {frame.stamp.frame}: {self.watch.remedy}", QsrWarning, stacklevel=3)
        return reading

    def display(self, frame: Waiting, reading: Reading, backlog: Backlog) -> None:
        """Show the reading of `frame`, or else of the newest frame if that is much newer."""
        now_s = time.perf_counter()
        if now_s - frame.arrived_s < BEHIND_S or len(backlog) < 2 * self._summed:
            if frame.image is not None:
                self._show(reading, 0)
            elif (newest := backlog.newest(1)) and (image := newest[0].image) is not None:
                self._show(reading._replace(frame=replace(reading.frame, pixels=image)), 0)
        elif self._displays and now_s >= self._next_preview_s:
            newest, frame_sum = backlog.newest(2 * self._summed - 1), FrameSum(self._summed)
            for later in newest:
                if preview := self._reading(
                    later._replace(image=newest[-1].image), frame_sum, reading.verdict
                ):
                    self._show(preview, len(backlog))
            spent_s = time.perf_counter() - now_s
            self._next_preview_s = now_s + max(_PREVIEW_INTERVAL_S, spent_s / _PREVIEW_SHARE)

    def _show(self, reading: Reading, waiting: int) -> None:
        if reading.estimate.frame > self._shown:
            self._shown, self.waiting = reading.estimate.frame, waiting
            for display in self._displays:
                display(reading)

    def _reading(self, frame: Waiting, frame_sum: FrameSum, verdict: Verdict | None = None) -> Reading | None:
        number, timestamp_s, utc, lost_frames, power_w, exposure_ms, steering, note = frame.stamp
        own_values = self._readout.values(frame.pixels, exposure_ms)
        if (values := frame_sum.add(number, own_values, (exposure_ms, steering, frame.is_blank))) is None:
            return None
        if frame.is_blank:
            estimate = _without_numbers(self._readout.estimate_values(values, number))
        else:
            estimate = self.watch.estimate(
                values, number, steering=steering, verdict=verdict, pixels=frame.pixels
            )
        estimate = estimate._replace(
            timestamp_s=timestamp_s, time=utc, lost_frames=lost_frames, power_w=power_w
        )
        seen = Frame(frame.pixels if frame.image is None else frame.image, number, timestamp_s)
        return Reading(
            estimate, seen, values, exposure_ms, steering, note, self.watch.fit, self.watch.verdict
        )


def _without_numbers(estimate: Estimate) -> Estimate:
    """A plain spot could pass for a plain camera's frame, so the fit is not asked."""
    blank = {name: math.nan for name, value in estimate._asdict().items() if isinstance(value, float)}
    return estimate._replace(**blank, status="no_light", signs="")  # type: ignore[arg-type]
