"""Where the pupil lies on the SLM, and where a carrier lands on the camera."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Shape


@dataclass(frozen=True, eq=False)
class Geometry:
    """The field exp(+2πi ν·u) lands at +ν, so a source at r appears at -r. Carriers are (x, y)."""

    slm_shape: Shape
    camera_shape: Shape
    pupil_center: Array
    """(row, column) on the SLM."""
    pupil_radius_px: float
    origin: Array
    """(row, column) of the zero order on the camera."""
    matrix: Array
    """From (x, y) cycles per SLM pixel to (row, column) camera pixels."""

    def to_camera(self, carriers: ArrayLike) -> Array:
        return self.origin + np.asarray(carriers) @ self.matrix.T / self.pupil_radius_px

    def to_carrier(self, pixels: ArrayLike) -> Array:
        return (np.asarray(pixels) - self.origin) @ np.linalg.inv(self.matrix).T * self.pupil_radius_px

    @property
    def camera_px_per_unit(self) -> float:
        """Camera pixels in λf/R."""
        return float(np.sqrt(abs(np.linalg.det(self.matrix))) / self.pupil_radius_px)

    def on_sensor(self, pixels: Array, margin_px: float) -> Array:
        return np.all(
            (pixels >= margin_px) & (pixels <= np.array(self.camera_shape) - 1 - margin_px), axis=-1
        )

    def box(self, radii: float = 1.0) -> tuple[slice, slice]:
        """The part of the panel within this many pupil radii of the centre."""
        reach = radii * self.pupil_radius_px + 0.5
        rows, columns = (
            slice(max(int(np.ceil(center - reach)), 0), min(int(center + reach) + 1, size))
            for center, size in zip(self.pupil_center, self.slm_shape, strict=True)
        )
        return rows, columns

    def axes(self, radii: float = 1.0) -> tuple[Array, Array]:
        """x of each column and y of each row of `box`, in pupil radii."""
        y, x = (
            (np.arange(span.start, span.stop) - center) / self.pupil_radius_px
            for span, center in zip(self.box(radii), self.pupil_center, strict=True)
        )
        return x, y

    @cached_property
    def inside(self) -> Array:
        """Which pixels of `box` have their centre in the pupil."""
        x, y = self.axes()
        return x**2 <= 1 - y[:, None] ** 2


def nominal_geometry(
    slm_shape: Shape, camera_shape: Shape, pupil_radius_px: float, camera_px_per_unit: float
) -> Geometry:
    """A centred pupil, and an upright camera with the axis on the centre of its middle pixel."""
    return Geometry(
        slm_shape,
        camera_shape,
        pupil_center=(np.array(slm_shape) - 1) / 2,
        pupil_radius_px=pupil_radius_px,
        origin=np.array(camera_shape) // 2.0,
        matrix=np.array([[0.0, 1.0], [1.0, 0.0]]) * camera_px_per_unit * pupil_radius_px,
    )


def source_phase(r: ArrayLike, x: Array, y: Array) -> Array:
    """The pupil phase of a source at r, on the grid of rows y and columns x."""
    along_x, along_y = source_phases(r, x, y)
    return along_x + along_y[:, None]


def source_phases(r: ArrayLike, x: Array, y: Array) -> tuple[Array, Array]:
    """Its two terms: one for each column, and one for each row."""
    rx, ry, rz = np.asarray(r)
    return -np.pi * (2 * rx * x + rz * x**2), -np.pi * (2 * ry * y + rz * y**2)
