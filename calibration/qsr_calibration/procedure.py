"""Runs calibration steps in order, saving after each."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime

from qsr_calibration.camera import calibrate_camera
from qsr_calibration.geometry import calibrate_geometry
from qsr_calibration.probe import Probe
from qsr_calibration.report import report_path, write_report
from qsr_calibration.response import calibrate_response
from qsr_calibration.slm import calibrate_slm
from qsr_calibration.wavefront import calibrate_wavefront
from qsr_lab.arrays import Progress, no_progress
from qsr_lab.bench.calibration import STEPS, Calibration, StepResult, stale_steps, step_settings, with_step
from qsr_lab.bench.calibration_file import (
    DamagedCalibration,
    calibration_path,
    keep_previous,
    stored_calibration,
    write_calibration,
)
from qsr_lab.bench.measured import measured_state
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import nominal_state
from qsr_lab.devices.protocols import Rig
from qsr_lab.errors import CalibrationError, InputError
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
    ask: Callable[[str], None] | None = None,
    progress: Progress = no_progress,
    on_step: Callable[[str, StepResult], None] | None = None,
) -> Calibration:
    """Runs `steps`, or all of them, or with `resume` those that are missing or out of date."""
    if bench.slm.modulation == "plate":
        raise InputError(
            "Calibration needs an SLM that sets phase. For a plate, set assume_nominal = true instead."
        )
    path, shapes = calibration_path(bench), (rig.slm.shape, rig.camera.shape)
    nominal = nominal_state(bench, *shapes, rig.camera.bit_depth, calibrating=True)
    calibration = _starting_point(bench)
    chosen = _chosen_steps(steps, resume, stale_steps(calibration, bench, *shapes))
    if "response" in chosen:
        plan_hologram(bench, nominal)  # A mistake in [hologram] should not wait for the last step.
    probe, exposure_ms = Probe(bench, rig, nominal, progress, ask), rig.camera.exposure_ms
    failure = None
    try:
        for step in chosen:
            earlier = {name: calibration[name] for name in STEPS[: STEPS.index(step)]}
            probe.state, probe.patterns = measured_state(bench, nominal, earlier), 0
            try:
                probe.shorten_exposure()
                result = _PROCEDURES[step](probe)
            except CalibrationError as error:
                failure = (step, str(error))
                raise CalibrationError(f"The {step} step failed. {error}") from error
            result = replace(
                result,
                values=result.values | {"patterns": probe.patterns},
                settings=step_settings(step, bench, *shapes),
                finished=datetime.now().astimezone().isoformat(timespec="seconds"),
            )
            if step == chosen[0]:
                keep_previous(path)
            calibration = with_step(calibration, step, result)
            write_calibration(path, calibration)
            if on_step:
                on_step(step, result)
    finally:
        if calibration or failure:
            write_report(report_path(path), calibration, path.name, failure)
    rig.camera.set_exposure(exposure_ms)
    return calibration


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
