"""Runs calibration steps in order, saving after each."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime

from qsr_calibration.probe import Probe
from qsr_calibration.report import report_path, write_report
from qsr_calibration.steadiness import is_about_steadiness
from qsr_calibration.steps.camera.step import calibrate_camera
from qsr_calibration.steps.geometry import calibrate_geometry
from qsr_calibration.steps.response import calibrate_response
from qsr_calibration.steps.slm.step import calibrate_slm
from qsr_calibration.steps.trim import trim_calibration
from qsr_calibration.steps.wavefront import calibrate_wavefront
from qsr_calibration.time_left import TimeLeft
from qsr_calibration.two_pass.procedures import two_pass_procedures
from qsr_lab.arrays import Progress, no_progress
from qsr_lab.bench.calibration import (
    STEPS,
    Calibration,
    StepResult,
    camera_changes,
    stale_steps,
    step_settings,
    with_step,
)
from qsr_lab.bench.calibration_file import (
    DamagedCalibration,
    calibration_path,
    keep_previous,
    stored_calibration,
    write_calibration,
)
from qsr_lab.bench.measured import measured_state
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import nominal_state, warn_beyond_paraxial
from qsr_lab.devices.camera_settings import camera_settings
from qsr_lab.devices.protocols import Rig
from qsr_lab.errors import CalibrationError, DeviceError, InputError
from qsr_lab.instrument.plan import plan_hologram

_PROCEDURES: dict[str, Callable[[Probe], StepResult]] = {
    "camera": calibrate_camera,
    "slm": calibrate_slm,
    "geometry": calibrate_geometry,
    "wavefront": calibrate_wavefront,
    "response": calibrate_response,
}


def calibrate_rig(
    bench: Bench,
    rig: Rig,
    steps: Sequence[str] | None = None,
    *,
    resume: bool = False,
    quick: bool = False,
    tune: Callable[[Probe], None] | None = None,
    ask: Callable[[str], None] | None = None,
    progress: Progress = no_progress,
    on_step: Callable[[str, StepResult], None] | None = None,
) -> Calibration:
    """`qsr_lab.calibrate` on devices that are already open. `tune` runs just before the response step.

    However it ends, the file holds the steps that were finished, and the camera has its exposure back.
    """
    if bench.slm.modulation == "plate":
        raise InputError(
            "Calibration needs an SLM that sets phase. For a plate, set assume_nominal = true instead."
        )
    if quick and (steps is not None or resume or tune):
        raise InputError("A quick trim cannot be combined with steps, resume or design. Use one of them.")
    if quick and bench.optics.second_pass:
        raise InputError(
            "A quick trim serves one reflection only. Run `qsr calibrate --step wavefront --design X Y Z`."
        )
    calibration_path(bench)  # A bench without a file has nowhere to keep the result.
    shapes = (rig.slm.shape, rig.camera.shape)
    nominal = nominal_state(bench, *shapes, rig.camera.bit_depth, calibrating=True)
    warn_beyond_paraxial(bench)
    probe = Probe(bench, rig, nominal, progress, ask)
    record = _Record(probe, _starting_point(bench), on_step)
    stale = stale_steps(record.calibration, bench, *shapes)
    if changes := camera_changes(record.calibration, camera_settings(rig.camera)):
        stale = {"camera": ", ".join(changes)} | stale
    if quick:
        return _trim(probe, record, stale)
    chosen = _chosen_steps([*steps, "response"] if tune and steps else steps, resume, stale)
    if tune and "response" not in chosen:
        chosen.append("response")
    if "response" in chosen and not tune:
        plan_hologram(bench, nominal)  # A mistake in [hologram] should not wait for the last step.
    procedures = two_pass_procedures(_PROCEDURES) if bench.optics.second_pass else _PROCEDURES
    probe.progress = time_left = TimeLeft(probe, chosen)
    with record.reported():
        for step in chosen:
            earlier = {name: record.calibration[name] for name in STEPS[: STEPS.index(step)]}
            probe.state = measured_state(bench, nominal, earlier)
            with record.attempt(step):
                if tune and step == "response":
                    probe.progress = progress  # Tuning takes a time of its own.
                    tune(probe)
                    probe.progress = time_left
                result = procedures[step](probe)
            record.save({step: result})
            time_left.finish_step()
    return record.calibration


def _trim(probe: Probe, record: "_Record", stale: dict[str, str]) -> Calibration:
    if stale:
        step, reason = next(iter(stale.items()))
        raise CalibrationError(
            f"A quick trim needs a whole and current calibration, and the {step} step is not: {reason}. "
            "Run `qsr calibrate --resume` instead."
        )
    probe.state = measured_state(probe.bench, probe.state, record.calibration)
    with record.reported():
        with record.attempt("quick"):
            results = trim_calibration(probe, record.calibration)
        record.save(results)
    return record.calibration


@dataclass
class _Record:
    """The calibration as it grows, kept in step with its file."""

    probe: Probe
    calibration: Calibration
    on_step: Callable[[str, StepResult], None] | None
    failure: tuple[str, str] | None = None
    is_changed: bool = False
    warnings: tuple[str, ...] = ()

    @contextmanager
    def reported(self) -> Iterator[None]:
        path, camera = calibration_path(self.probe.bench), self.probe.rig.camera
        exposure_ms = camera.exposure_ms
        try:
            yield
        finally:
            # A camera that has failed must not hide the error that says why.
            with suppress(DeviceError):
                camera.set_exposure(exposure_ms)
            if self.calibration or self.failure:
                write_report(report_path(path), self.calibration, path.name, self.failure)

    @contextmanager
    def attempt(self, step: str) -> Iterator[None]:
        self.probe.patterns = 0
        self.probe.shorten_exposure()
        try:
            yield
        except CalibrationError as error:
            reason = " ".join([str(error), *(text for text in self.warnings if is_about_steadiness(text))])
            self.failure = (step, reason) if step in STEPS else None
            raise CalibrationError(f"The {step} step failed. {reason}") from error

    def save(self, results: dict[str, StepResult]) -> None:
        """All of them or none."""
        bench, rig, calibration = self.probe.bench, self.probe.rig, self.calibration
        for step, result in results.items():
            stamped = replace(
                result,
                values=result.values | {"patterns": self.probe.patterns},
                settings=step_settings(step, bench, rig.slm.shape, rig.camera.shape),
                finished=datetime.now().astimezone().isoformat(timespec="seconds"),
            )
            calibration = with_step(calibration, step, stamped)
        if not self.is_changed:
            keep_previous(calibration_path(bench))
        write_calibration(calibration_path(bench), calibration)
        self.calibration, self.is_changed = calibration, True
        for step, result in results.items():
            self.warnings += result.warnings
            if self.on_step:
                self.on_step(step, calibration[step])


def _starting_point(bench: Bench) -> Calibration:
    try:
        return stored_calibration(bench)
    except DamagedCalibration:
        return {}


def _chosen_steps(steps: Sequence[str] | None, resume: bool, stale: dict[str, str]) -> list[str]:
    if steps is None:
        return list(stale) if resume else list(STEPS)
    if unknown := set(steps) - set(STEPS):
        raise InputError(f"There is no calibration step {min(unknown)!r}. The steps are: {', '.join(STEPS)}.")
    chosen = [step for step in STEPS if step in steps or (resume and step in stale)]
    before_last = STEPS[: STEPS.index(chosen[-1])] if chosen else ()
    # A new geometry undoes the wavefront, on which the response builds.
    needed = [name for name in before_last if name in stale or (name == "wavefront" and "geometry" in chosen)]
    if missing := [name for name in needed if name not in chosen]:
        raise CalibrationError(
            f"The {chosen[-1]} step needs {' and '.join(missing)} first. Add it to the steps."
        )
    return chosen
