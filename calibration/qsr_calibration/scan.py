"""Measured against set separation. Frames of one source at +l and at -l add up to a pair's."""

import math
from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Progress, Vector
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.acquisition import show_settled
from qsr_lab.devices.protocols import Rig
from qsr_lab.errors import InputError
from qsr_lab.estimation.result import Estimate
from qsr_lab.instrument.response import LIMITS
from qsr_lab.instrument.run import load_instrument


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
    if bench.slm.modulation == "plate" and not by_stage:
        raise InputError("A plate cannot move the source. Scan with a stage.")
    limit = min(LIMITS["xyz".index(axis)] for axis in axes)
    if not (0 < to <= limit and 2 <= points <= 1000):
        raise InputError(f"A scan needs 2 to 1000 points, and must end above 0 and at most at {limit}.")
    return [(axis, float(l)) for axis in dict.fromkeys(axes) for l in np.linspace(0, to, points)]


def scan_rig(
    bench: Bench, rig: Rig, plan: list[tuple[str, float]], frames: int, by_stage: bool, progress: Progress
) -> list[ScanPoint]:
    if frames < 1:
        raise InputError("A scan needs at least 1 frame at each place.")
    instrument = load_instrument(bench, rig.slm.shape, rig.camera.shape, rig.camera.bit_depth)
    readout, state = instrument.run_setup().readout, instrument.state
    homes = {axis: rig.stages[axis].position_mm() for axis, _ in plan} if by_stage else {}
    travel = {axis: _mm_per_unit(bench, axis, home, max(l for _, l in plan)) for axis, home in homes.items()}
    show_settled(rig, instrument.levels, state.settle_ms, state.stale_frames)

    def displace(axis: str, r: float) -> None:
        if by_stage:
            rig.stages[axis].move_to(homes[axis] + r * travel[axis])
            rig.camera.snap()  # This frame may have begun on the way.
        else:
            levels = state.system.levels(instrument.hologram, r * np.eye(3)["xyz".index(axis)])
            show_settled(rig, levels, state.settle_ms, state.stale_frames)

    scanned = []
    for number, (axis, l) in enumerate(plan):
        progress("Scanning", number / len(plan))
        values = []
        for r in (-l, l):
            displace(axis, r)
            values += [readout.values(rig.camera.snap(), rig.camera.exposure_ms) for _ in range(frames)]
        scanned.append(
            ScanPoint(axis, l, readout.estimate_values(np.sum(values, axis=0), number, frames=2 * frames))
        )
        if number + 1 == len(plan) or plan[number + 1][0] != axis:
            displace(axis, 0.0)
    return scanned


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
