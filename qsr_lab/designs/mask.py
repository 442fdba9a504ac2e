"""A phase mask tuned for one size of separation, in front of a plain camera."""

from __future__ import annotations

from dataclasses import replace

from qsr_lab.arrays import Array, Progress, Vector
from qsr_lab.bench.sections import BenchSettings
from qsr_lab.bench.state import BenchState
from qsr_lab.designs import Tuning, direct
from qsr_lab.designs._tuning import conditions
from qsr_lab.files.masks import read_mask, write_mask
from qsr_lab.optics.carriers import MASK_RADIUS
from qsr_lab.optics.hologram import MaskHologram
from qsr_lab.planning.mask_design import MaskDesign, tune_mask


def plan(bench: BenchSettings, state: BenchState, carriers: Array | None) -> MaskHologram:
    assert bench.hologram.mask is not None
    return replace(direct.plan(bench, state, carriers), mask=read_mask(bench.hologram.mask), label="mask")


def mistakes(bench: BenchSettings) -> list[tuple[bool, str]]:
    missing = 'design = "mask" needs mask = "file.npy" in [hologram]. `qsr design` writes one.'
    return [(bench.hologram.mask is None, missing), *direct.mistakes(bench)]


def tune(
    bench: BenchSettings, state: BenchState, l: Vector, photons: float, progress: Progress, starts: int = 24
) -> MaskDesign:
    path, detection = conditions(bench, state, photons, MASK_RADIUS)
    return tune_mask(path, l, replace(detection, tracks_focus=False), starts, progress)


def sketch(
    bench: BenchSettings, state: BenchState, l: Vector, photons: float, progress: Progress
) -> MaskHologram:
    mask = tune(bench, state, l, photons, progress, starts=3).mask
    return replace(direct.plan(bench, state, None), mask=mask, label="mask")


TUNING = Tuning(".npy", tune, lambda path, tuned: write_mask(path, tuned.mask), sketch)
DESIGN = replace(direct.DESIGN, plan=plan, mistakes=mistakes, tuning=TUNING)
