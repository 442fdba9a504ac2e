"""What a scan is asked to do, checked before any device opens."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from qsr_lab.bench.device_settings import StagesSettings
from qsr_lab.errors import InputError
from qsr_lab.instrument.scene import LIMITS

Separations = tuple[tuple[str, float], ...]
"""The axis and the l of each."""

MOST_REPEATS, _MOST_POINTS, _MOST_SETTINGS = 10_000, 1000, 20
_MOST_BLOCK_FRAMES, _LONGEST_BLOCK_MS = 20, 200.0


def separations(
    stages: StagesSettings, axes: str | None, free: str, to: float, points: int, by_stage: bool
) -> Separations:
    """Without `axes`, those that are `free`, as far as they have a stage if one is to move."""
    with_stage = stages.by_axis()
    axes = axes or "".join(axis for axis in free if axis in with_stage or not by_stage)
    if not set(axes) <= set("xyz"):
        raise InputError(f"{axes!r} does not name axes. Use x, y, z or several of them, like xz.")
    if by_stage and not (axes and set(axes) <= set(with_stage)):
        raise InputError(
            "An axis to be scanned has no stage. Add a section like [stage.x], or scan by the SLM."
        )
    if held := set(axes) - set(free):
        raise InputError(
            f'The bench holds l{min(held)} at 0, with axes = "{free}" in [sources]. '
            "Add that axis there, or scan another."
        )
    limit = min(LIMITS["xyz".index(axis)] for axis in axes)
    if not (0 < to <= limit and 2 <= points <= _MOST_POINTS):
        raise InputError(
            f"A scan needs 2 to {_MOST_POINTS} points, and must end above 0 and at most at {limit}."
        )
    return tuple(product(dict.fromkeys(axes), np.linspace(0, to, points).round(12).tolist()))


@dataclass(frozen=True)
class RepeatPlan:
    """A repeat is one frame with the source at +l and one at -l, which share its exposure."""

    designs: tuple[str, ...]
    separations: Separations
    exposures_ms: tuple[float, ...]
    repeats: int
    by_stage: bool
    avoids_saturation: bool
    """Whether the exposure is shortened for a design that would saturate."""

    def __post_init__(self) -> None:
        if not 2 <= self.repeats <= MOST_REPEATS:
            raise InputError(f"A scan takes 2 to {MOST_REPEATS:,} repeats, not {self.repeats}.")
        if not (0 < len(self.designs) <= _MOST_SETTINGS and 0 < len(self.exposures_ms) <= _MOST_SETTINGS):
            raise InputError(f"A scan takes 1 to {_MOST_SETTINGS} designs, and as many exposures.")
        if not all(0 < exposure <= 6e5 for exposure in self.exposures_ms):
            raise InputError("Each exposure must be above 0 and at most 600,000 ms.")

    @property
    def points(self) -> Sequence[tuple[int, str, float, float]]:
        """In the order of taking: the design's index, the axis, l and the exposure."""
        return [
            (design, axis, l, exposure)
            for design in range(len(self.designs))
            for axis, l in self.separations
            for exposure in self.exposures_ms
        ]

    @property
    def largest_l(self) -> float:
        return max(l for _, l in self.separations)

    @property
    def block_repeats(self) -> int:
        """How many frames are taken on one side before the other's. Each change costs a settling time."""
        fitting = int(2 * _LONGEST_BLOCK_MS / max(self.exposures_ms))
        return min(max(fitting, 1), _MOST_BLOCK_FRAMES, self.repeats)
