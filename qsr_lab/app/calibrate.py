"""Calibration, for scripts and notebooks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from qsr_calibration.procedure import calibrate_rig
from qsr_calibration.scan import ScanPoint, plan_scan, scan_rig
from qsr_lab.app.rig import open_rig
from qsr_lab.arrays import Progress, no_progress
from qsr_lab.bench.calibration import Calibration, StepResult
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.protocols import Rig
from qsr_simulators import SimulatedBench


def calibrate(
    bench: BenchLike,
    steps: Sequence[str] | None = None,
    *,
    resume: bool = False,
    ask: Callable[[str], None] | None = None,
    progress: Progress = no_progress,
    on_step: Callable[[str, StepResult], None] | None = None,
) -> Calibration:
    """Calibrate on one source, and save the result and a report beside the bench file.

    Returns each step's result by name. `ask` has the user block the beam where there is no shutter;
    `input` will do.
    """
    bench = as_bench(bench)
    steps = [steps] if isinstance(steps, str) else steps
    with rig_with_one_source(bench) as rig:
        return calibrate_rig(bench, rig, steps, resume=resume, ask=ask, progress=progress, on_step=on_step)


def scan(
    bench: BenchLike,
    axes: str | None = None,
    *,
    to: float = 0.2,
    points: int = 9,
    frames: int = 10,
    stage: bool = False,
    progress: Progress = no_progress,
) -> list[ScanPoint]:
    """Measured against set l along each of `axes`, with one source, moved by the SLM or by the stages."""
    bench = as_bench(bench)
    plan = plan_scan(bench, axes, to, points, stage)
    with rig_with_one_source(bench, stages=stage) as rig:
        return scan_rig(bench, rig, plan, frames, stage, progress)


@contextmanager
def rig_with_one_source(bench: Bench, stages: bool = False) -> Iterator[Rig]:
    """On a real bench the user turns the second source off; on the simulator this does."""
    simulated = SimulatedBench(bench) if bench.is_simulated else None
    if simulated:
        simulated.use_one_source()
    with open_rig(bench, stages=stages, simulated=simulated) as rig:
        yield rig
