"""Whether a two-pass geometry can work, and what would."""

from collections.abc import Iterator

import numpy as np

from qsr_lab.errors import InputError
from qsr_lab.optics.parts.assembly import Assembly
from qsr_lab.optics.sorter import SORTER_RADIUS

_USABLE_WALKS, _GOOD_WALKS, _BEST_WALK = (0.04, 1.5), (0.12, 0.6), 0.25
"""λz/R², the inverse of the Fresnel number."""
_LEAST_ROOM, _GOOD_ROOM = 1.2, 1.7
"""In pupil radii, from the second reflection's centre to the nearest edge of its part of the panel."""
_GOOD_UNIT_PX, _BEST_UNIT_PX = (4.0, 16.0), 8
_GOOD_RADIUS_PX = 50


def check_two_pass(path: Assembly, distance_mm: float, focal_length_mm: float) -> list[str]:
    """Raises if the geometry cannot work. Returns advice on what only costs precision."""
    _check_places(path)
    return [*_check_distance(path, distance_mm), *_check_room(path), *_check_lens(path, focal_length_mm)]


def _check_distance(path: Assembly, distance_mm: float) -> Iterator[str]:
    walk = abs(path.walks[0])
    finding = (
        f"The beam {'hardly spreads' if walk < _BEST_WALK else 'spreads too far'} between the reflections: "
        f"the Fresnel number R²/λz is {1 / walk:.3g}, and a sorter is best near {1 / _BEST_WALK:.0f}. "
        f"Use distance_mm = {distance_mm * _BEST_WALK / walk:.0f}, "
        f"or a pupil {np.sqrt(walk / _BEST_WALK):.2g} times as wide."
    )
    if not _USABLE_WALKS[0] <= walk <= _USABLE_WALKS[1]:
        raise InputError(finding)
    if not _GOOD_WALKS[0] <= walk <= _GOOD_WALKS[1]:
        yield finding


def _check_room(path: Assembly) -> Iterator[str]:
    radius_px, second = path.geometry.pupil_radius_px, path.planes[1]
    if (room := np.abs(second.corners - second.center).min() / radius_px) < _GOOD_ROOM:
        yield (
            f"The second reflection has {room:.2f} pupil radii of room, and a sorter uses {_GOOD_ROOM}. "
            f"Use offset_px = {_best_offset(path)}, and if that is not enough, a smaller pupil."
        )
    if radius_px < _GOOD_RADIUS_PX:
        yield f"A sorter's masks need a pupil radius of {_GOOD_RADIUS_PX} SLM pixels, not {radius_px:.0f}."


def _check_lens(path: Assembly, focal_length_mm: float) -> Iterator[str]:
    unit_px, needed = path.geometry.camera_px_per_unit, 2 * (SORTER_RADIUS + 1)
    if (span := min(path.geometry.camera_shape) / unit_px) < needed:
        raise InputError(
            f"The sensor spans {span:.1f} λf/R, and two passes need {needed:.0f}. Use more of the sensor, "
            f"or focal_length_mm of at most {focal_length_mm * span / needed:.0f}."
        )
    if not _GOOD_UNIT_PX[0] <= unit_px <= _GOOD_UNIT_PX[1]:
        yield (
            f"λf/R is {unit_px:.1f} camera pixels, and a sorter is best near {_BEST_UNIT_PX}: "
            "fewer blur its dark places, and more add read noise. "
            f"Use focal_length_mm = {focal_length_mm * _BEST_UNIT_PX / unit_px:.0f}."
        )


def _check_places(path: Assembly) -> None:
    geometry, second = path.geometry, path.planes[1]
    first, shape = geometry.pupil_center, np.array(geometry.slm_shape)
    to_panel = min(
        *(first + 0.5), *(shape - 0.5 - first), *(second.center + 0.5), *(shape - 0.5 - second.center)
    )
    apart = np.abs(second.center - first).max()
    if min(to_panel, apart / 2) >= _LEAST_ROOM * geometry.pupil_radius_px:
        return
    fault = "overlap" if apart / 2 < to_panel else "do not fit on the panel"
    widest = min(shape.min() / 2, shape.max() / 4) / _GOOD_ROOM
    smaller = f", with a pupil at most {widest / geometry.pupil_radius_px:.2f} times as wide"
    raise InputError(
        f"The two reflections {fault}: each needs {_LEAST_ROOM * geometry.pupil_radius_px:.0f} pixels "
        f"round its centre, on {shape[0]} × {shape[1]}. Use offset_px = {_best_offset(path)}"
        f"{smaller * bool(widest < geometry.pupil_radius_px)}."
    )


def _best_offset(path: Assembly) -> list[int]:
    rows, columns = path.geometry.slm_shape
    return [0, columns // 2] if columns >= rows else [rows // 2, 0]
