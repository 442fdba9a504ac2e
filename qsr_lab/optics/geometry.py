"""Where the pupil lies on the SLM, and where a carrier lands on the camera."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Shape
from qsr_lab.optics.parts.source import phase_slopes


@dataclass(frozen=True, eq=False)
class Geometry:
    """What a hologram needs to know of a light path.

    x and y run along the panel, in pupil radii. The field exp(+2πi ν·(x, y)) lands at the carrier +ν, so a
    source at r appears at -r.
    """

    slm_shape: Shape
    camera_shape: Shape
    pupil_center: Array
    """(row, column) on the SLM."""
    pupil_radius_px: float
    origin: Array
    """(row, column) of the zero order on the camera."""
    matrix: Array
    """From (x, y) cycles per SLM pixel to (row, column) camera pixels."""
    stretch: tuple[float, float] = (0.0, 0.0)
    """As `Aperture.stretch`."""
    sine: float = 0.0
    """NA/n of the objective."""

    def to_camera(self, carriers: ArrayLike) -> Array:
        return self.origin + np.asarray(carriers) @ self.matrix.T / self.pupil_radius_px

    def to_carrier(self, pixels: ArrayLike) -> Array:
        return (np.asarray(pixels) - self.origin) @ np.linalg.inv(self.matrix).T * self.pupil_radius_px

    @property
    def camera_px_per_unit(self) -> float:
        """Camera pixels in λf/R."""
        return float(np.sqrt(abs(np.linalg.det(self.matrix))) / self.pupil_radius_px)

    @property
    def pixel_widths(self) -> Array:
        """(2,): of a camera pixel along x and y, in λf/R."""
        return np.linalg.norm(np.linalg.inv(self.matrix), axis=1) * self.pupil_radius_px

    @property
    def half_widths(self) -> Array:
        """(2,): of the pupil along x and y."""
        return np.linalg.norm(_exponential(self.stretch), axis=1)

    def phase_slopes(self, x: Array, y: Array) -> Array:
        """(3, rows, columns): a source at r has the phase r · this, on the grid of rows y and columns x."""
        return phase_slopes(self.sine, *to_pupil(self.stretch, x, y[:, None]))

    def source_phase(self, r: ArrayLike, x: Array, y: Array) -> Array:
        """Of a source at r, on the grid of rows y and columns x."""
        if not (self.sine or any(self.stretch)):
            return source_phase(r, x, y)
        return np.tensordot(np.asarray(r), self.phase_slopes(x, y), 1)

    def on_sensor(self, pixels: Array, margin_px: float) -> Array:
        return np.all(
            (pixels >= margin_px) & (pixels <= np.array(self.camera_shape) - 1 - margin_px), axis=-1
        )

    def box(self, radii: float = 1.0) -> tuple[slice, slice]:
        """The part of the panel within this many pupil radii of the centre."""
        reaches = radii * self.pupil_radius_px * self.half_widths[::-1] + 0.5
        rows, columns = (
            slice(max(int(np.ceil(center - reach)), 0), min(int(center + reach) + 1, size))
            for center, reach, size in zip(self.pupil_center, reaches, self.slm_shape, strict=True)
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
        x, y = to_pupil(self.stretch, x, y[:, None])
        return x**2 <= 1 - y**2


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


def to_pupil(stretch: tuple[float, float], x: Array, y: Array) -> tuple[Array, Array]:
    """From places on the panel to those across the beam, whose rim is the unit circle."""
    if not any(stretch):
        return x, y
    (xx, xy), (_, yy) = _exponential((-stretch[0], -stretch[1])).tolist()
    return xx * x + xy * y, xy * x + yy * y


def stretch_of(matrix: Array) -> tuple[float, float]:
    """That of a tilted panel, from the two scales that it gives `Geometry.matrix`."""
    squares, ways = np.linalg.eigh(matrix.T @ matrix)
    (xx, xy), (_, yy) = (ways * np.log(squares) / 2 @ ways.T).tolist()
    return (xx - yy) / 2, xy


def _exponential(stretch: tuple[float, float]) -> Array:
    """(2, 2): from the unit circle to the pupil's outline on the panel."""
    (a, b), size = stretch, np.hypot(*stretch)
    return np.cosh(size) * np.eye(2) + (np.sinh(size) / size if size else 1) * np.array([[a, b], [b, -a]])


def source_phase(r: ArrayLike, x: Array, y: Array) -> Array:
    """A tilt and a paraxial defocus: the phase of a source at r in a round pupil of low NA."""
    along_x, along_y = source_phases(r, x, y)
    return along_x + along_y[:, None]


def source_phases(r: ArrayLike, x: Array, y: Array) -> tuple[Array, Array]:
    """Its two terms: one for each column, and one for each row."""
    rx, ry, rz = np.asarray(r)
    return -np.pi * (2 * rx * x + rz * x**2), -np.pi * (2 * ry * y + rz * y**2)
