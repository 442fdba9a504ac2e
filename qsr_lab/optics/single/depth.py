"""The spots' pupils at any depth of modulation, from the panel's field at a few."""

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from qsr_lab.arrays import Array
from qsr_lab.optics.parts.assembly import Assembly
from qsr_lab.optics.single.spot_optics import SpotOptics
from qsr_lab.optics.waves import phasor
from qsr_lab.optics.zernike import Mode

_DEPTHS = 0.18 * chebyshev.chebpts1(4)


class DepthSeries:
    """Here `Plane.phase_range` pivots about the middle level: the phase that it adds there is aberration."""

    def __init__(self, path: Assembly, optics: SpotOptics) -> None:
        self._optics, self._path = optics, path.with_plane(0, phase_range={})
        # A first order keeps the phase of the middle level. Taking that out leaves little to interpolate.
        curve = path.curve
        self._middle = curve.phases[curve.levels(np.zeros(1))[0]] - curve.phases[0]
        to_series = np.linalg.inv(polynomial.polyvander(_DEPTHS, len(_DEPTHS) - 1))
        self._to_series = (to_series * np.exp(-1j * self._middle * _DEPTHS)).astype(np.complex64)

    def of(self, levels: Array) -> Array:
        """(powers of the depth, spots, N, N)."""
        screens = self._path.screen(levels, 0, _DEPTHS[:, None, None])
        return np.tensordot(self._to_series, [self._optics.pupils(screen) for screen in screens], 1)

    def pupils(self, series: Array, phase_range: Mode, depths: Array) -> Array:
        """(depths, spots, N, N), with the phase that `phase_range` gives scaled by 1 + `depths`."""
        modes = np.array([phase_range.get(j, 0.0) for j in range(1, max(phase_range, default=1) + 1)])
        steady, flicker = self._optics.surface(modes, 1), depths.astype(np.float32)[:, None, None, None]
        local = steady + flicker + steady * flicker
        pupils = series[-1] * local
        for term in series[-2:0:-1]:
            pupils += term
            pupils *= local
        # Where the range varies across the beam, flicker steers it.
        return (pupils + series[0]) * phasor(self._middle * steady * flicker)
