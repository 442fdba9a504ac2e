"""Measured against set separation. Frames of one source at +l and at -l add up to a pair's."""

from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.scan.moving import Mover, Side, along, pair_instrument, sides_of
from qsr_calibration.scan.plan import Separations
from qsr_calibration.scan.sides import SideAdder
from qsr_lab.arrays import Array, Progress
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.protocols import Rig
from qsr_lab.errors import InputError
from qsr_lab.estimation.result import Estimate
from qsr_lab.extraction.sensor import at_pixels
from qsr_lab.instrument.run import Instrument


@dataclass(frozen=True)
class ScanPoint:
    axis: str
    set_l: float
    estimate: Estimate


def scan_rig(
    bench: Bench, rig: Rig, separations: Separations, frames: int, by_stage: bool, progress: Progress
) -> list[ScanPoint]:
    if frames < 1:
        raise InputError("A scan needs at least 1 frame at each place.")
    instrument = pair_instrument(bench, rig)
    adder, mover = SideAdder(instrument, by_stage), Mover(bench, rig, separations, by_stage)

    def take(side: Side) -> tuple[Array, Array]:
        mover.go_to(side, instrument.state)
        raw = np.array([adder.readout.gather(rig.camera.snap()) for _ in range(frames)], dtype=float)
        return along(side.axis, side.r), _as_if_moved(raw, instrument, side)

    scanned = []
    for number, (axis, l) in enumerate(separations):
        progress("Scanning", number / len(separations))
        sides = [take(side) for side in _as_bright(sides_of(instrument, axis, l, by_stage))]
        scanned.append(ScanPoint(axis, l, adder.as_pair(sides, rig.camera.exposure_ms, number)))
    mover.go_home(instrument)
    return scanned


def _as_bright(sides: list[Side]) -> list[Side]:
    """With as much light as their imitations. More or less, on the axis, would change the width of a source
    that is off the axis."""
    lights = [(side.moved, side.imitated) for side in sides]
    totals = [
        (moved.sum(), shown.sum()) for moved, shown in lights if moved is not None and shown is not None
    ]
    if not totals:
        return sides
    moved_total, shown_total = np.sum(totals, axis=0)
    return [replace(side, moved=side.moved * (shown_total / moved_total)) for side in sides]


def _as_if_moved(raw: Array, instrument: Instrument, side: Side) -> Array:
    if side.imitated is None or side.moved is None:
        return raw
    sensor, layout = instrument.state.sensor, instrument.layout
    is_clipped = raw >= sensor.saturation_adu
    is_good = ~is_clipped.any(axis=0) & ~sensor.is_bad(layout.pixels)
    signal = raw.mean(axis=0) - at_pixels(sensor.offset_adu, layout.pixels)
    signal -= np.median(signal[layout.dark_index])
    adu_per_share = signal[is_good].sum() / side.imitated[is_good].sum() if is_good.any() else 0.0
    return np.where(is_clipped, np.inf, raw + adu_per_share * (side.moved - side.imitated))
