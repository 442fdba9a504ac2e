"""Runs a scan with repeats. Other threads prepare the next point and score the last one meanwhile."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from qsr_calibration.probe import Probe
from qsr_calibration.scan.counting import photon_scale
from qsr_calibration.scan.moving import Mover, pair_instrument
from qsr_calibration.scan.plan import RepeatPlan
from qsr_calibration.scan.points import PrecisionPoint
from qsr_calibration.scan.precision import PrecisionScan
from qsr_calibration.scan.recording import ScanRecorder, ScanSetup, resumed_setup
from qsr_calibration.scan.scoring import Block, Scorer
from qsr_calibration.scan.taking import Taker, prepared_points
from qsr_lab.arrays import Progress
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.protocols import Camera, Rig
from qsr_lab.errors import DeviceError
from qsr_lab.forecast.limits import quantum_bound
from qsr_lab.instrument.run import Instrument


class Target(NamedTuple):
    """The file that keeps a scan's frames."""

    path: Path
    resumes: bool
    overwrite: bool


def scan_repeats(
    benches: Sequence[Bench],
    rig: Rig,
    plan: RepeatPlan,
    target: Target | None,
    progress: Progress,
    on_point: Callable[[PrecisionScan], None],
) -> PrecisionScan:
    """`benches` has one for each design. `on_point` gets the scan so far, also just before an error."""
    instruments = [pair_instrument(bench, rig) for bench in benches]
    setup = _setup(instruments, plan, progress)
    resumes = target is not None and target.resumes
    if target and resumes:
        setup = resumed_setup(target.path, setup)
    mover = Mover(benches[0], rig, plan.separations, plan.by_stage, setup.homes_mm)
    setup = setup._replace(homes_mm=mover.homes_mm)
    with ExitStack() as cleanup:
        cleanup.callback(_restore_exposure, rig.camera, rig.camera.exposure_ms)
        if not resumes:
            setup = _with_photon_scales(setup, instruments, rig, progress)
        results, taker = cleanup.enter_context(_Results(setup, on_point)), Taker(rig, mover, setup)
        recorder, done = None, 0
        if target:
            pixel_type = rig.camera.snap().dtype
            recorder = cleanup.enter_context(ScanRecorder(target.path, setup, pixel_type, target.overwrite))
            if not target.resumes:
                recorder.begin()
            for blocks in recorder.resume() if target.resumes else ():
                progress("Reading the recording", done / len(plan.points))
                taker.exposures_ms[plan.points[done][0]] = blocks[0].exposure_ms
                results.add(blocks)
                done += 1
        for number, point in enumerate(prepared_points(instruments, plan, done), done):
            blocks = []
            for block in taker.blocks(number, point):
                blocks.append(block)
                if recorder:
                    recorder.add(block)
                share = len(blocks) * plan.block_repeats / plan.repeats
                progress("Scanning", (number + min(share, 1)) / len(plan.points))
            results.add(blocks)
        mover.go_home(instruments[-1])
    return results.scan


def _setup(instruments: list[Instrument], plan: RepeatPlan, progress: Progress) -> ScanSetup:
    scorers, bench = list[Scorer](), instruments[0].bench
    for name, instrument in zip(plan.designs, instruments, strict=True):
        progress("Preparing the readouts", len(scorers) / len(instruments))
        qcrb = quantum_bound(instrument.state.system, bench.sources.axes)
        scorers.append(Scorer(name, instrument.run_setup().readout, qcrb, plan.by_stage))
    return ScanSetup(plan, scorers, [each.levels for each in instruments], bench.is_simulated, bench.text, {})


def _with_photon_scales(
    setup: ScanSetup, instruments: list[Instrument], rig: Rig, progress: Progress
) -> ScanSetup:
    probe, scorers = Probe(instruments[0].bench, rig, instruments[0].state, progress, None), list[Scorer]()
    for scorer, instrument in zip(setup.scorers, instruments, strict=True):
        progress("Counting photons", len(scorers) / len(instruments))
        scorers.append(replace(scorer, photon_scale=photon_scale(probe, instrument, scorer.readout)))
    return setup._replace(scorers=scorers)


@dataclass
class _Results:
    """Scores one point while the next is taken."""

    setup: ScanSetup
    on_point: Callable[[PrecisionScan], None]
    points: tuple[PrecisionPoint, ...] = ()
    _latest: Future[None] | None = None

    def __enter__(self) -> "_Results":
        self._pool = ThreadPoolExecutor(1, "qsr-scoring")
        return self

    def __exit__(self, *details: object) -> None:
        with self._pool:
            self._wait()

    @property
    def scan(self) -> PrecisionScan:
        return PrecisionScan(self.points, self.setup.provenance, len(self.setup.plan.points))

    def add(self, blocks: list[Block]) -> None:
        self._wait()
        self._latest = self._pool.submit(self._score, blocks)

    def _score(self, blocks: list[Block]) -> None:
        self.points += (self.setup.score(blocks),)
        self.on_point(self.scan)

    def _wait(self) -> None:
        latest, self._latest = self._latest, None
        if latest:
            latest.result()


def _restore_exposure(camera: Camera, exposure_ms: float) -> None:
    # A camera that has failed must not hide the error that says why.
    with suppress(DeviceError):
        camera.set_exposure(exposure_ms)
