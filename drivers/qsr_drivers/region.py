"""A region of interest, read by the camera as far as it can and cut out in software for the rest."""

from collections.abc import Callable
from contextlib import suppress

from qsr_lab.arrays import Shape
from qsr_lab.errors import DeviceError

Region = tuple[int, int, int, int]
"""(first row, first column, rows, columns)."""

# Sensors restrict their regions to multiples of 2, 4, 8, 16 or 32 pixels.
_COARSEST_STEP = 32


def check_region(roi: Region, sensor: Shape) -> None:
    if not _encloses((0, 0, *sensor), roi):
        raise DeviceError(
            f"roi = {list(roi)} leaves the sensor of {sensor[0]} × {sensor[1]} pixels. "
            "Write roi = [first row, first column, rows, columns] in [camera], or remove it."
        )


def read_around(roi: Region, apply: Callable[[Region | None], Region]) -> tuple[int, int]:
    """Has the camera read a region that holds `roi`, and returns where `roi` begins in its frames.

    `apply` asks for a region, or for the whole sensor, and returns the region in force.
    """
    sensor = apply(None)[2:]
    check_region(roi, sensor)
    for wanted in (roi, _widened(roi, sensor)):
        with suppress(Exception):
            if _encloses(region := apply(wanted), roi):
                return roi[0] - region[0], roi[1] - region[1]
    apply(None)
    return roi[:2]


def _widened(roi: Region, sensor: Shape) -> Region:
    row, column = (first - first % _COARSEST_STEP for first in roi[:2])
    ends = (roi[0] + roi[2], roi[1] + roi[3])
    bottom, right = (min(end + -end % _COARSEST_STEP, side) for end, side in zip(ends, sensor, strict=True))
    return row, column, bottom - row, right - column


def _encloses(outer: Region, inner: Region) -> bool:
    return all(
        outer[axis] <= inner[axis] and inner[axis] + inner[axis + 2] <= outer[axis] + outer[axis + 2]
        for axis in (0, 1)
    )
