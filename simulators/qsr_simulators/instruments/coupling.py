"""Connects the simulated instruments to a simulated bench."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from qsr_lab.bench.settings import Bench
from qsr_lab.errors import InputError
from qsr_simulators.instruments.motion import Esp301, Gcs, Motor
from qsr_simulators.instruments.pm100 import Pm100
from qsr_simulators.instruments.server import InstrumentServer

if TYPE_CHECKING:
    from qsr_simulators import SimulatedBench

_FULL_TRAVEL_S = 0.2


def serve_power_meter(simulated: SimulatedBench) -> InstrumentServer:
    """A PM100 that reads the light of `simulated`."""
    return InstrumentServer(Pm100(simulated.power_w))


def serve_stage(
    simulated: SimulatedBench, bench: Bench, axis: str, protocol: Literal["gcs", "esp301"] = "gcs"
) -> InstrumentServer:
    """The stage of [stage.`axis`]. The source starts unshifted, at 0 or else at mid-travel."""
    settings, unit_nm = bench.stage.by_axis()[axis], bench.optics.unit_nm
    mm_per_unit = settings.mm_per_unit or (unit_nm["xyz".index(axis)] * 1e-6 if unit_nm else None)
    if mm_per_unit is None:
        raise InputError(
            f"The simulated [stage.{axis}] does not know how far it moves the source. "
            "Add mm_per_unit to it, or numerical_aperture to [optics]."
        )
    per_mm = 1e3 if protocol == "gcs" and settings.gcs_unit == "um" else 1.0
    low, high = (limit * per_mm for limit in settings.limits_mm)
    origin = 0.0 if low < 0 < high else (low + high) / 2

    def move_source(position: float) -> None:
        simulated.set_stage_offset(axis, (position - origin) / per_mm / mm_per_unit)

    motors = {str(settings.axis): Motor((low, high), (high - low) / _FULL_TRAVEL_S, origin, move_source)}
    return InstrumentServer(Gcs(motors) if protocol == "gcs" else Esp301(motors))
