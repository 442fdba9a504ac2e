"""Takes one point's frames, in blocks that alternate between its two sides."""

import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from qsr_calibration.scan.moving import Mover, Side, along, sides_of
from qsr_calibration.scan.plan import RepeatPlan
from qsr_calibration.scan.recording import ScanSetup
from qsr_calibration.scan.scoring import Block
from qsr_lab.arrays import Array
from qsr_lab.devices.acquisition import STALL_S
from qsr_lab.devices.protocols import Camera, Rig
from qsr_lab.errors import DeviceError
from qsr_lab.forecast.limits import plain_camera_bound
from qsr_lab.instrument.run import Instrument
from qsr_lab.readout.readout import Readout

_FILL = 0.7
"""Of full scale, that the brightest pixel may reach when the scan chooses the exposure."""


class Point(NamedTuple):
    """What is worked out before a point's frames are taken."""

    instrument: Instrument
    sides: list[Side]
    imitation_error: Array
    direct_crb: float


def prepared_points(instruments: list[Instrument], plan: RepeatPlan, first: int) -> Iterator[Point]:
    """Each point from the `first` on, always with the next one in the making."""

    def prepare(design: int, axis: str, l: float) -> Point:
        instrument = instruments[design]
        sides, summing = sides_of(instrument, axis, l, plan.by_stage), instrument.grouping.summing
        errors = np.zeros((2, summing.shape[0]), np.float32)
        for error, side in zip(errors, sides, strict=True):
            if side.moved is not None and side.imitated is not None:
                error[:] = summing @ (side.moved - side.imitated)
        bound = plain_camera_bound(instrument.state.system, along(axis, l), axis)
        return Point(instrument, sides, errors, float(bound["xyz".index(axis)]))

    wanted = [point[:3] for point in plan.points[first:]]
    futures: dict[tuple[int, str, float], Future[Point]] = {}
    with ThreadPoolExecutor(1, "qsr-patterns") as pool:
        for number, key in enumerate(wanted):
            coming = dict.fromkeys(wanted[number : number + len(plan.exposures_ms) + 1])
            futures = {each: futures.get(each) or pool.submit(prepare, *each) for each in coming}
            yield futures[key].result()


class Taker:
    def __init__(self, rig: Rig, mover: Mover, setup: ScanSetup) -> None:
        self._camera, self._mover, self._setup = rig.camera, mover, setup
        self._asked_ms = 0.0
        self.exposures_ms: dict[int, float] = {}
        """Of one frame, by design, where the scan has chosen it."""

    def blocks(self, number: int, point: Point) -> Iterator[Block]:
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
