"""A phase mask tuned for one size of separation, in front of a plain camera."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from qsr_lab.arrays import Array, Progress, Vector
from qsr_lab.designs import Tuning, direct
from qsr_lab.files.masks import read_mask, write_mask
from qsr_lab.optics.hologram import MaskHologram

if TYPE_CHECKING:
    from qsr_lab.bench.settings import Bench
    from qsr_lab.bench.state import BenchState
    from qsr_lab.planning.mask_design import MaskDesign


def plan(bench: Bench, state: BenchState, carriers: Array | None) -> MaskHologram:
    assert bench.hologram.mask is not None
    return replace(direct.plan(bench, state, carriers), mask=read_mask(bench.hologram.mask), label="mask")


def mistakes(bench: Bench) -> list[tuple[bool, str]]:
    missing = 'design = "mask" needs mask = "file.npy" in [hologram]. `qsr design` writes one.'
    return [(bench.hologram.mask is None, missing), *direct.mistakes(bench)]


def tune(
    bench: Bench, state: BenchState, l: Vector, photons: float, progress: Progress, starts: int = 24
) -> MaskDesign:
    from qsr_lab.planning.mask_bound import Conditions
    from qsr_lab.planning.mask_design import tune_mask

    sensor, geometry = state.sensor, state.system.geometry
    variance = float(np.mean(np.square(sensor.read_noise_e)) + sensor.rounding_variance_e2)
    conditions = Conditions(
        photons,
        geometry.camera_px_per_unit,
        variance,
        sensor.excess_noise_factor,
        bench.readout.track_centroid,
    )
    return tune_mask(l, conditions, geometry.pupil_radius_px, starts, progress)


def sketch(bench: Bench, state: BenchState, l: Vector, photons: float, progress: Progress) -> MaskHologram:
    mask = tune(bench, state, l, photons, progress, starts=3).mask
    return replace(direct.plan(bench, state, None), mask=mask, label="mask")


TUNING = Tuning(".npy", tune, lambda path, tuned: write_mask(path, tuned.mask), sketch)
DESIGN = replace(direct.DESIGN, plan=plan, mistakes=mistakes, tuning=TUNING)
