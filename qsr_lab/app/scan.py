"""Scans of known separations, for scripts and notebooks."""

from qsr_calibration.scan.running import ScanPoint, plan_scan, scan_rig
from qsr_lab.app.calibrate import rig_with_one_source
from qsr_lab.arrays import Progress
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.display.progress import notebook_progress


def scan(
    bench: BenchLike,
    axes: str | None = None,
    *,
    to: float = 0.2,
    points: int = 9,
    frames: int = 10,
    stage: bool = False,
    progress: Progress = notebook_progress,
) -> list[ScanPoint]:
    """Check a calibration: measured against set l, with one source that is moved to +l and to -l.

    Args:
        bench: A bench file's path, or a `Bench` loaded from one.
        axes: Any of "x", "y" and "z", like "xz". By default all, or with `stage` all that have one.
        to: The largest l, in λ/NA and nλ/NA². Each axis is scanned from 0.
        points: How many values of l on each axis.
        frames: How many at each of +l and -l.
        stage: Whether the stages really move the source. Otherwise the SLM imitates that.
        progress: Called with the task and its finished fraction.

    Returns:
        For each point its axis, the l that was set, and the estimate from the sum of its frames.
    """
    bench = as_bench(bench)
    plan = plan_scan(bench, axes, to, points, stage)
    with rig_with_one_source(bench, stages=stage) as rig:
        return scan_rig(bench, rig, plan, frames, stage, progress)
