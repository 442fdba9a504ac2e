"""The light in any windows of camera pixels, behind one reflection."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.optics.parts.assembly import Assembly
from qsr_lab.optics.parts.source import Source
from qsr_lab.optics.single.depth import DepthSeries
from qsr_lab.optics.single.spot_optics import SpotOptics

_REACH_STEP = 0.25
"""Places are rounded up to this, so that the same transforms serve many."""


@dataclass(frozen=True, eq=False)
class SpotErrors:
    """What calibration found of each spot beyond the light path."""

    fields: Array
    """(spots, modes): the complex error of its pupil field, in Noll's modes of one photon each."""
    place: Array
    """(x, y) at which the source lay on average. A response's origin is there."""


@dataclass(frozen=True)
class _Transforms:
    """Equal for all paths, windows and reaches that need the same `SpotOptics`."""

    key: tuple[Source, bytes]
    path: Assembly = field(compare=False)
    windows: Sequence[Array] = field(compare=False)
    reach: Array = field(compare=False)


class SinglePlane:
    def __init__(self, path: Assembly) -> None:
        self._path = path

    def photons(self, levels: Array, windows: Sequence[Array], places: Array) -> Array:
        screen = self._path.screen(levels, 0)
        reach = _REACH_STEP * np.ceil(np.abs(places).max(axis=0) / _REACH_STEP)
        parts = []
        for optics in self._optics(windows, reach):
            pupils = optics.pupils(screen)
            parts.append(
                [optics.in_pixels(optics.images(pupils * optics.wavefronts(r))).ravel() for r in places]
            )
        return np.hstack(parts, dtype=float)

    def series(
        self,
        levels: Array,
        windows: Sequence[Array],
        exponents: Array,
        reach: Array,
        depths: Array,
        weights: Array,
        errors: SpotErrors | None,
    ) -> Array:
        path, parts = self._path, []
        screens = [] if errors else [path.screen(levels, 0, depth) for depth in depths.tolist()]
        for optics in self._optics(windows, reach):
            if errors is None:
                pupils = np.array([optics.pupils(screen) for screen in screens])
            else:
                by_depth = DepthSeries(path, optics)
                pupils = by_depth.pupils(by_depth.of(levels), path.planes[0].phase_range, depths)
                pupils = (pupils + optics.in_modes(errors.fields)) * optics.wavefronts(
                    np.append(errors.place, 0)
                )
            series = np.array([optics.series(pupils, row, exponents, reach) for row in weights])
            parts.append(series.reshape(len(weights), -1, len(exponents)))
        return np.concatenate(parts, axis=1)

    def _optics(self, windows: Sequence[Array], reach: Array) -> list[SpotOptics]:
        path, geometry = self._path, self._path.geometry
        numbers: list[Any] = [
            *(geometry.slm_shape, geometry.pupil_center, geometry.pupil_radius_px, geometry.stretch),
            *(geometry.origin, geometry.matrix, path.camera.blur, path.camera.halos, reach),
            *([len(window) for window in windows], *windows),
        ]
        key = np.concatenate([np.ravel(part) for part in numbers]).astype(float).tobytes()
        return _spot_optics(_Transforms((path.source, key), path, windows, reach))


@lru_cache(3)
def _spot_optics(wanted: _Transforms) -> list[SpotOptics]:
    """One for each run of windows that have the same shape. They are kept, as many fields use them."""
    centred = [(center := np.rint((w.max(axis=0) + w.min(axis=0)) / 2), w - center) for w in wanted.windows]
    runs = [list(run) for _, run in groupby(centred, key=lambda window: window[1].tobytes())]
    return [
        SpotOptics(wanted.path, np.array([center for center, _ in run]), run[0][1], wanted.reach)
        for run in runs
    ]
