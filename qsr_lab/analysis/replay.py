"""Estimates frames as a run does, but with hindsight: a change is marked back to where it began."""

import math
import warnings
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qsr_lab.analysis.sources import Sample, Source
from qsr_lab.analysis.span import WHOLE_RUN, Span
from qsr_lab.arrays import Array, Progress
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.estimation.result import Estimate
from qsr_lab.estimation.scatter import scatter_factor, scatter_warning
from qsr_lab.readout.summing import FrameSum, summed_readout
from qsr_lab.readout.verdict import CLEAR, Verdict
from qsr_lab.readout.watch import Watch

_HINDSIGHT = 512
"""So many estimates are held back, which is as far as the watch remembers."""
_SCATTER_FRAMES = 256


class Judged(NamedTuple):
    """One frame, or one sum of frames."""

    estimate: Estimate
    values: Array
    fit: Array
    steering: tuple[float, float]
    verdict: Verdict
    note: str


class Replay:
    """Iterate over it once."""

    def __init__(self, source: Source, span: Span, summed: int | None, progress: Progress) -> None:
        self._source, self._span, self._progress = source, span, progress
        self.summed = source.summed if summed is None else summed
        self.setup = replace(source.setup, readout=summed_readout(source.setup.readout, self.summed))
        if span.times_s is not None and source.is_stack:
            raise InputError("Only a recording has times. Choose a stack's frames with --frames.")
        self.notes: list[tuple[int, str]] = []
        self.remedy = ""
        """For the last change of the bench that the frames showed."""
        self.scatter_factor: float | None = None
        """The frames' variance over the noise model's, if they clearly disagree."""

    def __iter__(self) -> Iterator[Judged]:
        watch, recent, last = self.setup.watch(), deque[Judged](), CLEAR
        for sample, values in self._sums():
            # A run's verdicts are of its own sums.
            stored = sample.verdict if self.summed == self._source.summed else None
            estimate = watch.estimate(values, sample.number, steering=sample.steering, verdict=stored)
            verdict, self.remedy = watch.verdict, watch.remedy or self.remedy
            if (
                verdict.status
                and verdict.onset >= 0
                and (verdict.status, verdict.onset) != (last.status, last.onset)
            ):
                recent = deque(self._marked(earlier, verdict) for earlier in recent)
            last = verdict
            recent.append(
                Judged(_stamped(estimate, sample), values, watch.fit, sample.steering, verdict, sample.note)
            )
            if len(recent) > _HINDSIGHT:
                yield recent.popleft()
        yield from recent

    def _marked(self, frame: Judged, verdict: Verdict) -> Judged:
        if frame.estimate.frame < verdict.onset or frame.verdict.status:
            return frame
        number, steering = frame.estimate.frame, frame.steering
        estimate = self._second_watch.estimate(frame.values, number, steering=steering, verdict=verdict)
        return frame._replace(estimate=_stamped(estimate, frame.estimate), verdict=verdict)

    @cached_property
    def _second_watch(self) -> Watch:
        return self.setup.watch()

    def _sums(self) -> Iterator[tuple[Sample, Array]]:
        """With each sum's last frame, which has the notes of all of them."""
        adder, notes, frames, sums = FrameSum(self.summed), [], 0, 0
        for sample, values in self._frames():
            frames += 1
            notes += [sample.note] * bool(sample.note)
            total = adder.add(sample.number, values, (sample.exposure_ms, sample.steering))
            if total is not None:
                yield sample._replace(note=" | ".join(notes)), total
                notes, sums = [], sums + 1
        if spare := frames - sums * self.summed:
            warnings.warn(
                f"Left out {spare} of {frames} frames, which complete no sum of {self.summed}. A sum starts "
                f"where the frame's number is a multiple of {self.summed}, and needs all its frames.",
                QsrWarning,
                stacklevel=2,
            )

    def _frames(self) -> Iterator[tuple[Sample, Array]]:
        """Those in the span, in photoelectrons."""
        readout, first, last = self._source.setup.readout, list[Array](), None
        for last in self._source.samples:
            self._progress("Analysing", last.done)
            if self._span.holds(last.number, last.timestamp_s):
                values = readout.values(last.pixels, last.exposure_ms)
                first += [values] * (len(first) < _SCATTER_FRAMES)
                self.notes += [(last.number, last.note)] * bool(last.note)
                yield last, values
        if last is not None and not first and self._span != WHOLE_RUN:
            when = "" if math.isnan(last.timestamp_s) else f", at {last.timestamp_s:.6g} s"
            raise InputError(f"No frame lies in that range. The last is number {last.number}{when}.")
        if first:
            self._check_scatter(np.array(first))

    def _check_scatter(self, values: Array) -> None:
        estimator = self._source.setup.readout.estimator
        values, scale = values[:, estimator.fitted], estimator.excess_noise_factor**2
        is_whole = np.isfinite(values).mean(axis=0) > 0.9
        values = values[np.isfinite(values[:, is_whole]).all(axis=1)][:, is_whole]
        read_variance = estimator.read_variance[estimator.fitted][is_whole]
        self.scatter_factor = scatter_factor(values / scale, read_variance / scale**2)
        if self.scatter_factor:
            warnings.warn(scatter_warning(self.scatter_factor, "frames"), QsrWarning, stacklevel=2)


def _stamped(estimate: Estimate, like: Sample | Estimate) -> Estimate:
    return estimate._replace(
        timestamp_s=like.timestamp_s, time=like.time, lost_frames=like.lost_frames, power_w=like.power_w
    )
