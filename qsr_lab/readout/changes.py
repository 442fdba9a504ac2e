"""What each change of the bench or its sources does to the light, wherever the sources are.

All propagation is done here, once, so that a run that meets a new scene only has to evaluate series.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import sparray

from qsr_lab.arrays import Array
from qsr_lab.estimation.compression import MANY_VALUES, whole_range_factors
from qsr_lab.estimation.measurement import Measurement
from qsr_lab.estimation.response import depth_powers
from qsr_lab.estimation.scene import Scene
from qsr_lab.estimation.second_moments import moments_of, terms_at
from qsr_lab.estimation.sight import blind_axes
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.series import basis, exponents_for, exponents_up_to


class Light(NamedTuple):
    path: LightPath
    levels: Array
    windows: Sequence[Array]
    summing: sparray
    """(values, pixels of all windows)."""


class Change(NamedTuple):
    status: str
    name: str
    step: float
    """A size that is small, but likely enough to be expected. Amounts are counted in steps."""


_LINEAR_SHARE = 0.05
"""Of a step: so little that a change's effect is its slope."""
_NEAR_AXIS = np.array([0.2, 0.2, 0.4])
_CUBE = np.indices((3, 3, 3)).reshape(3, -1).T - 1
_NODES = 0.5 * _CUBE[np.isin(np.abs(_CUBE).sum(axis=1), (0, 2))]
"""Several planes take a propagation for each place, and sort well only near the axis: a parabola will do."""
_PROBE_PAIRS = 0.05 * np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1]])
_GRID_STEP = np.array([0.12, 0.12, 0.35])


class PathSeries:
    """Coarse series, in a source's place, of what the light path's changes do."""

    def __init__(self, light: Light, reach: Array, fits_depth: bool, is_pair: bool) -> None:
        path = light.path
        self._reach = _NEAR_AXIS if path.walks else reach
        self._exponents = exponents_up_to(2) if path.walks else exponents_for(reach, spare=0.1)
        # Defocus is an axial centroid, which is the scene's own.
        followed = [("aberration", 4), *[("depth", 0)] * fits_depth]
        declared = [c for c in path.changes if (c.unknown.name, c.unknown.term) not in followed]
        self.changes = [Change(c.status, f"{c.unknown.name} {c.unknown.term}", c.size) for c in declared]

        def series(of: LightPath) -> Array:
            if not path.walks:
                return light.summing @ of.series(light.levels, light.windows, self._exponents, self._reach)
            photons = of.photons(light.levels, light.windows, _NODES * self._reach)
            return light.summing @ np.linalg.lstsq(basis(_NODES, self._exponents), photons)[0].T

        unchanged = series(path)
        self._changed = np.empty((len(declared), *unchanged.shape), dtype=np.float32)
        for row, change in zip(self._changed, declared, strict=True):
            share = 1.0 if change.is_one_way else _LINEAR_SHARE
            row[:] = (series(path.moved([(change.unknown, share * change.size)])) - unchanged) / share
        # A sorter's dark modes are dark by design, so light leaks into them as the square of a misalignment.
        self._bent = np.zeros((len(declared) if path.walks else 0, *unchanged.shape), dtype=np.float32)
        for row, linear, change in zip(self._bent, self._changed, declared, strict=False):
            if not change.is_one_way:
                row[:] = series(path.moved([(change.unknown, change.size)])) - unchanged - linear
        probes = _PROBE_PAIRS.tolist() if is_pair else []
        self._antiphase = np.empty((len(probes), *unchanged.shape), dtype=np.float32)
        for row, l in zip(self._antiphase, probes, strict=True):
            row[:] = series(path.with_part("source", antiphase=tuple(l)))

    def changed(self, places: Array, shares: Array) -> tuple[Array, Array]:
        """What one step of each change adds to these sources' light, in the first order and in the second.

        Each is (changes, values). The second has no rows where it is negligible.
        """
        terms = (shares @ self._terms(places)).astype(np.float32)
        linear = (self._changed.reshape(-1, len(terms)) @ terms).reshape(len(self._changed), -1)
        return linear, self._bent @ terms

    def antiphase(self, l: Array, centroid: Array) -> Array:
        """(values,): the light of the field (E(c + l) - E(c - l)) / 2, to second order in l."""
        weights = np.linalg.solve(moments_of(_PROBE_PAIRS).T, moments_of(l))
        return weights @ (self._antiphase @ self._terms(centroid).astype(np.float32))

    def _terms(self, places: Array) -> Array:
        return basis(np.clip(places / self._reach, -1, 1), self._exponents)


class ChangeModel:
    """All that the signatures of any scene are made from. Its size does not grow during a run."""

    def __init__(self, measurement: Measurement, light: Light | None) -> None:
        response, scene = measurement.response, measurement.scene
        self.measurement = measurement
        self.is_detailed = measurement.fitted.stop >= MANY_VALUES
        """A few values cannot tell many changes apart."""
        factors = whole_range_factors(response, measurement.tolerance)
        self._shapes = factors[0] if factors else None
        self._coefficients = (factors[1] if factors else response).coefficients.astype(np.float32, copy=False)
        focusing = Scene.within(centroid=(0, 0, scene.lz.high))
        self.shows_focus = (
            bool(scene.lz.high) and not blind_axes(response, focusing, measurement.field_error)[2]
        )
        self.path: PathSeries | None = None
        self.grid, self.grid_light = (
            np.empty((0, 3)),
            np.empty((0, len(measurement.pixels)), dtype=np.float32),
        )
        """Places at which a further source is tried, and its values there."""
        if self.is_detailed:
            self.grid = response.center + _grid(response.reach)
            self.grid_light = self.values(terms_at(response, self.grid) * (depth_powers(response) == 0))
            if light is not None:
                self.path = PathSeries(light, response.reach, measurement.fits_depth, scene.count == 2)

    def values(self, terms: Array) -> Array:
        """(n, values) for (n, M) terms of the measurement's response."""
        factors = terms.astype(np.float32) @ self._coefficients.T
        return factors if self._shapes is None else factors @ self._shapes.T


def _grid(reach: Array) -> Array:
    counts = np.maximum(reach // _GRID_STEP, 1).astype(int).clip(max=(6, 6, 1))
    places = (np.indices(tuple(2 * counts + 1)).reshape(3, -1).T - counts) / counts
    return places[np.hypot(*places[:, :2].T) < 1.1] * np.minimum(reach, (counts + 0.5) * _GRID_STEP)
