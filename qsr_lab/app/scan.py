"""Scans of known separations, made from one source, for scripts and notebooks."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from qsr_calibration.procedure import add_responses
from qsr_calibration.scan.plan import RepeatPlan, separations
from qsr_calibration.scan.precision import PrecisionScan, cautions
from qsr_calibration.scan.recording import is_scan_recording, open_scan, source_of
from qsr_calibration.scan.repeats import Target, scan_repeats
from qsr_calibration.scan.running import ScanPoint, scan_rig
from qsr_lab.app.calibrate import rig_with_one_source
from qsr_lab.app.planning import DEFAULT_PHOTONS, design_mask, photons_per_ms, showing
from qsr_lab.arrays import Progress
from qsr_lab.bench.calibration import check_camera
from qsr_lab.bench.calibration_file import stored_calibration
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.bench.settings import Bench
from qsr_lab.designs import design_of
from qsr_lab.devices.camera_settings import camera_settings
from qsr_lab.devices.protocols import Rig
from qsr_lab.display.progress import notebook_progress
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.forecast.methods import MOST_TUNED_PHOTONS
from qsr_lab.recording.target import check_record_path

_TUNED_SHARE = 0.25
"""Of a scan's largest l, at which a design that has no mask yet is tuned."""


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
        axes: Any of "x", "y" and "z", like "xz". By default the bench's, or with `stage` those that have one.
        to: The largest l, in λ/NA and nλ/NA². Each axis is scanned from 0.
        points: How many values of l on each axis.
        frames: How many at each of +l and -l.
        stage: Whether the stages really move the source. Otherwise the SLM imitates that.
        progress: Called with the task and its finished fraction.

    Returns:
        For each point its axis, the l that was set, and the estimate from the sum of its frames.
    """
    bench = as_bench(bench)
    wanted = separations(bench.stage, axes, bench.sources.axes, to, points, stage)
    with rig_with_one_source(bench, stages=stage) as rig:
        return scan_rig(bench, rig, wanted, frames, stage, progress)


def precision_scan(
    bench: BenchLike,
    repeats: int,
    *,
    designs: Sequence[str] | None = None,
    exposures_ms: Sequence[float] | None = None,
    axes: str | None = None,
    to: float = 0.2,
    points: int = 9,
    stage: bool = False,
    record: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress = notebook_progress,
    on_point: Callable[[PrecisionScan], None] | None = None,
) -> PrecisionScan:
    """Measure the mean squared error of l against l, with one source, as `qsr scan --repeats` does.

    A repeat is a frame with the source at +l and a frame with it at -l, which are added and estimated as a
    pair. A design that lacks its mask is tuned first, and one that lacks its calibrated response gets it.

    Args:
        bench: A bench file's path, or a `Bench` loaded from one.
        repeats: How many estimates at each point, from 2 to 10,000. The MSE is good to √(2 / repeats).
        designs: Names like "zernike" and "direct". By default the bench's own.
        exposures_ms: Of one repeat; each of its frames gets half. By default the bench's, or less for a
            design that would saturate.
        axes: Any of "x", "y" and "z", like "xz". By default the bench's, or with `stage` those that have one.
        to: The largest l, in λ/NA and nλ/NA². Each axis is scanned from 0.
        points: How many values of l on each axis.
        stage: Whether the stages really move the source. Otherwise the SLM imitates that.
        record: An HDF5 file that keeps every frame. If it holds this scan unfinished, the scan resumes.
        overwrite: Replace `record` if it exists.
        progress: Called with the task and its finished fraction.
        on_point: Called with the scan so far after each point, from another thread.

    Returns:
        The table of points, and the figure.
    """
    bench = as_bench(bench)
    request = scan_request(bench, repeats, designs, exposures_ms, axes, to, points, stage, record, overwrite)
    request.tune_missing_masks(progress)
    with rig_with_one_source(bench, stages=stage) as rig:
        return _with_warnings(request.run(rig, progress, on_point or (lambda _: None)))


def read_scan(path: str | Path, *, progress: Progress = notebook_progress) -> PrecisionScan:
    """Estimate a scan's recorded frames again, as `qsr analyze` does.

    Args:
        path: The file that `precision_scan` or `qsr scan --repeats` recorded to. It may be unfinished.
        progress: Called with the task and its finished fraction.

    Returns:
        The table of points, and the figure.
    """
    return _with_warnings(rescored(Path(path), progress))


def rescored(path: Path, progress: Progress) -> PrecisionScan:
    with open_scan(source_of(path)) as stored:
        setup, points = stored.setup, []
        planned = len(setup.plan.points)
        for blocks in stored.points:
            progress("Analysing", blocks[0].point / planned)
            if stored.is_finished or setup.is_whole(blocks):
                points.append(setup.score(blocks))
    return PrecisionScan(tuple(points), setup.provenance, planned)


@dataclass(frozen=True)
class ScanRequest:
    """A scan with repeats that has been checked, and needs only open devices."""

    benches: list[Bench]
    """One for each design."""
    plan: RepeatPlan
    target: Target | None

    def tune_missing_masks(self, progress: Progress) -> None:
        reach = _TUNED_SHARE * self.plan.largest_l
        for bench in self.benches:
            if design_of(bench).tuning and (mask := bench.hologram.mask) and not mask.exists():
                x, y, z = (reach * (axis in bench.sources.axes) for axis in "xyz")
                photons = photons_per_ms(bench) * min(self.plan.exposures_ms)
                photons = min(photons, MOST_TUNED_PHOTONS) if photons >= 1 else DEFAULT_PHOTONS
                design_mask(bench, (x, y, z), mask, photons=photons, progress=progress)
                message = f"There was no {mask.name}, so one was tuned for l = {[x, y, z]} and saved."
                warnings.warn(message, QsrWarning, stacklevel=3)

    def run(self, rig: Rig, progress: Progress, on_point: Callable[[PrecisionScan], None]) -> PrecisionScan:
        """With one source on."""
        if calibration := stored_calibration(self.benches[0]):
            check_camera(calibration, camera_settings(rig.camera))
            add_responses(self.benches, rig, progress=progress)
        return scan_repeats(self.benches, rig, self.plan, self.target, progress, on_point)


def scan_request(
    bench: Bench,
    repeats: int,
    designs: Sequence[str] | None,
    exposures_ms: Sequence[float] | None,
    axes: str | None,
    to: float,
    points: int,
    stage: bool,
    record: str | Path | None,
    overwrite: bool,
) -> ScanRequest:
    names = [designs] if isinstance(designs, str) else designs
    plan = RepeatPlan(
        designs=tuple(dict.fromkeys([bench.hologram.design] if names is None else names)),
        separations=separations(bench.stage, axes, bench.sources.axes, to, points, stage),
        exposures_ms=(bench.camera.exposure_ms,) if exposures_ms is None else _distinct(exposures_ms),
        repeats=repeats,
        by_stage=stage,
        avoids_saturation=exposures_ms is None,
    )
    if max(plan.exposures_ms) / 2 > (longest := bench.camera.max_exposure_ms or float("inf")):
        raise InputError(f"Half of an exposure is above max_exposure_ms = {longest:g}. Give shorter ones.")
    target = None if record is None else _target(Path(record), plan, overwrite)
    return ScanRequest([showing(bench, name) for name in plan.designs], plan, target)


def _distinct(exposures_ms: Sequence[float]) -> tuple[float, ...]:
    try:
        return tuple(dict.fromkeys(map(float, exposures_ms)))
    except (TypeError, ValueError):
        raise InputError("Give exposures_ms as a list of numbers, like [1, 10].") from None


def _target(path: Path, plan: RepeatPlan, overwrite: bool) -> Target:
    resumes = False
    if not overwrite and is_scan_recording(source_of(path)):
        with open_scan(source_of(path)) as stored:
            resumes = not stored.is_finished
            if resumes and stored.setup.plan != plan:
                raise InputError(
                    f"{path} holds an unfinished scan with other settings. Repeat its command to resume it, "
                    "choose another name, or give --overwrite to replace it."
                )
    check_record_path(path, overwrite or resumes)
    return Target(path, resumes, overwrite)


def _with_warnings(found: PrecisionScan) -> PrecisionScan:
    for caution in cautions(found):
        warnings.warn(caution, QsrWarning, stacklevel=3)
    return found
