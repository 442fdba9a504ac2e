"""The live loop: show the hologram, stream and record frames, and estimate each."""

import math
import threading
import time
import warnings
from collections.abc import Callable, Generator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from qsr_lab.bench.calibration import check_camera
from qsr_lab.bench.calibration_file import stored_calibration
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.acquisition import POLL_S, FrameStream, show_settled
from qsr_lab.devices.camera_settings import camera_settings
from qsr_lab.devices.power import PowerLog
from qsr_lab.devices.protocols import Rig
from qsr_lab.errors import InputError, QsrWarning, copied_warnings
from qsr_lab.estimation.result import ADVICE, Estimate, advice
from qsr_lab.instrument.run import Reading, load_instrument
from qsr_lab.live.backlog import Waiting
from qsr_lab.live.estimating import Estimation
from qsr_lab.live.intake import Intake, RecorderSlot
from qsr_lab.live.off_centre import off_centre_remark
from qsr_lab.live.promptness import one_blas_thread, prompt_process
from qsr_lab.live.steering import Steering
from qsr_lab.readout.summing import summed_readout
from qsr_lab.recording.recorder import Recorder
from qsr_lab.recording.reference import with_reference
from qsr_lab.right_of_way import RIGHT_OF_WAY

_LAST_ESTIMATES_S = 0.3
"""How long a recording that is ended waits for the estimates of its last frames."""

Display = Callable[[Reading], None]


