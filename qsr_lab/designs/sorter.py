"""A mode sorter: two phase masks with free space between them, and no carrier, so little light is lost."""

from __future__ import annotations

import warnings

import numpy as np

from qsr_lab.arrays import Array, Progress, Vector
from qsr_lab.bench.sections import BenchSettings
from qsr_lab.bench.state import BenchState, check_planes
from qsr_lab.designs import Design, Tuning, direct
from qsr_lab.designs._tuning import conditions
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.sorters import read_sorter, write_sorter
from qsr_lab.optics.sorter import SORTER_RADIUS, Sorter, SorterHologram
from qsr_lab.planning.sorter_design import SorterDesign, tune_sorter

_GOOD_WALK_ERROR, _WORST_WALK_ERROR = 0.02, 0.25
_RETUNE = "Tune it for this bench with `qsr calibrate BENCH --step response --design X Y Z`."


def plan(bench: BenchSettings, state: BenchState, carriers: Array | None) -> SorterHologram:
    assert bench.hologram.mask is not None
    _check_fit(bench, state)
    path, sorter = state.system, read_sorter(bench.hologram.mask)
    name = bench.hologram.mask.name
    if len(sorter.walks) != len(path.walks):
        raise InputError(
            f"{name} has {len(sorter.masks)} masks, for {len(path.planes)} reflections. {_RETUNE}"
        )
    ratios = np.divide(path.walks, sorter.walks)
    if (error := np.abs(np.abs(ratios) - 1).max()) > _WORST_WALK_ERROR:
        raise InputError(f"{name} is for another distance or pupil: λz/R² is {error:.0%} off. {_RETUNE}")
    # Once a response is measured, the advice has been given.
    if error > _GOOD_WALK_ERROR and state.is_measured and carriers is None:
        warnings.warn(
            f"{name} was made for a λz/R² that is {error:.0%} off, which costs precision. {_RETUNE}",
            QsrWarning,
            stacklevel=2,
        )
    if ratios[0] < 0:
        # This SLM's phase runs the other way, which conjugates every field.
        sorter = Sorter(
            tuple(-mask for mask in sorter.masks), sorter.reaches, tuple(-walk for walk in sorter.walks)
        )
    return _hologram(sorter)


def mistakes(bench: BenchSettings) -> list[tuple[bool, str]]:
    settings = bench.hologram
    return [
        (
            bench.optics.second_pass is None,
            'design = "sorter" needs a second reflection. Describe it in [optics.second_pass], with '
            "distance_mm and offset_px.",
        ),
        (
            settings.mask is None or settings.mask.suffix.lower() != ".npz",
            'design = "sorter" needs mask = "sorter.npz" in [hologram]. '
            "`qsr calibrate --design X Y Z` writes it.",
        ),
        (settings.carriers is not None, 'design = "sorter" has no carriers. Remove them from [hologram].'),
        *direct.mistakes(bench),
    ]


def tune(
    bench: BenchSettings,
    state: BenchState,
    l: Vector,
    photons: float,
    progress: Progress,
    effort: float = 1.0,
) -> SorterDesign:
    _check_fit(bench, state)
    path, detection = conditions(bench, state, photons, SORTER_RADIUS)
    return tune_sorter(path, l, detection, effort, progress)


def sketch(
    bench: BenchSettings, state: BenchState, l: Vector, photons: float, progress: Progress
) -> SorterHologram:
    return _hologram(tune(bench, state, l, photons, progress, effort=0.3).sorter)


def _hologram(sorter: Sorter) -> SorterHologram:
    return SorterHologram(carriers=np.zeros((1, 2)), tilt=np.zeros(2), sorter=sorter)


def _check_fit(bench: BenchSettings, state: BenchState) -> None:
    if not (path := state.system).walks:
        raise InputError(mistakes(bench)[0][1])
    if not state.is_measured:
        check_planes(path, bench.optics)
    geometry = path.geometry
    if not geometry.on_sensor(geometry.origin, SORTER_RADIUS * geometry.camera_px_per_unit + 1):
        raise InputError(
            f"The sorter's pattern, {SORTER_RADIUS * geometry.camera_px_per_unit:.0f} pixels in radius round "
            f"{geometry.origin.round().tolist()}, runs off the sensor. Centre the beam with `qsr align`."
        )


TUNING = Tuning(".npz", tune, lambda path, tuned: write_sorter(path, tuned.sorter), sketch)
DESIGN = Design(plan, SORTER_RADIUS, dark_radius_px=14.0, has_centers=False, mistakes=mistakes, tuning=TUNING)
