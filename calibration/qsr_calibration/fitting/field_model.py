"""What single frames of an imitated displacement should show, and how that changes with each unknown."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from qsr_lab.arrays import Array
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.correction import FIRST_ABERRATION, Panel, Shared
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.spot_optics import SpotOptics

_STEP = 3e-3
_STEPS = {"pupil": 0.05, "crosstalk": 0.03, "spectrum": 1e-6, "blur": 1e-4, "halos": 0.05}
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
class SpotErrors:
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
    """From `Panel.series`."""


class FieldModel:
    """A frame's `state` is its pointing (x, y) and its depth. Results are (..., spots, cells) per photon."""

    def __init__(self, path: LightPath, shared: Shared, layout: Layout, cells: csr_array | None) -> None:
        self.shared, self._layout, self._unchanged, self._cells = shared, layout, path, cells
        self.orders = np.tile([1, -1][: layout.spots.shape[1]], len(layout.spots))
        """(spots,): +1 where a spot sees an imitated source at r, and -1 where at -r."""
        self._path = shared.applied_to(path)
        self.optics = shared.optics(self._path, layout, _REACH)
        self._panel = Panel(self._path, self.optics)
        self._matrix = self._cell_matrix(self.optics)
        self._variants: dict[tuple[str, int], tuple[LightPath, SpotOptics, Array]] = {}
        if cells is not None:
            sizes = cells.sum(axis=1)
            self._to_field = self.optics.field_matrix(cells @ layout.offsets / sizes[:, None])
            self._field_scale = (2 * self.optics.envelopes[:, None] * sizes).astype(np.float32)

    def pattern(self, point: Array, levels: Array) -> Pattern:
        return Pattern(point, levels, self._panel.series(levels))

    def photons(self, pattern: Pattern, errors: SpotErrors, states: Array) -> Array:
        return self.optics.photons(self._pupils(pattern, errors, states), self._matrix)

    def with_slopes(self, pattern: Pattern, errors: SpotErrors, states: Array) -> tuple[Array, Array]:
        """The photons for each state, and their slopes (3, spots, cells) at the mean one."""
        mean = states.mean(axis=0)
        photons = self.photons(pattern, errors, np.vstack([states, mean + _STEP * np.eye(3), mean]))
        return photons[:-4], (photons[-4:-1] - photons[-1]) / np.float32(_STEP)

    def shared_slopes(self, pattern: Pattern, errors: SpotErrors, state: Array, names: list[str]) -> Array:
        """(unknowns, spots, cells) for these fields of `Shared`, and last for a variance along z."""
        optics, u = self.optics, self.optics.u.astype(np.float32)
        pupil = self._pupils(pattern, errors, state[None])[0]
        photons = optics.photons(pupil, self._matrix)
        slopes = []
        for name in names:
            size = len(getattr(self.shared, name))
            if name in _STEPS:
                slopes += [
                    self._rebuilt_slope(name, index, pattern, state, pupil, photons) for index in range(size)
                ]
                continue
            if name == "depth":
                maps = self.shared.depth + _STEP * np.eye(size)
                changed = np.concatenate(
                    [self._pupils(pattern, errors, state[None], depth) for depth in maps]
                )
            else:
                shapes = (
                    [1j * optics.surface(mode, FIRST_ABERRATION) for mode in np.eye(size)]
                    if name == "aberration"
                    else np.broadcast_arrays(u, u[:, None], u**2 + u[:, None] ** 2)
                )
                changed = pupil * (1 + np.float32(_STEP) * np.array(shapes))[:, None]
            slopes += list((optics.photons(changed, self._matrix) - photons) / np.float32(_STEP))
        apart = optics.wavefronts(np.outer([1, -1], (0, 0, _AXIAL_STEP)))[:, None]
        axial = (optics.photons(pupil * apart, self._matrix).mean(axis=0) - photons) / _AXIAL_STEP**2
        return np.array([*slopes, axial], dtype=np.float32)

    def fields(self, pattern: Pattern, errors: SpotErrors, state: Array) -> Array:
        """(spots, cells): a small extra field δ adds Re(conj(this) δ) photons."""
        pupil = self._pupils(pattern, errors, state[None])[0]
        return pupil.reshape(len(pupil), -1) @ self._to_field * self._field_scale

    def mode_fields(self, count: int, places: Array) -> Array:
        """(modes, places, cells) for a source at each place."""
        modes, fronts = self.optics.modes(count).reshape(count, -1), self.optics.wavefronts(places)
        # The modes are real, which halves the work.
        fields = [modes @ (front.reshape(-1, 1) * self._to_field).view(np.float32) for front in fronts]
        return np.stack(fields, axis=1).view(np.complex64)

    def _pupils(
        self, pattern: Pattern, errors: SpotErrors, states: Array, depth: Array | None = None
    ) -> Array:
        optics = self.optics
        pupils = self._panel.pupils(
            pattern.series, self.shared.depth if depth is None else depth, states[:, 2]
        )
        moving, still = (optics.in_modes(part) for part in (errors.moving, errors.still))
        pupils += moving * optics.wavefronts(self.orders[:, None] * pattern.point) + still
        pupils *= self._pointing(states)[:, None]
        return pupils

    def _pointing(self, states: Array) -> Array:
        return self.optics.wavefronts(states * (1, 1, 0) + np.append(self.shared.place, 0))

    def _rebuilt_slope(
        self, name: str, index: int, pattern: Pattern, state: Array, pupil: Array, photons: Array
    ) -> Array:
        path, optics, matrix = self._variant(name, index)
        if name in ("pupil", "crosstalk"):
            # These need a new field, so both sides of the difference leave out the small terms.
            pointing = self._pointing(state)
            pupil = optics.pupils(path.pupil_field(pattern.levels)) * pointing
            photons = self.optics.photons(pattern.series[0] * pointing, self._matrix)
        return (optics.photons(pupil, matrix) - photons) / _STEPS[name]

    def _variant(self, name: str, index: int) -> tuple[LightPath, SpotOptics, Array]:
        if (name, index) not in self._variants:
            values = getattr(self.shared, name).copy()
            values[index] += _STEPS[name]
            shared = replace(self.shared, **{name: values})
            path = shared.applied_to(self._unchanged)
            optics = shared.optics(path, self._layout, _REACH, len(self.optics.u))
            self._variants[name, index] = (path, optics, self._cell_matrix(optics))
        return self._variants[name, index]

    def _cell_matrix(self, optics: SpotOptics) -> Array:
        return optics.pixel_matrix() if self._cells is None else self._cells @ optics.pixel_matrix()
