"""What single frames of an imitated displacement should show, and how that changes with each unknown."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from qsr_lab.arrays import Array
from qsr_lab.extraction.layout import Layout
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.parts.parameters import Unknown
from qsr_lab.optics.single.depth import DepthSeries
from qsr_lab.optics.single.spot_optics import SpotOptics, in_cells
from qsr_lab.optics.zernike import Mode

_STEP = 3e-3
_AXIAL_STEP = 0.05
_REACH = np.array([0.0, 0.0, 1.9])
"""Here a source moves in the pupils and not on the images. This makes their grid fine enough for that."""
_MOST_CELLS = 1300


def cells_of(layout: Layout, px_per_unit: float) -> csr_array:
    """(cells, n): sums of neighbouring pixels, where a window has more than a fit needs."""
    side = int(np.clip(np.ceil(np.sqrt(len(layout.offsets) / _MOST_CELLS)), 1, max(px_per_unit / 3, 1)))
    _, cell = np.unique((layout.offsets + side // 2) // side, axis=0, return_inverse=True)
    return csr_array((np.ones(len(cell), dtype=np.float32), (cell.ravel(), np.arange(len(cell)))))


@dataclass(frozen=True, eq=False)
class FieldErrors:
    """Complex errors of each spot's pupil field, in Noll's modes: (spots, modes)."""

    moving: Array
    """Of the light that follows an imitated displacement."""
    still: Array
    """Of the light that does not, which is mostly the zero order's tail. It follows a real one."""


@dataclass(frozen=True, eq=False)
class Pattern:
    point: Array
    levels: Array
    series: Array
    """From `DepthSeries.of`."""


def grid_size(path: LightPath, layout: Layout) -> int:
    """Of the pupils, for a whole fit: it has room for the bandwidth that the fit may find."""
    return len(_optics(path, layout).u) + 1


def _optics(path: LightPath, layout: Layout, size: int | None = None) -> SpotOptics:
    return SpotOptics(path, layout.spots.reshape(-1, 2), layout.offsets, _REACH, size)


