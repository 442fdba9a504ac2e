"""The live loop: show the hologram, stream frames, estimate each, and record on request."""

import math
import threading
import warnings
from collections import deque
from collections.abc import Generator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qsr_lab.bench.calibration import check_camera
from qsr_lab.bench.calibration_file import stored_calibration
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.acquisition import FrameStream, show_settled
from qsr_lab.devices.camera_settings import camera_settings
from qsr_lab.devices.power import PowerLog
from qsr_lab.devices.protocols import Frame, Rig
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.estimation.result import ADVICE, Estimate, advice
from qsr_lab.instrument.run import Reading, load_instrument
from qsr_lab.live.off_centre import off_centre_remark
from qsr_lab.live.steering import Steering

if TYPE_CHECKING:
    from qsr_lab.recording.recorder import Recorder


class Session:
    """One bench's readout. While `readings` runs, any other thread may call the other methods."""

    def __init__(self, bench: Bench, rig: Rig) -> None:
        self._bench, self.rig = bench, rig
        check_camera(stored_calibration(bench), camera_settings(rig.camera))
        self._instrument = load_instrument(bench, rig.slm.shape, rig.camera.shape, rig.camera.bit_depth)
        self.setup = self._instrument.run_setup()
        self.exposure_ms = self._wanted_exposure_ms = rig.camera.exposure_ms
        self.recording_path: Path | None = None
        self._recorder: Recorder | None = None
        self._recorder_lock = threading.Lock()
        self._steering = Steering()
        self._wanted_centroid: tuple[float, float] | None = (0.0, 0.0)
        self._exposure_changes = self._is_stopped = False
        self.is_blank = self._wants_blank = False
        self._wants_open: bool | None = None
        self._notes: deque[str] = deque()
        self.last_note: tuple[int, str] | None = None
        """The frame that a note was last recorded with, and its text."""
        # Compile now, or the first frames would pile up while it happens.
        self.setup.readout.estimator.prepare()
        self.setup.readout.values(
            np.zeros(rig.camera.shape, np.uint16 if rig.camera.bit_depth > 8 else np.uint8)
        )
        self._watch = self.setup.watch()

    def remedy(self, reading: Reading) -> str:
        """What to do about a recent reading's status, with the size and direction where they are known."""
        status, verdict, watched = reading.estimate.status, reading.verdict.status, self._watch.remedy
        if verdict and status in (verdict, "poor_fit") and watched.startswith(ADVICE[verdict]):
            return watched
        if status in ("poor_fit", "out_of_range"):
            return f"{off_centre_remark(self._instrument, reading.frame.pixels)} {ADVICE[status]}".strip()
        return advice(reading.estimate)

    def set_exposure(self, exposure_ms: float) -> None:
        if not 0 < exposure_ms < math.inf:
            raise InputError(f"The exposure must be above 0 ms, not {exposure_ms}.")
        self._wanted_exposure_ms, self._exposure_changes = exposure_ms, True

    def set_blank(self, is_blank: bool) -> None:
        """Take the hologram off the SLM, or put it back. Frames without it have no estimate."""
        if is_blank and self._recorder is not None:
            raise InputError("The SLM cannot be blanked while recording. Stop the recording first.")
        self._wants_blank = is_blank

    def set_shutter(self, is_open: bool) -> None:
        self._wants_open = is_open

    def add_note(self, text: str) -> None:
        """It is recorded with the next frame."""
        from qsr_lab.recording.layout import NOTE_BYTES

        if self._recorder is None:
            raise InputError("A note belongs to a recording. Start one first.")
        if (size := len(text.strip().encode(errors="replace"))) > NOTE_BYTES:
            raise InputError(f"A note holds {NOTE_BYTES} bytes, and this one has {size}. Split it in two.")
        if text.strip():
            self._notes.append(text.strip())

    def start_recording(
        self, path: str | Path, *, whole_frames: bool = False, overwrite: bool = False
    ) -> None:
        from qsr_lab.recording.recorder import Recorder

        if self._wants_blank or self.is_blank:
            raise InputError("The SLM is blank. Show the hologram before recording.")
        self.stop_recording()
        recorder = Recorder(Path(path), self.setup, whole_frames=whole_frames, overwrite=overwrite)
        with self._recorder_lock:
            self._recorder, self.recording_path = recorder, Path(path)

    def stop_recording(self) -> None:
        with self._recorder_lock:
            recorder, self._recorder, self.recording_path = self._recorder, None, None
            self._notes.clear()
        if recorder is not None:
            recorder.close()

    def stop(self) -> None:
        """End `readings` after the frame in hand."""
        self._is_stopped = True

    def readings(self, frames: int | None = None) -> Generator[Reading, None, None]:
        """One reading a frame, until `frames` of them have been given or `stop` is called."""
        if frames is not None and frames < 1:
            raise InputError(f"frames must be at least 1, not {frames}. Leave it out to run until stopped.")
        readout, meter = self.setup.readout, self._bench.power_meter
        watch = self._watch = self.setup.watch()
        announced = {watch.verdict.status}
        with ExitStack() as cleanup:
            cleanup.callback(self.stop_recording)
            power = None
            if self.rig.power_meter is not None:
                power = PowerLog(self.rig.power_meter, meter.interval_s if meter else 0.1)
                cleanup.callback(power.close)
            stream = self._frames()
            cleanup.callback(stream.close)
            for taken, frame in enumerate(stream):
                values, steering = readout.values(frame.pixels, self.exposure_ms), self._steering.centroid
                if self.is_blank:
                    estimate = _without_numbers(readout.estimate_values(values, frame.number))
                else:
                    estimate = watch.estimate(values, frame.number, steering=steering)
                estimate = estimate._replace(
                    timestamp_s=frame.timestamp_s,
                    lost_frames=frame.number - taken,
                    power_w=power.latest_w() if power else math.nan,
                )
                reading = Reading(
                    estimate, frame, values, self.exposure_ms, steering, "", watch.fit, watch.verdict
                )
                if watch.verdict.status not in announced:
                    announced.add(watch.verdict.status)
                    warnings.warn(f"From frame {frame.number}: {watch.remedy}", QsrWarning, stacklevel=2)
                with self._recorder_lock:
                    if self._recorder is not None:
                        if self._notes:
                            reading = reading._replace(note=self._notes.popleft())
                            self.last_note = frame.number, reading.note
                        self._recorder.add(reading)
                if self._bench.readout.steer and self._wanted_centroid is None:
                    self._wanted_centroid = self._steering.wants_to_move(estimate)
                yield reading
                if taken + 1 == frames:
                    return

    def _frames(self) -> Generator[Frame, None, None]:
        """Numbers and times run on across the pauses in which the SLM or the exposure changes."""
        number, time_s, started = 0, 0.0, None
        self._wanted_centroid = self._steering.centroid  # The SLM may have shown something else since.
        try:
            while not self._is_stopped:
                self._apply_changes()
                now = self.rig.clock.monotonic()
                started = now if started is None else started
                first_number = number
                first_time_s = max(time_s, now - started) if number else 0.0
                stream = FrameStream(self.rig.camera)
                try:
                    while not (self._is_stopped or stream.is_spent):
                        if self._has_changes:
                            stream.halt()
                        if (frame := stream.next()) is not None:
                            number, time_s = first_number + frame.number + 1, first_time_s + frame.timestamp_s
                            yield Frame(frame.pixels, number - 1, time_s)
                finally:
                    stream.halt()
        finally:
            self._is_stopped = False
            self._work_shutter()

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
            state, (x, y) = self._instrument.state, self._wanted_centroid or self._steering.centroid
            self.is_blank, levels = self._wants_blank, self.setup.levels
            if self.is_blank:
                levels = np.zeros_like(levels)
            elif x or y:
                levels = state.system.levels(self._instrument.hologram, (-x, -y, 0))
            show_settled(self.rig, levels, state.settle_ms, state.stale_frames)
            self._steering.centroid, self._wanted_centroid = (x, y), None


def _without_numbers(estimate: Estimate) -> Estimate:
    """A plain spot could pass for a plain camera's frame, so the fit is not asked."""
    blank = {name: math.nan for name, value in estimate._asdict().items() if isinstance(value, float)}
    return estimate._replace(**blank, status="no_light", signs="")  # type: ignore[arg-type]
