"""Puts the one source at +l or -l: really, by a stage, or seemingly, by the SLM."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.scan.plan import Separations
from qsr_calibration.steps.displaced import imitating
from qsr_calibration.steps.response.validation import as_equal_pair
from qsr_lab.arrays import Array, Vector
from qsr_lab.bench.device_settings import StageSettings
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState, calibration_bandwidth_nm
from qsr_lab.devices.acquisition import show_settled
from qsr_lab.devices.protocols import Rig
from qsr_lab.errors import InputError
from qsr_lab.instrument.run import Instrument, load_instrument


def pair_instrument(bench: Bench, rig: Rig) -> Instrument:
    """For the equal pair that two frames of the calibration's source add up to."""
    optics = replace(bench.optics, bandwidth_nm=calibration_bandwidth_nm(bench))
    pair = replace(as_equal_pair(bench), optics=optics)
    return load_instrument(pair, rig.slm.shape, rig.camera.shape, rig.camera.bit_depth)


def along(axis: str, r: float) -> Array:
    return r * np.eye(3)["xyz".index(axis)]


@dataclass(frozen=True, eq=False)
class Side:
    """One of a pair's two places, and what the SLM shows for it."""

    axis: str
    r: float
    levels: Array
    imitated: Array | None = None
    """The share of the light in each pixel that is read, if the SLM imitates the place."""
    moved: Array | None = None
    """The same had the source really moved. That moves the zero order, whose tail reaches the spots, too."""


def sides_of(instrument: Instrument, axis: str, l: float, by_stage: bool) -> list[Side]:
    """At +l and at -l."""
    if by_stage or not l:
        return [Side(axis, r, instrument.levels) for r in (l, -l)]
    system, windows = instrument.state.system, instrument.layout.window_pixels
    places = [along(axis, r) for r in (l, -l)]
    patterns = [imitating(instrument, place) for place in places]
    moved = system.photons(instrument.levels, windows, places)
    return [
        Side(axis, r, levels, system.photons(levels, windows)[0], light)
        for r, levels, light in zip((l, -l), patterns, moved, strict=True)
    ]


class Mover:
    """After an error or Ctrl-C nothing moves, so a scan that resumes is given the old `homes_mm`."""

    def __init__(
        self,
        bench: Bench,
        rig: Rig,
        separations: Separations,
        by_stage: bool,
        homes_mm: dict[str, float] | None = None,
    ) -> None:
        axes, reach = {axis for axis, _ in separations if by_stage}, max(l for _, l in separations)
        self.homes_mm = homes_mm or {axis: rig.stages[axis].position_mm() for axis in axes}
        self._mm_per_unit = {
            axis: _mm_per_unit(bench.stage.by_axis()[axis], bench.optics.unit_nm, axis, home, reach)
            for axis, home in self.homes_mm.items()
        }
        self._rig, self._places = rig, dict[str, float]()
        self._shown: Array | None = None

    def go_to(self, side: Side, state: BenchState) -> None:
        """Returns once any new exposure sees only this side."""
        if side.levels is not self._shown:
            show_settled(self._rig, side.levels, state.settle_ms, state.stale_frames)
            self._shown = side.levels
        for axis, home in self.homes_mm.items():
            if (r := side.r * (axis == side.axis)) != self._places.get(axis):
                self._rig.stages[axis].move_to(home + r * self._mm_per_unit[axis])
                self._places[axis] = r
                self._rig.camera.snap()  # This frame may have begun on the way.

    def go_home(self, instrument: Instrument) -> None:
        self.go_to(Side("x", 0.0, instrument.levels), instrument.state)


def _mm_per_unit(
    stage: StageSettings, unit_nm: Vector | None, axis: str, home_mm: float, reach: float
) -> float:
    mm_per_unit = stage.mm_per_unit or (unit_nm["xyz".index(axis)] / 1e6 if unit_nm else math.nan)
    if math.isnan(mm_per_unit):
        raise InputError(f"State mm_per_unit in [stage.{axis}], or numerical_aperture in [optics].")
    low, high = home_mm - reach * abs(mm_per_unit), home_mm + reach * abs(mm_per_unit)
    if low < stage.limits_mm[0] or high > stage.limits_mm[1]:
        raise InputError(
            f"The scan would take stage {axis} from {low:.4g} to {high:.4g} mm, beyond its limits_mm. "
            "Scan less far."
        )
    return mm_per_unit
