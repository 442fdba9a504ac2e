"""Measures what one frame cannot show: how the camera is turned, where the beam is, and which way focus lies.

An edge that sends its two sides to two spots gives all of it. The spots' shares place the beam, whatever
the source's power does, and their slopes give the defocus, as in a Hartmann test.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.live.align.patterns import Painter
from qsr_lab.live.align.picture import Picture
from qsr_lab.optics.geometry import Geometry

Look = Callable[[Array], Picture]
"""Shows grey levels, and returns a frame that is well exposed."""

SHORTEST_CARRIER = 4.0
_U = np.linspace(-1, 1, 401)
_SHARE_BELOW = 0.5 + (np.arcsin(_U) + _U * np.sqrt(1 - _U**2)) / np.pi
"""Of a uniform disc's light, below an edge at `_U`."""


@dataclass(frozen=True, eq=False)
class Beam:
    """On one region of the SLM."""

    matrix: Array
    """As `Geometry.matrix`, for this region's gratings."""
    efficiency: float
    """A blazed grating's first order, as a share of that and the zero order."""
    offset_px: Array
    """(rows, columns) from the region's centre. NaN, like the radius, if the camera is far from focus."""
    radius_scale: float
    """Its radius over the stated one."""
    defocus: float
    """As the axial place of a source, in nλ/NA². Above 0 the light comes to a focus before the camera."""


@dataclass(frozen=True, eq=False)
class Survey:
    zero_order: Array | None = None
    beams: tuple[Beam | None, ...] = ()
    """For each region; None if its gratings moved no light. Empty if the survey had to stop before."""
    is_saturated: bool = False


def room_around(zero_order: Array, geometry: Geometry) -> float:
    """The longest carrier whose spot stays well on the sensor."""
    to_edge_px = min(*zero_order, *(np.array(geometry.camera_shape) - 1 - zero_order))
    return float(to_edge_px / geometry.camera_px_per_unit / 1.45)


def survey(look: Look, painters: list[Painter], geometry: Geometry) -> Survey:
    blank = look(painters[0].levels())
    if (zero_order := blank.brightest()) is None:
        return Survey(is_saturated=blank.flood >= 1)
    room, is_saturated = room_around(zero_order, geometry), blank.peak(zero_order[None]) >= 1
    if room < SHORTEST_CARRIER or is_saturated:
        return Survey(zero_order, is_saturated=is_saturated)
    geometry = replace(geometry, origin=zero_order)
    carriers = [min(painter.region.longest_carrier, room) for painter in painters]
    beams = [_beam(look, painter, geometry, c) for painter, c in zip(painters, carriers, strict=True)]
    if beams[-1] and not abs(beams[-1].defocus) < 0.5 * _window(min(carriers)):
        # The spots overflow their windows, so their shares no longer place the beam.
        beams = [
            beam and replace(beam, offset_px=np.full(2, np.nan), radius_scale=math.nan) for beam in beams
        ]
    return Survey(zero_order, tuple(beams))


def _window(carrier: float) -> float:
    """The radius within which light counts as a spot's, in λf/R."""
    return min(0.45 * carrier, 4.0)


def _beam(look: Look, painter: Painter, geometry: Geometry, carrier: float) -> Beam | None:
    moves, efficiencies, radius = [], [], _window(carrier)
    for direction in np.eye(2):
        picture = look(painter.levels(*carrier * direction))
        if (spot := picture.brightest(geometry.origin, by=radius)) is None:
            return None
        first, zero = picture.light(spot, radius), picture.light(geometry.origin, radius)
        moves.append(spot - geometry.origin)
        efficiencies.append(first / max(first + zero, 1e-9))
    (a, b), (c, d) = moves
    lengths = np.linalg.norm(moves, axis=1)
    # A grating before the last reflection walks the beam over that one's figure, which skews the moves.
    if min(efficiencies) < 0.03 or abs(a * d - b * c) < 0.5 * max(lengths) ** 2:
        return None
    geometry = replace(geometry, matrix=np.transpose(moves) * geometry.pupil_radius_px / carrier)
    (x, x_radius, x_defocus), (y, y_radius, y_defocus) = (
        _across(look, painter, geometry, carrier, axis) for axis in range(2)
    )
    scale = (x_radius + y_radius) / 2
    offset_px = np.array([y, x]) * geometry.pupil_radius_px
    return Beam(geometry.matrix, min(efficiencies), offset_px, scale, (x_defocus + y_defocus) / 2)


def _across(
    look: Look, painter: Painter, geometry: Geometry, carrier: float, axis: int
) -> tuple[float, float, float]:
    """The beam's centre and radius in x (0) or y (1), in stated radii, and the defocus along that axis."""
    along, radius = carrier * np.eye(2)[1 - axis], _window(carrier)
    spots = geometry.to_camera(np.array([along, -along]))

    def cut(edge: float) -> tuple[float, Picture]:
        """Where the edge lies in the beam, from -1 to 1."""
        picture = look(painter.split(axis, edge, carrier))
        below, above = (picture.light(spot, radius) for spot in spots)
        return float(np.interp(below / max(below + above, 1e-9), _SHARE_BELOW, _U)), picture

    center, places = 0.0, (painter.x, painter.y)[axis]
    low, high = float(places.min()), float(places.max())
    for _ in range(10):
        u, picture = cut(center)
        low, high = (center, high) if u < 0 else (low, center)
        center = center - u if low < center - u < high else (low + high) / 2
        if abs(u) < 0.03:
            break
    halves = [picture.middle(spot, radius) for spot in spots]
    width = cut(center + 0.4)[0] - cut(center - 0.4)[0]
    if halves[0] is None or halves[1] is None:
        return center, 0.8 / max(width, 0.1), math.nan
    # A source at z has the slope -z u, and the mean u of half a disc is 4 / 3π.
    slopes = geometry.to_carrier(np.array(halves))[:, axis]
    return center, 0.8 / max(width, 0.1), float(slopes[0] - slopes[1]) * 3 * np.pi / 8
