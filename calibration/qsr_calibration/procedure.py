"""Chooses the calibration steps and runs them in order, saving after each."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from qsr_calibration.latency import latency_warning
from qsr_calibration.probe import Probe
from qsr_calibration.record import Record
from qsr_calibration.report import write_report
from qsr_calibration.steadiness import is_about_steadiness
from qsr_calibration.steps.methods import method_for
from qsr_calibration.time_left import TimeLeft
from qsr_lab.arrays import Progress, Vector, no_progress
from qsr_lab.bench.archive import Archive, DamagedCalibration
from qsr_lab.bench.calibration import (
    STEPS,
    Calibration,
    StepResult,
    builds_on,
    camera_changes,
    response_settings,
    stale_steps,
    step_settings,
)
from qsr_lab.bench.calibration_file import (
    calibration_path,
    stored_archive,
    unfinished_archive,
    unfinished_path,
)
from qsr_lab.bench.measured import measured_state
from qsr_lab.bench.schema import as_table
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import nominal_state
from qsr_lab.devices.camera_settings import camera_settings
from qsr_lab.devices.protocols import Rig
from qsr_lab.errors import CalibrationError, DeviceError, InputError, QsrError
from qsr_lab.instrument.plan import plan_hologram

OnStep = Callable[[str, StepResult], None]


@dataclass(frozen=True)
class Tuner:
    """Tunes the design's masks just before the response step."""

    l: Vector
    photons: float
    mask: Path
    """The file that the masks replace once their response is measured."""
    write: Callable[[Probe, Path], None]
    """Tunes them for the bench as the probe knows it, and writes them there."""


def calibrate_rig(
    bench: Bench,
    rig: Rig,
    steps: Sequence[str] | None = None,
    *,
    resume: bool = False,
    quick: bool = False,
    tune: Tuner | None = None,
    ask: Callable[[str], None] | None = None,
    progress: Progress = no_progress,
    on_step: OnStep | None = None,
) -> Calibration:
    """`qsr_lab.calibrate` on devices that are already open.

    However it ends, the finished steps are saved, a whole calibration that was in force has been replaced
    only by a whole one, and the camera has its exposure back.
    """
    if quick and (steps is not None or resume or tune):
        raise InputError("A quick trim cannot be combined with steps, resume or design. Use one of them.")
    if unknown := set(steps or ()) - set(STEPS):
        raise InputError(f"There is no calibration step {min(unknown)!r}. The steps are: {', '.join(STEPS)}.")
    probe, path = _probe(bench, rig, progress, ask), calibration_path(bench)
    if quick:
        return _Run(probe, Record(path, stored_archive(path), protects=True), on_step).trim()
    try:
        in_force = stored_archive(path)
    except DamagedCalibration:
        if steps is not None and "camera" not in steps:
            raise
        in_force = Archive()
    if tune and steps:
        steps = [*steps, "response"]
    start = unfinished_archive(path)
    if start is None or not (resume or _continues(steps, _stale_steps(probe, start))):
        start = in_force
    chosen = _chosen_steps(steps, resume, _stale_steps(probe, start))
    if tune:
        chosen = [step for step in chosen if step != "response"] + ["response"]
    supersedes = start is not in_force or chosen != ["response"]
    if tune or chosen == list(STEPS):
        start = replace(start, tuning={"l": list(tune.l), "photons": tune.photons} if tune else None)
    return _Run(probe, Record(path, start, in_force.is_whole, supersedes), on_step).steps(chosen, tune)


def add_responses(
    benches: Sequence[Bench], rig: Rig, *, progress: Progress = no_progress, on_step: OnStep | None = None
) -> None:
    """Measure the responses that the calibration in force lacks, for one bench `with_design` each."""
    for bench in benches:
        probe, path = _probe(bench, rig, progress, None), calibration_path(bench)
        archive = stored_archive(path)
        stale = _stale_steps(probe, archive)
        if missing := [step for step in stale if step != "response"]:
            raise CalibrationError(
                f"A design's response needs a current calibration, and the {missing[0]} step is not: "
                f"{stale[missing[0]]}. Run `qsr calibrate --resume`."
            )
        if stale:
            _Run(probe, Record(path, archive, archive.is_whole, supersedes=False), on_step).steps(
                ["response"]
            )


def _probe(bench: Bench, rig: Rig, progress: Progress, ask: Callable[[str], None] | None) -> Probe:
    if bench.slm.modulation == "plate":
        raise InputError(
            "Calibration needs an SLM that sets phase. For a plate, set assume_nominal = true instead."
        )
    nominal = nominal_state(bench, rig.slm.shape, rig.camera.shape, rig.camera.bit_depth, calibrating=True)
    return Probe(bench, rig, nominal, progress, ask)


def _stale_steps(probe: Probe, archive: Archive) -> dict[str, str]:
    calibration, rig = archive.for_design(response_settings(probe.bench)), probe.rig
    stale = stale_steps(calibration, probe.bench, rig.slm.shape, rig.camera.shape)
    if changes := camera_changes(calibration, camera_settings(rig.camera)):
        return {"camera": ", ".join(changes)} | stale
    return stale


def _continues(steps: Sequence[str] | None, left: dict[str, str]) -> bool:
    """Whether these steps take up an unfinished calibration where it stopped."""
    return next(iter(left), None) in (steps or ())


def _chosen_steps(steps: Sequence[str] | None, resume: bool, stale: dict[str, str]) -> list[str]:
    if steps is None:
        return list(stale) if resume else list(STEPS)
    chosen = [step for step in STEPS if step in steps or (resume and step in stale)]
    before_last = STEPS[: STEPS.index(chosen[-1])] if chosen else ()
    needed = [name for name in before_last if name in stale or builds_on(name).intersection(chosen)]
    if missing := [name for name in needed if name not in chosen]:
        raise CalibrationError(
            f"The {chosen[-1]} step needs {' and '.join(missing)} first. Add it to the steps."
        )
    return chosen


