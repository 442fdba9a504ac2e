"""Estimates from frames that users take with their own code."""

import math
from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from qsr_lab.arrays import Array, Progress, Shape
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.devices.protocols import Frame
from qsr_lab.display.progress import compile_notice, notebook_progress
from qsr_lab.errors import InputError
from qsr_lab.estimation.result import Estimate
from qsr_lab.instrument.run import RunSetup, prepare_run
from qsr_lab.recording.reference import with_reference

_Frame = np.ndarray[tuple[int, int], Any]
_Stack = np.ndarray[tuple[int, int, int], Any] | Sequence[Array]


class Readout:
    """Turns camera frames into estimates, with no device open. Get one from `load_readout`."""

    def __init__(self, setup: RunSetup) -> None:
        self._setup, self._watch, self._frames = setup, setup.watch(), 0

    @property
    def levels(self) -> Array:
        """The grey levels that the SLM must show, (rows, columns) of the whole panel."""
        return self._setup.levels.copy()

    @property
    def shape(self) -> Shape:
        """(rows, columns) of the frames that it reads."""
        return self._setup.readout.shape

    @overload
    def estimate(
        self, frames: _Frame, *, exposure_ms: float | None = None, progress: Progress = ...
    ) -> Estimate: ...

    @overload
    def estimate(
        self, frames: _Stack, *, exposure_ms: float | None = None, progress: Progress = ...
    ) -> list[Estimate]: ...

    def estimate(
        self, frames: Any, *, exposure_ms: float | None = None, progress: Progress = notebook_progress
    ) -> Estimate | list[Estimate]:
        """Estimate one frame, or each frame of a stack.

        Frames are watched for changes of the bench as a run's are, so give them in the order taken. Single
        frames form one run, numbered from 0 across calls. Each stack is a run of its own.

        Args:
            frames: (rows, columns) or (frames, rows, columns), or a list of frames. They are raw ADU, from
                the camera as it was calibrated: not summed, scaled, flipped or dark-subtracted.
            exposure_ms: Of these frames, if it is not the bench's. It scales the dark current.
            progress: Called with a task and the fraction of a stack that is done.

        Returns:
            An `Estimate` for one frame, and a list of them for a stack.

        Raises:
            InputError: The frames have another shape, or are not numbers.
        """
        if exposure_ms is not None and not 0 < exposure_ms < math.inf:
            raise InputError(f"exposure_ms must be above 0, not {exposure_ms}.")
        if not _is_stack(frames):
            values, self._frames = self._values(frames, exposure_ms), self._frames + 1
            return self._watch.estimate(values, self._frames - 1)
        watch, estimates = self._setup.watch(), []
        for done, frame in enumerate(frames):
            if done % 100 == 99:
                progress("Estimating", done / len(frames))
            estimates.append(watch.estimate(self._values(frame, exposure_ms), done))
        return estimates

    def _values(self, frame: Any, exposure_ms: float | None) -> Array:
        return self._setup.readout.values(_checked(frame, self.shape), exposure_ms)

    def __repr__(self) -> str:
        basis = "calibrated" if self._setup.calibration else "not calibrated"
        channels = ", ".join(self._setup.readout.labels)
        return f"<Readout of {self.shape[0]} × {self.shape[1]} frames; channels {channels}; {basis}>"


def load_readout(bench: BenchLike) -> Readout:
    """The readout that `run` would use, for frames that you take yourself. It opens no device.

    Args:
        bench: A `Bench`, or the path of a bench file. Its calibration is used if it has one.

    Returns:
        The readout. Show its `levels` on the SLM, and give the frames to its `estimate`.

    Raises:
        CalibrationError: The calibration no longer matches the bench.
        InputError: Neither the bench nor a calibration gives the devices' shapes.
    """
    with compile_notice():
        bench = as_bench(bench)
        setup = with_reference(prepare_run(bench), bench.sources.reference)
        setup.readout.estimator.prepare()
    return Readout(setup)


def _is_stack(frames: Any) -> bool:
    """Without reading it, since it may be a file's dataset."""
    if isinstance(frames, list | tuple):
        return not frames or isinstance(frames[0], Frame) or np.ndim(frames[0]) == 2
    return len(getattr(frames, "shape", ())) == 3


def _checked(frame: Any, shape: Shape) -> Array:
    if np.ma.is_masked(frame):
        frame = frame.astype(float).filled(np.nan)
    try:
        pixels = np.asarray(frame.pixels if isinstance(frame, Frame) else frame)
    except ValueError as error:
        raise InputError(f"A frame must be a rectangular array of numbers. {error}") from error
    if pixels.dtype.kind not in "uif":
        raise InputError(
            f"A frame must be an array of numbers, not {type(frame).__name__} ({pixels.dtype}). "
            "For files, use qsr_lab.analyze."
        )
    if pixels.shape != shape:
        remedy = "Use the same ROI and binning, or calibrate again."
        if pixels.shape == shape[::-1]:
            remedy = "Rows come first: transpose it."
        elif pixels.ndim != 2 or pixels.shape[1] <= 4:
            remedy = "Give (rows, columns), or a stack as (frames, rows, columns), in one colour."
        raise InputError(
            f"The frame's shape is {pixels.shape}, but the bench was set up for {shape}. {remedy}"
        )
    return pixels
