"""Test patterns for each reflection off the SLM."""

from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.settings import Bench
from qsr_lab.errors import InputError
from qsr_lab.optics.light_path import LightPath

SIDES = {"+x": (1, 0), "-x": (-1, 0), "+y": (0, 1), "-y": (0, -1)}
ZERO_ORDER = "0"
_LONGEST_CARRIER = 12.0


@dataclass(frozen=True, eq=False)
class Region:
    """The part of the panel that one reflection has to itself."""

    name: str
    center: Array
    """(row, column) of its pupil."""
    owned: Array
    """Panel-sized: which pixels are nearer to this centre than to another."""
    longest_carrier: float
    """A steeper grating would be coarsely sampled, or throw the beam off the next region."""


@dataclass(frozen=True, eq=False)
class Pattern:
    name: str
    levels: Array
    labels: tuple[str, ...]
    carriers: Array
    """(spots, 2): (x, y) of each labelled spot. The first is the zero order."""
    region: int = 0


def regions_of(system: LightPath) -> list[Region]:
    geometry = system.geometry
    shape, radius = np.array(geometry.slm_shape), geometry.pupil_radius_px
    longest = min(_LONGEST_CARRIER, radius / 8)
    if not system.walks:
        return [Region("beam", geometry.pupil_center, np.ones(shape, dtype=bool), longest)]
    first, second = geometry.pupil_center, system.planes[1].center
    middle, offset = (first + second) / 2, second - first
    rows, columns = np.indices(geometry.slm_shape, sparse=True)
    is_second = (rows - middle[0]) * offset[0] + (columns - middle[1]) * offset[1] > 0
    room = min(float(np.linalg.norm(offset)) / 2, *second, *(shape - 1 - second)) / radius - 1.2
    return [
        Region("first reflection", first, ~is_second, min(longest, max(room / abs(system.walks[0]), 4))),
        Region("second reflection", second, is_second, longest),
    ]


def flat_phase(system: LightPath) -> Array:
    """Panel-sized radians that cancel the aberration and unevenness that are known, as a run does."""
    curve, levels = system.curve, system.flat_levels()
    return (curve.phases[levels] - curve.phases[curve.levels(np.zeros(1))]).astype(np.float32)


class Painter:
    """Draws gratings on one region, and leaves the rest of the panel flat."""

    def __init__(self, system: LightPath, region: Region) -> None:
        self._curve, self._flat, self.region = system.curve, flat_phase(system), region
        geometry = system.geometry
        self.y, self.x = (
            ((index - middle) / geometry.pupil_radius_px).astype(np.float32)
            for index, middle in zip(np.indices(geometry.slm_shape, sparse=True), region.center, strict=True)
        )

    def levels(self, x: Array | float = 0.0, y: Array | float = 0.0) -> Array:
        """A blazed grating of carrier (x, y), which may differ from pixel to pixel."""
        ramp = np.float32(2 * np.pi) * (x * self.x + y * self.y)
        return self._curve.levels(self._flat + ramp * self.region.owned)

    def split(self, axis: int, edge: float, carrier: float) -> Array:
        """Sends the light below an edge in x (0) or y (1) to +carrier along the edge, and the rest to -."""
        sides = np.where((self.x, self.y)[axis] < edge, carrier, -carrier)
        return self.levels(y=sides) if axis == 0 else self.levels(x=sides)

    def outline(self, carrier: float) -> Array:
        """Blank in the pupil. Light that spills over a side goes to a spot on that side."""
        outside, is_wide = carrier * (self.x**2 + self.y**2 > 1), abs(self.x) > abs(self.y)
        return self.levels(outside * is_wide * np.sign(self.x), outside * ~is_wide * np.sign(self.y))


def pattern_names(bench: Bench) -> list[str]:
    second = ["grating2", "outline2"] if bench.optics.second_pass else []
    return ["blank", "grating", "outline", *second, "hologram"]


def check_pattern(name: str, bench: Bench) -> None:
    if name not in pattern_names(bench):
        raise InputError(f"There is no pattern {name!r}. Use one of: {', '.join(pattern_names(bench))}.")


def draw(name: str, painters: list[Painter], room: float) -> Pattern:
    """Any pattern but the hologram. `room` is the longest carrier that stays on the sensor."""
    kind = name.rstrip("0123456789")
    region = int(name.removeprefix(kind) or 1) - 1
    painter = painters[region]
    carrier = min(painter.region.longest_carrier, room)
    if kind == "grating":
        return Pattern(name, painter.levels(carrier), (ZERO_ORDER, "+1"), carrier * np.eye(2, k=-1), region)
    if kind == "outline":
        carriers = carrier * np.array([(0, 0), *SIDES.values()])
        return Pattern(name, painter.outline(carrier), (ZERO_ORDER, *SIDES), carriers, region)
    return Pattern(name, painter.levels(), (ZERO_ORDER,), np.zeros((1, 2)))