class FieldModel:
    """A frame's `state` is its pointing (x, y) and its depth. Results are (..., spots, cells) per photon."""

    def __init__(
        self, path: LightPath, place: Array, layout: Layout, cells: csr_array | None, size: int
    ) -> None:
        """`place` (x, y) is where the source lies on average, and `size` is from `grid_size`."""
        self._path, self._place, self._layout, self._cells = path, place, layout, cells
        self.orders = np.tile([1, -1][: layout.spots.shape[1]], len(layout.spots))
        """(spots,): +1 where a spot sees an imitated source at r, and -1 where at -r."""
        self.optics = _optics(path, layout, size)
        self._by_depth = DepthSeries(path, self.optics)
        self._matrix = self._cell_matrix(self.optics)
        self._variant, self._widened_matrix = cache(self._stepped), cache(self._cell_matrix)
        if cells is not None:
            sizes = cells.sum(axis=1)
            self._to_field = self.optics.field_matrix(cells @ layout.offsets / sizes[:, None])
            self._field_scale = (2 * self.optics.envelopes[:, None] * sizes).astype(np.float32)

    def pattern(self, point: Array, levels: Array) -> Pattern:
        return Pattern(point, levels, self._by_depth.of(levels))

    def photons(self, pattern: Pattern, errors: FieldErrors, states: Array) -> Array:
        return self.optics.photons(self._pupils(pattern, errors, states), self._matrix)

    def with_slopes(self, pattern: Pattern, errors: FieldErrors, states: Array) -> tuple[Array, Array]:
        """The photons for each state, and their slopes (3, spots, cells) at the mean one."""
        mean = states.mean(axis=0)
        photons = self.photons(pattern, errors, np.vstack([states, mean + _STEP * np.eye(3), mean]))
        return photons[:-4], (photons[-4:-1] - photons[-1]) / np.float32(_STEP)

    def shared_slopes(
        self, pattern: Pattern, errors: FieldErrors, state: Array, unknowns: Sequence[Unknown]
    ) -> Array:
        """(unknowns + 1, spots, cells). The last is for a variance along z."""
        optics, u, phase_range = (
            self.optics,
            self.optics.u.astype(np.float32),
            self._path.planes[0].phase_range,
        )
        pupil = self._pupils(pattern, errors, state[None])[0]
        deeper = self._pupils(
            pattern, errors, state[None], {**phase_range, 1: phase_range.get(1, 0.0) + _STEP}
        )
        sharp = optics.sharp_images(pupil)
        image, changed, rebuilt = optics.smeared(sharp), {}, {}
        images = np.empty((len(unknowns) + 1, *image.shape), dtype=np.float32)
        for row, unknown in enumerate(unknowns):
            name, term = unknown[:2]
            if name == "phase_range":
                changed[row] = pupil + (deeper[0] - pupil) * optics.surface(np.ones(1), term)
            elif name == "aberration":
                changed[row] = pupil * (1 + np.complex64(1j * _STEP) * optics.surface(np.ones(1), term))
            elif name == "apodization":
                changed[row] = pupil * (1 + np.float32(_STEP) * (u, u[:, None], u**2 + u[:, None] ** 2)[term])
            elif name in ("spectrum", "blur", "halos"):
                other = self._variant(unknown)[1]
                images[row] = other.images(pupil) if name == "spectrum" else other.smeared(sharp)
                images[row] = (images[row] - image) / self._path.parameter(name).step
            else:
                rebuilt[row] = unknown
        images[list(changed)] = (optics.images(np.array(list(changed.values()))) - image) / _STEP
        apart = optics.wavefronts(np.outer([1, -1], (0, 0, _AXIAL_STEP)))[:, None]
        images[-1] = (optics.images(pupil * apart).mean(axis=0) - image) / _AXIAL_STEP**2
        images[list(rebuilt)] = 0
        slopes = in_cells(images, self._matrix)
        if rebuilt:
            slopes[list(rebuilt)] = self._rebuilt_slopes(list(rebuilt.values()), pattern, state)
        return slopes

    def fields(self, pattern: Pattern, errors: FieldErrors, state: Array) -> Array:
        """(emitted, spots, cells): small extra fields δ add Re Σ conj(this) δ photons."""
        pupils = self._pupils(pattern, errors, state[None]) * self.optics.emitter[:, None]
        return pupils.reshape(*pupils.shape[:2], -1) @ self._to_field * self._field_scale

    def mode_fields(self, count: int, places: Array) -> Array:
        """(emitted, modes, places, cells) for a source at each place."""
        modes = (self.optics.modes(count) * self.optics.emitter[:, None]).reshape(-1, len(self._to_field))
        # The modes are real, which halves the work.
        fronts = self.optics.wavefronts(places)
        fields = [modes @ (front.reshape(-1, 1) * self._to_field).view(np.float32) for front in fronts]
        return (
            np.stack(fields, axis=1)
            .view(np.complex64)
            .reshape(-1, count, len(places), self._to_field.shape[1])
        )

    def _pupils(
        self, pattern: Pattern, errors: FieldErrors, states: Array, phase_range: Mode | None = None
    ) -> Array:
        optics = self.optics
        pupils = self._by_depth.pupils(
            pattern.series, phase_range or self._path.planes[0].phase_range, states[:, 2]
        )
        moving, still = (optics.in_modes(part) for part in (errors.moving, errors.still))
        pupils += moving * optics.wavefronts(self.orders[:, None] * pattern.point) + still
        pupils *= optics.wavefronts(self.pointings(states))[:, None]
        return pupils

    def pointings(self, states: Array) -> Array:
        """(..., 3): the source's place in frames with these states."""
        return states * (1, 1, 0) + np.append(self._place, 0)

    def _rebuilt_slopes(self, unknowns: Sequence[Unknown], pattern: Pattern, state: Array) -> list[Array]:
        """These need a new field, so both sides of the difference leave out the small terms."""
        pointing, slopes = self.pointings(state), []
        photons = self.optics.photons(pattern.series[0] * self.optics.wavefronts(pointing), self._matrix)
        for unknown in unknowns:
            path, optics = self._variant(unknown)
            pupil = optics.pupils(path.screen(pattern.levels, 0)) * optics.wavefronts(pointing)
            # Only the radius changes the unit in which the pixels lie.
            matrix = self._widened_matrix(optics) if unknown.name == "radius" else self._matrix
            slopes.append((optics.photons(pupil, matrix) - photons) / path.parameter(unknown.name).step)
        return slopes

    def _stepped(self, unknown: Unknown) -> tuple[LightPath, SpotOptics]:
        path = self._path.moved([(unknown, self._path.parameter(unknown.name).step)])
        return path.with_plane(0, phase_range={}), _optics(path, self._layout, len(self.optics.u))

    def _cell_matrix(self, optics: SpotOptics) -> Array:
        return optics.pixel_matrix() if self._cells is None else self._cells @ optics.pixel_matrix()
