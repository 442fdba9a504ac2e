"""Takes the repeats of a scan. Other threads prepare the next point and score the last one meanwhile."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qsr_calibration.scan.moving import Mover, Side, along, pair_instrument, sides_of
from qsr_calibration.scan.plan import RepeatPlan
from qsr_calibration.scan.points import PrecisionPoint
from qsr_calibration.scan.precision import PrecisionScan
from qsr_calibration.scan.recording import ScanRecorder, ScanSetup, resumed_setup
from qsr_calibration.scan.scoring import Block, Scorer
from qsr_lab.arrays import Array, Progress
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.acquisition import STALL_S
from qsr_lab.devices.protocols import Camera, Rig
from qsr_lab.errors import DeviceError
from qsr_lab.forecast.limits import plain_camera_bound, quantum_bound
from qsr_lab.instrument.run import Instrument
from qsr_lab.readout.readout import Readout

_FILL = 0.7
"""Of full scale, that the brightest pixel may reach when the scan chooses the exposure."""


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
    instruments = [pair_instrument(bench, rig, bench.sources.axes) for bench in benches]
    setup = _setup(instruments, plan, progress)
    if target and target.resumes:
        setup = resumed_setup(target.path, setup)
    mover = Mover(benches[0], rig, plan.separations, plan.by_stage, setup.homes_mm)
    setup = setup._replace(homes_mm=mover.homes_mm)
    with ExitStack() as cleanup:
        cleanup.callback(_restore_exposure, rig.camera, rig.camera.exposure_ms)
        results, taker = cleanup.enter_context(_Results(setup, on_point)), _Taker(rig, mover, setup)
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
        for number, point in enumerate(_prepared(instruments, plan, done), done):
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


class _Point(NamedTuple):
    instrument: Instrument
    sides: list[Side]
    imitation_error: Array
    direct_crb: float


def _prepared(instruments: list[Instrument], plan: RepeatPlan, first: int) -> Iterator[_Point]:
    """Each point from the `first` on, always with the next one in the making."""

    def prepare(design: int, axis: str, l: float) -> _Point:
        instrument = instruments[design]
        sides, summing = sides_of(instrument, axis, l, plan.by_stage), instrument.grouping.summing
        errors = np.zeros((2, summing.shape[0]), np.float32)
        for error, side in zip(errors, sides, strict=True):
            if side.moved is not None and side.imitated is not None:
                error[:] = summing @ (side.moved - side.imitated)
        bound = plain_camera_bound(instrument.state.system, along(axis, l), axis)
        return _Point(instrument, sides, errors, float(bound["xyz".index(axis)]))

    wanted = [point[:3] for point in plan.points[first:]]
    futures: dict[tuple[int, str, float], Future[_Point]] = {}
    with ThreadPoolExecutor(1, "qsr-patterns") as pool:
        for number, key in enumerate(wanted):
            coming = dict.fromkeys(wanted[number : number + len(plan.exposures_ms) + 1])
            futures = {each: futures.get(each) or pool.submit(prepare, *each) for each in coming}
            yield futures[key].result()


class _Taker:
    def __init__(self, rig: Rig, mover: Mover, setup: ScanSetup) -> None:
        self._camera, self._mover, self._setup = rig.camera, mover, setup
        self._asked_ms = 0.0
        self.exposures_ms: dict[int, float] = {}
        """Of one frame, by design, where the scan has chosen it."""

    def blocks(self, number: int, point: _Point) -> Iterator[Block]:
        plan, state = self._setup.plan, point.instrument.state
        design, _, _, exposure_ms = plan.points[number]
        readout = self._setup.scorers[design].readout
        if plan.avoids_saturation and design not in self.exposures_ms:
            self._mover.go_home(point.instrument)
            self.exposures_ms[design] = self._unsaturated_ms(readout, point.instrument, exposure_ms / 2)
        self._expose(self.exposures_ms[design] if plan.avoids_saturation else exposure_ms / 2)
        for turn, first in enumerate(range(0, plan.repeats, plan.block_repeats)):
            count, frames = min(plan.block_repeats, plan.repeats - first), {}
            # The order + - - + cancels a steady drift, and halves the changes.
            for side in (1, 0) if turn % 2 else (0, 1):
                self._mover.go_to(point.sides[side], state)
                frames[side] = _stream(self._camera, readout, count)
            now, pixels = (
                datetime.now(UTC).isoformat(timespec="milliseconds"),
                np.array([frames[0], frames[1]]),
            )
            yield Block(
                number, now, self._camera.exposure_ms, pixels, point.imitation_error, point.direct_crb
            )

    def _expose(self, exposure_ms: float) -> None:
        if exposure_ms != self._asked_ms:
            self._asked_ms = exposure_ms
            self._camera.set_exposure(exposure_ms)
            self._camera.snap()  # Some cameras give one more frame at the old exposure.

    def _unsaturated_ms(self, readout: Readout, instrument: Instrument, longest_ms: float) -> float:
        """For the whole scan, in which a moved source may be brighter than the centred one."""
        places = [along(axis, side * l) for axis, l in self._setup.plan.separations for side in (1, -1)]
        peaks = instrument.response.source([np.zeros(3), *places]).max(axis=1)
        sensor, wanted = instrument.state.sensor, _FILL * peaks[0] / peaks.max()
        offset, is_good = np.median(sensor.offset_adu), ~sensor.is_bad(readout.pixels)
        self._expose(longest_ms)
        for _ in range(12):
            peak, before_ms = readout.gather(self._camera.snap())[is_good].max(), self._camera.exposure_ms
            if (fill := float(peak - offset) / (sensor.saturation_adu - offset)) < 1.15 * wanted:
                break
            shorter_ms = before_ms * (wanted / fill if fill < 1 else 0.1)
            self._expose(float(f"{shorter_ms:.2g}"))
            if self._camera.exposure_ms == before_ms:
                break
        return self._asked_ms


def _stream(camera: Camera, readout: Readout, count: int) -> list[Array]:
    """Streaming is far quicker than single snaps on most cameras."""
    frames, patience_s = list[Array](), STALL_S + 3 * camera.exposure_ms / 1e3
    camera.start()
    try:
        last_s = time.perf_counter()
        while len(frames) < count:
            if (frame := camera.read(0.1)) is not None:
                frames.append(readout.gather(frame.pixels))
                last_s = time.perf_counter()
            elif time.perf_counter() - last_s > patience_s:
                raise DeviceError(
                    f"The camera has sent no frame for {patience_s:.3g} s. "
                    "Check its cable, power and trigger mode, then run `qsr check`."
                )
    finally:
        camera.stop()
    return frames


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