class Session:
    """One bench's readout. While `readings` runs, any other thread may call the other methods.

    Each estimate adds `summed` frames. `publish` gets the estimates of what `readings` would show.
    """

    def __init__(
        self, bench: Bench, rig: Rig, summed: int = 1, publish: Callable[[Estimate], None] | None = None
    ) -> None:
        self._bench, self.rig, self._summed, self._publish = bench, rig, summed, publish
        self._slot = RecorderSlot()
        self.add_note, self.add_warning = self._slot.add_note, self._slot.add_warning
        """A note is recorded with the next frame, and a warning in this recording and every later one."""
        with copied_warnings(self.add_warning):
            check_camera(stored_calibration(bench), camera_settings(rig.camera))
            instrument = load_instrument(bench, rig.slm.shape, rig.camera.shape, rig.camera.bit_depth)
            self._recorded_setup = setup = with_reference(instrument.run_setup(), bench.sources.reference)
        self._state, self._hologram = instrument.state, instrument.hologram
        self._off_centre_remark = partial(
            off_centre_remark, instrument.state, instrument.layout, instrument.response.source((0, 0, 0))
        )
        del instrument  # Its response of every pixel is large.
        self.setup = setup if summed == 1 else replace(setup, readout=summed_readout(setup.readout, summed))
        self.exposure_ms = self._wanted_exposure_ms = rig.camera.exposure_ms
        self._steering = Steering()
        self._wanted_centroid: tuple[float, float] | None = (0.0, 0.0)
        self._exposure_changes = self._is_stopped = False
        self.is_blank = self._wants_blank = False
        self._wants_open: bool | None = None
        self._estimating_thread: threading.Thread | None = None
        readout = self.setup.readout
        self._intake = Intake(readout, self._slot, None, None)
        self._estimation = Estimation(self.setup, summed)
        # Compile now, or the first frames would pile up while it happens.
        with one_blas_thread():
            readout.estimator.prepare()
        readout.values(np.zeros(len(readout.pixels), np.uint16 if rig.camera.bit_depth > 8 else np.uint8))

    @property
    def recording_path(self) -> Path | None:
        return recorder.path if (recorder := self._slot.recorder) else None

    @property
    def recorded_frames(self) -> int:
        return recorder.added if (recorder := self._slot.recorder) else 0

    @property
    def last_note(self) -> tuple[int, str] | None:
        """The frame that a note was last recorded with, and its text."""
        return self._slot.last_note

    @property
    def skipped_frames(self) -> int:
        """How many of this run are in a recording without an estimate, which `analyze` will give them."""
        return self._intake.skipped

    @property
    def notice(self) -> str:
        """For a display, if the estimates are behind the camera or have been."""
        waiting, skipped = self._estimation.waiting, self.skipped_frames
        parts = [f"Showing the newest frame; {waiting} wait for their estimates."] * bool(waiting)
        return " ".join(parts + [f"{skipped} frames are skipped, but recorded."] * bool(skipped))

    def remedy(self, reading: Reading) -> str:
        """What to do about a recent reading's status, with the size and direction where they are known."""
        status, verdict = reading.estimate.status, reading.verdict.status
        watched = self._estimation.watch.remedy
        if verdict and status in (verdict, "poor_fit") and watched.startswith(ADVICE[verdict]):
            return watched
        if status in ("poor_fit", "out_of_range") and reading.frame.pixels.ndim == 2:
            return f"{self._off_centre_remark(reading.frame.pixels)} {ADVICE[status]}".strip()
        return advice(reading.estimate)

    def set_exposure(self, exposure_ms: float) -> None:
        if not 0 < exposure_ms < math.inf:
            raise InputError(f"The exposure must be above 0 ms, not {exposure_ms}.")
        self._wanted_exposure_ms, self._exposure_changes = exposure_ms, True

    def set_blank(self, is_blank: bool) -> None:
        """Take the hologram off the SLM, or put it back. Frames without it have no estimate."""
        if is_blank and self._slot.recorder is not None:
            raise InputError("The SLM cannot be blanked while recording. Stop the recording first.")
        self._wants_blank = is_blank

    def set_shutter(self, is_open: bool) -> None:
        self._wants_open = is_open

    def start_recording(
        self,
        path: str | Path,
        *,
        whole_frames: bool = False,
        overwrite: bool = False,
        frames: int | None = None,
    ) -> None:
        """With `frames`, the recording ends by itself after that many."""
        _check_frames(frames, 1)
        if self._wants_blank or self.is_blank:
            raise InputError("The SLM is blank. Show the hologram before recording.")
        self.stop_recording()
        setup, summed = self._recorded_setup, self._summed
        recorder = Recorder(path, setup, whole_frames=whole_frames, overwrite=overwrite, summed=summed)
        self._slot.insert(recorder, frames)

    def stop_recording(self) -> None:
        if (recorder := self._slot.remove()) is not None:
            if self._estimating_thread not in (None, threading.current_thread()):
                recorder.await_estimates(_LAST_ESTIMATES_S)
            recorder.close()

    def stop(self) -> None:
        """End `readings` after the frame in hand."""
        self._is_stopped = True

    def readings(
        self, frames: int | None = None, show: Display | None = None
    ) -> Generator[Reading, None, None]:
        """A reading for each frame or sum, in order, until `frames` have been taken or `stop` is called.

        `show` gets them too, unless they fall behind the camera: then it gets the newest frame's instead.
        """
        _check_frames(frames, self._summed)
        displays = [show] if show else []
        if publish := self._publish:
            displays.insert(0, lambda reading: publish(reading.estimate))
        estimation = self._estimation = Estimation(self.setup, self._summed, displays)
        with ExitStack() as cleanup:
            cleanup.callback(self._finish)
            cleanup.enter_context(prompt_process())
            self._estimating_thread, meter, power = threading.current_thread(), self._bench.power_meter, None
            if self.rig.power_meter is not None:
                power = PowerLog(self.rig.power_meter, meter.interval_s if meter else 0.1)
                cleanup.callback(power.close)
            intake = self._intake = Intake(self.setup.readout, self._slot, power, frames)
            waiting = self._frames(intake)
            cleanup.callback(waiting.close)
            for frame in waiting:
                with RIGHT_OF_WAY, copied_warnings(self.add_warning):
                    reading = estimation.estimate(frame)
                if frame.stamp.frame >= self._slot.last_frame:
                    self.stop_recording()
                if reading is None:
                    continue
                estimation.display(frame, reading, intake.backlog)
                if self._bench.readout.steer and self._wanted_centroid is None:
                    self._wanted_centroid = self._steering.wants_to_move(reading.estimate)
                yield reading
                with RIGHT_OF_WAY:
                    estimation.watch.catch_up()

    def _frames(self, intake: Intake) -> Generator[Waiting, None, None]:
        """Works the devices between frames. The frames from before a failure come before it is raised."""
        self._wanted_centroid = self._steering.centroid  # The SLM may have shown something else since.
        stream, has_warned = self._start_stream(intake), False
        try:
            while not self._is_stopped:
                if intake.is_complete or self._has_changes:
                    stream.halt()
                    if not (intake.is_complete or stream.failure()):
                        stream = self._start_stream(intake)
                failure, is_complete = stream.failure(), intake.is_complete
                if (intake.skipped or intake.dropped) and not has_warned:
                    has_warned = True
                    _warn_of_skipping(is_recorded=not intake.dropped)
                intake.let_camera_catch_up()
                if frame := intake.backlog.take(0 if failure or is_complete else POLL_S):
                    yield frame
                elif failure:
                    raise failure
                elif is_complete:
                    return
        finally:
            try:
                stream.halt(is_final=True)
            finally:
                self._work_shutter()

    def _start_stream(self, intake: Intake) -> FrameStream:
        with copied_warnings(self.add_warning):
            self._apply_changes()
            intake.begin(self.rig.clock.monotonic(), self.exposure_ms, self._steering.centroid, self.is_blank)
            return FrameStream(self.rig.camera, intake.take)

    def _finish(self) -> None:
        """A run that is ended early has frames waiting. Those recorded are estimated if that is quick."""
        self._is_stopped, self._estimating_thread = False, None
        deadline = time.perf_counter() + _LAST_ESTIMATES_S
        try:
            while frame := self._intake.backlog.take(0):
                if frame.row is not None and time.perf_counter() < deadline:
                    self._estimation.estimate(frame)
                elif frame.row is not None:
                    self._intake.skipped += 1
        finally:
            self.stop_recording()

    @property
    def _has_changes(self) -> bool:
        return (
            self._exposure_changes
            or self._wanted_centroid is not None
            or self._wants_blank != self.is_blank
            or self._wants_open is not None
        )

    def _work_shutter(self) -> None:
        if self._wants_open is not None:
            is_open, self._wants_open = self._wants_open, None
            if self.rig.shutter is not None:
                self.rig.shutter.set_open(is_open)

    def _apply_changes(self) -> None:
        """The camera is stopped meanwhile, so no frame can be exposed before the SLM has settled."""
        self._work_shutter()
        if self._exposure_changes:
            self._exposure_changes = False
            self.rig.camera.set_exposure(self._wanted_exposure_ms)
            self.exposure_ms = self.rig.camera.exposure_ms
        if self._wanted_centroid is not None or self._wants_blank != self.is_blank:
            state, (x, y) = self._state, self._wanted_centroid or self._steering.centroid
            self.is_blank, levels = self._wants_blank, self.setup.levels
            if self.is_blank:
                levels = np.zeros_like(levels)
            elif x or y:
                levels = state.system.levels(self._hologram, (-x, -y, 0))
            show_settled(self.rig, levels, state.settle_ms, state.stale_frames)
            self._steering.centroid, self._wanted_centroid = (x, y), None


def _check_frames(frames: int | None, least: int) -> None:
    if frames is not None and frames < least:
        raise InputError(f"frames must be at least {least}, not {frames}. Leave it out to run until stopped.")


def _warn_of_skipping(is_recorded: bool) -> None:
    outcome = (
        "The recording has them all, and `qsr analyze` estimates them."
        if is_recorded
        else "They count as lost. Record the run to keep them, or slow the camera."
    )
    message = f"The estimates fell far behind the camera, so frames were skipped. {outcome}"
    warnings.warn(message, QsrWarning, stacklevel=4)
