"""Measured against set separation. Frames of one source at +l and at -l add up to a pair's."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.scan.sides import SideAdder
from qsr_calibration.steps.displaced import imitating
from qsr_calibration.steps.validation import as_equal_pair
from qsr_lab.arrays import Array, Progress, Vector
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.acquisition import show_settled
from qsr_lab.devices.protocols import Rig
from qsr_lab.errors import InputError
from qsr_lab.estimation.result import Estimate
from qsr_lab.extraction.sensor import at_pixels
from qsr_lab.instrument.run import Instrument, load_instrument
from qsr_lab.instrument.scene import LIMITS


@dataclass(frozen=True)
class ScanPoint:
    axis: str
    set_l: float
    estimate: Estimate


def plan_scan(
    bench: Bench, axes: str | None, to: float, points: int, by_stage: bool
) -> list[tuple[str, float]]:
    """The axis and the l of each point."""
    stages = bench.stage.by_axis()
    axes = axes or ("".join(stages) if by_stage else "xyz")
    if not set(axes) <= set("xyz"):
        raise InputError(f"{axes!r} does not name axes. Use x, y, z or several of them, like xz.")
    if by_stage and not (axes and set(axes) <= set(stages)):
        raise InputError(
            "An axis to be scanned has no stage. Add a section like [stage.x], or scan by the SLM."
        )
    limit = min(LIMITS["xyz".index(axis)] for axis in axes)
    if not (0 < to <= limit and 2 <= points <= 1000):
        raise InputError(f"A scan needs 2 to 1000 points, and must end above 0 and at most at {limit}.")
    return [(axis, l) for axis in dict.fromkeys(axes) for l in np.linspace(0, to, points).round(12).tolist()]


def scan_rig(
    bench: Bench, rig: Rig, plan: list[tuple[str, float]], frames: int, by_stage: bool, progress: Progress
) -> list[ScanPoint]:
    if frames < 1:
        raise InputError("A scan needs at least 1 frame at each place.")
    lit = bench.optics.calibration_bandwidth_nm
    optics = bench.optics if lit is None else replace(bench.optics, bandwidth_nm=lit)
    bench = replace(as_equal_pair(bench), optics=optics)
    instrument = load_instrument(bench, rig.slm.shape, rig.camera.shape, rig.camera.bit_depth)
    adder, state = SideAdder(instrument, by_stage), instrument.state
    farthest = max(l for _, l in plan)
    homes = {axis: rig.stages[axis].position_mm() for axis, _ in plan} if by_stage else {}
    travel = {axis: _mm_per_unit(bench, axis, home, farthest) for axis, home in homes.items()}
    show_settled(rig, instrument.levels, state.settle_ms, state.stale_frames)

    def take() -> Array:
        return np.array([adder.readout.gather(rig.camera.snap()) for _ in range(frames)], dtype=float)

    def by_the_stage(axis: str, r: float) -> Array:
        rig.stages[axis].move_to(homes[axis] + r * travel[axis])
        rig.camera.snap()  # This frame may have begun on the way.
        return take()

    def by_the_slm(axis: str, r: float) -> Array:
        place = _place(axis, r)
        show_settled(rig, levels := imitating(instrument, place), state.settle_ms, state.stale_frames)
        windows = instrument.layout.window_pixels
        moved = state.system.photons(instrument.levels, windows, [place])[0]
        return _as_if_moved(take(), instrument, state.system.photons(levels, windows)[0], moved)

    scanned = []
    for number, (axis, l) in enumerate(plan):
        progress("Scanning", number / len(plan))
        sides = [(_place(axis, r), (by_the_stage if by_stage else by_the_slm)(axis, r)) for r in (-l, l)]
        scanned.append(ScanPoint(axis, l, adder.as_pair(sides, rig.camera.exposure_ms, number)))
        if by_stage and (number + 1 == len(plan) or plan[number + 1][0] != axis):
            rig.stages[axis].move_to(homes[axis])
    show_settled(rig, instrument.levels, state.settle_ms, state.stale_frames)
    return scanned


def _place(axis: str, r: float) -> Array:
    return r * np.eye(3)["xyz".index(axis)]


def _as_if_moved(raw: Array, instrument: Instrument, imitated: Array, moved: Array) -> Array:
    """A real displacement would have moved the zero order, whose tail reaches the spots, too."""
    sensor, layout = instrument.state.sensor, instrument.layout
    is_clipped = raw >= sensor.saturation_adu
    is_good = ~is_clipped.any(axis=0) & ~sensor.is_bad(layout.pixels)
    signal = raw.mean(axis=0) - at_pixels(sensor.offset_adu, layout.pixels)
    signal -= np.median(signal[layout.dark_index])
    adu_per_share = signal[is_good].sum() / imitated[is_good].sum() if is_good.any() else 0.0
    return np.where(is_clipped, np.inf, raw + adu_per_share * (moved - imitated))


def _mm_per_unit(bench: Bench, axis: str, home_mm: float, reach: float) -> float:
    stage = bench.stage.by_axis()[axis]
    unit_nm: Vector = bench.optics.unit_nm or (math.nan,) * 3
    mm_per_unit = stage.mm_per_unit or unit_nm["xyz".index(axis)] / 1e6
    if math.isnan(mm_per_unit):
        raise InputError(f"State mm_per_unit in [stage.{axis}], or numerical_aperture in [optics].")
    low, high = home_mm - reach * abs(mm_per_unit), home_mm + reach * abs(mm_per_unit)
    if low < stage.limits_mm[0] or high > stage.limits_mm[1]:
        raise InputError(
            f"The scan would take stage {axis} from {low:.4g} to {high:.4g} mm, beyond its limits_mm. "
            "Scan less far."
        )
    return mm_per_unit