class _Run:
    """One sitting. The probe comes with the nominal state."""

    def __init__(self, probe: Probe, record: Record, on_step: OnStep | None) -> None:
        self._probe = probe
        self._record = record
        self._on_step = on_step
        self._bench = probe.bench
        self._nominal = probe.state
        self._method = method_for(probe.state.system)
        self._failure: tuple[str, str] | None = None
        self._warnings: tuple[str, ...] = ()
        self._has_saved = False
        self._waited_ms = 0.0

    @property
    def _calibration(self) -> Calibration:
        return self._record.archive.for_design(response_settings(self._bench))

    def steps(self, chosen: list[str], tune: Tuner | None = None) -> Calibration:
        probe, bench, record = self._probe, self._bench, self._record
        if "response" in chosen and not tune:
            plan_hologram(bench, self._nominal)  # A mistake in [hologram] should not wait for the last step.
        # With these steps taken out, an interrupted calibration shows what it has left to do.
        record.archive = record.archive.without(chosen, response_settings(bench))
        progress = probe.progress
        probe.progress = time_left = TimeLeft(probe, self._method, chosen)
        with self._reported():
            for step in chosen:
                earlier = {name: record.archive.shared[name] for name in STEPS[: STEPS.index(step)]}
                probe.state = measured_state(bench.slm, self._nominal, earlier)
                tuned_mask = tune.mask if tune and step == "response" else None
                with self._attempt(step):
                    if tune and tuned_mask:
                        probe.progress = progress  # Tuning takes a time of its own.
                        tune.write(probe, staged := unfinished_path(tuned_mask))
                        probe.bench = replace(bench, hologram=replace(bench.hologram, mask=staged))
                        probe.progress = time_left
                    result = self._method.procedures[step](probe)
                self._save({step: result}, step == chosen[-1], tuned_mask)
                time_left.finish_step()
        return self._calibration

    def trim(self) -> Calibration:
        probe = self._probe
        if stale := _stale_steps(probe, self._record.archive):
            step, reason = next(iter(stale.items()))
            raise CalibrationError(
                f"A quick trim needs a whole and current calibration, and the {step} step is not: {reason}. "
                "Run `qsr calibrate --resume` instead."
            )
        probe.state = measured_state(self._bench.slm, self._nominal, self._calibration)
        with self._reported():
            with self._attempt("quick"):
                results = self._method.trim(probe, self._calibration)
            self._save(results, is_last=True)
        return self._calibration

    @contextmanager
    def _reported(self) -> Iterator[None]:
        camera, record = self._probe.rig.camera, self._record
        exposure_ms = camera.exposure_ms
        try:
            yield
        finally:
            # A camera that has failed must not hide the error that says why.
            with suppress(DeviceError):
                camera.set_exposure(exposure_ms)
            if self._has_saved or self._failure:
                write_report(record.report_path, self._calibration, record.path.name, self._failure)

    @contextmanager
    def _attempt(self, step: str) -> Iterator[None]:
        self._probe.patterns = 0
        self._waited_ms = self._probe.guard.wait_ms
        self._probe.shorten_exposure()
        try:
            yield
        except CalibrationError as error:
            raise self._failed(step, str(error)) from error
        except QsrError:
            raise
        except (ValueError, IndexError, ArithmeticError) as error:
            # Frames that are nothing like those expected can leave a fit without any pixel or solution.
            raise self._failed(
                step,
                f"The frames could not be fitted ({error}). Check that one source stays on and that nothing "
                "moves, and run every step again.",
            ) from error

    def _failed(self, step: str, cause: str) -> CalibrationError:
        reason = " ".join([cause, *filter(is_about_steadiness, self._warnings), *self._latency_warnings()])
        self._failure = (step, reason) if step in STEPS else None
        kept = " The previous calibration stays in force." * self._record.protects
        return CalibrationError(f"The {step} step failed. {reason}{kept}")

    def _save(self, results: dict[str, StepResult], is_last: bool, tuned_mask: Path | None = None) -> None:
        """All of them or none."""
        archive = self._record.archive
        stamped = {step: self._stamped(step, result) for step, result in results.items()}
        for step, result in stamped.items():
            archive = archive.with_result(step, result)
        if (wait_ms := self._probe.guard.wait_ms) and (slm := archive.shared.get("slm")):
            # Runs must wait as long as any step has had to.
            values = slm.values | {"settle_ms": max(slm.values["settle_ms"], wait_ms)}
            archive = replace(archive, shared={**archive.shared, "slm": replace(slm, values=values)})
        self._record.save(archive, is_last, tuned_mask)
        self._has_saved = True
        for step, result in stamped.items():
            self._warnings += result.warnings
            if self._on_step:
                self._on_step(step, result)

    def _latency_warnings(self) -> list[str]:
        guard = self._probe.guard
        return [latency_warning(guard.wait_ms)] if guard.wait_ms > self._waited_ms else []

    def _stamped(self, step: str, result: StepResult) -> StepResult:
        probe, hologram = self._probe, self._bench.hologram
        values = result.values | {"patterns": probe.patterns}
        if step == "response":
            files = {"design": hologram.design, "mask": hologram.mask}
            values["files"] = as_table(files, self._record.path.parent)
        return replace(
            result,
            values=values,
            warnings=(*result.warnings, *self._latency_warnings()),
            settings=step_settings(step, probe.bench, probe.rig.slm.shape, probe.rig.camera.shape),
            finished=datetime.now().astimezone().isoformat(timespec="seconds"),
        )
