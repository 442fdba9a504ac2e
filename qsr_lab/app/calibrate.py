"""Calibration, for scripts and notebooks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from qsr_calibration.procedure import add_responses, calibrate_rig
from qsr_lab.app.rig import open_rig
from qsr_lab.app.tuning import tuner
from qsr_lab.arrays import Progress, Vector
from qsr_lab.bench.archive import DamagedCalibration
from qsr_lab.bench.calibration import Calibration, StepResult
from qsr_lab.bench.calibration_file import (
    calibration_path,
    stored_archive,
    unfinished_archive,
    with_design,
)
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.bench.settings import Bench
from qsr_lab.designs import design_of
from qsr_lab.devices.protocols import Rig
from qsr_lab.display.progress import notebook_progress
from qsr_lab.errors import InputError
from qsr_simulators import SimulatedBench


def calibrate(
    bench: BenchLike,
    steps: Sequence[str] | None = None,
    *,
    resume: bool = False,
    quick: bool = False,
    design: Vector | None = None,
    photons: float | None = None,
    ask: Callable[[str], None] | None = None,
    progress: Progress = notebook_progress,
    on_step: Callable[[str, StepResult], None] | None = None,
    designs: Sequence[str] = (),
) -> Calibration:
    """Calibrate on one source, and save the result and a report beside the bench file.

    A whole calibration that is there stays in force until the new one is whole.

    Args:
        bench: A bench file's path, or a `Bench` loaded from one.
        steps: Only these, of "camera", "slm", "geometry", "wavefront" and "response".
        resume: Only the steps that are missing or out of date, or that an interrupted run had left.
        quick: Only trim the pointing, focus, pupil and low-order aberration of a whole calibration.
        design: An l (x, y, z), in λ/NA and nλ/NA². The mask or sorter is tuned for it on the bench as
            measured, and written to the file that `hologram.mask` names.
        photons: With `design`: how many reach the SLM in one frame.
        ask: Called with a request to the user, who must block the beam where there is no shutter. It
            returns when that is done; `input` will do.
        progress: Called with the task, which includes the time left, and its finished fraction. To
            cancel, raise from it: the steps finished so far are kept.
        on_step: Called with each step's name and result, once it is saved.
        designs: Further designs, like "direct", whose responses the calibration is to hold. Without
            `steps` or `quick`, only what is missing or out of date is measured.

    Returns:
        Each step's result by name, those of earlier runs included.

    Raises:
        CalibrationError: A step failed. The message gives the cause and the remedy.
    """
    bench = as_bench(bench)
    steps = [steps] if isinstance(steps, str) else steps
    others = [with_design(bench, name) for name in ([designs] if isinstance(designs, str) else designs)]
    if design is None and photons is not None:
        raise InputError("The photon number serves only to tune a design. Add --design X Y Z, or drop it.")
    resume = resume or (bool(others) and steps is None and not quick)
    if resume and design is None and (request := _interrupted_tuning(bench)):
        design, photons = request["l"], request["photons"]
    tune = None if design is None else tuner(bench, design, photons)
    with rig_with_one_source(bench) as rig:
        calibration = calibrate_rig(
            bench,
            rig,
            steps,
            resume=resume,
            quick=quick,
            tune=tune,
            ask=ask,
            progress=progress,
            on_step=on_step,
        )
        if "response" in calibration:
            add_responses(others, rig, progress=progress, on_step=on_step)
    return calibration


def _interrupted_tuning(bench: Bench) -> dict[str, Any] | None:
    """What an unfinished calibration was to tune for, if the bench's design still has masks."""
    if design_of(bench).tuning is None:
        return None
    path = calibration_path(bench)
    with suppress(DamagedCalibration):
        return (unfinished_archive(path) or stored_archive(path)).tuning
    return None


@contextmanager
def rig_with_one_source(bench: Bench, stages: bool = False) -> Iterator[Rig]:
    """On a real bench the user turns the second source off; on the simulator this does."""
    simulated = SimulatedBench(bench) if bench.is_simulated else None
    if simulated:
        simulated.use_one_source()
    with open_rig(bench, stages=stages, simulated=simulated) as rig:
        yield rig
