"""The light in any windows of camera pixels, behind several reflections."""

from collections.abc import Sequence

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.optics.parts.assembly import Assembly
from qsr_lab.optics.series import chebyshev_fit
from qsr_lab.optics.train.sampling import Sampling, Window, sample_path, squared
from qsr_lab.optics.waves import phasor

_MODE_TOLERANCE = 2e-5
_DEFOCUS_TOLERANCE = 5e-4
"""Of the part of a defocus that does not separate. An error there is only one of the axial scale."""


class SeveralPlanes:
    def __init__(self, path: Assembly) -> None:
        self._path = path
        self._last: tuple[tuple[bytes, ...], Sampling] | None = None

    def photons(self, levels: Array, windows: Sequence[Array], places: Array) -> Array:
        sampling = self._sampling(windows)
        return sampling.photons(sampling.screens(self._path, levels), places)

    def series(
        self,
        levels: Array,
        windows: Sequence[Array],
        exponents: Array,
        reach: Array,
        depths: Array,
        weights: Array,
        errors: object,
    ) -> Array:
        assert errors is None, "The light of several planes does not fall in spots."
        sampling = self._sampling(windows)
        sources = _Sources(sampling, exponents, reach)
        return np.tensordot(
            weights, [sources.series(sampling.screens(self._path, levels, d)) for d in depths], 1
        )

    def _sampling(self, windows: Sequence[Array]) -> Sampling:
        """The last one is kept, as patterns follow one another on the same pixels."""
        key = tuple(np.asarray(window).tobytes() for window in windows)
        last = self._last
        if last is None or last[0] != key:
            last = self._last = (key, sample_path(self._path, windows))
        return last[1]


class _Sources:
    """The waves of sources at a series' nodes, as mixtures of a few modes, which alone are propagated.

    A tilt with a paraxial defocus is a wave along x times one along y, and each of those spans few modes.
    So does what is left of a true defocus.
    """

    def __init__(self, sampling: Sampling, exponents: Array, reach: Array) -> None:
        self._sampling, self._exponents = sampling, exponents
        fits = [chebyshev_fit(degree + 2 if degree else 1) for degree in exponents.max(axis=0)]
        xs, ys, zs = (size * nodes for size, (nodes, _) in zip(reach, fits, strict=True))
        self._to_series = [matrix.astype(np.float32) for _, matrix in fits]

        x, y = np.meshgrid(*sampling.grids[0])
        is_lit, terms = np.hypot(x, y) < 1.05, np.array([x**2, y**2, np.ones_like(x)])
        curvatures = np.linalg.lstsq(terms[:, is_lit].T, sampling.phase_slopes[2, is_lit])[0]
        rest = phasor(zs[:, None, None] * (sampling.phase_slopes[2] - np.tensordot(curvatures, terms, 1)))
        _, self._by_rest = _span(rest[:, is_lit], _DEFOCUS_TOLERANCE)
        rests = np.tensordot(np.linalg.pinv(self._by_rest), rest, 1)
        (columns, self._by_column), (rows, self._by_row) = (
            _span(
                phasor(curvature * zs[:, None, None] * u**2 - 2 * np.pi * tilts[:, None] * u), _MODE_TOLERANCE
            )
            for tilts, u, curvature in zip((xs, ys), sampling.grids[0], curvatures, strict=False)
        )
        modes = rests[:, None, None] * rows[:, None, :, None] * columns[:, None]
        self._modes = modes.reshape(-1, *x.shape)

    def series(self, screens: Sequence[Array]) -> Array:
        """(pixels of all windows, M)."""
        sampling = self._sampling
        parts = [
            np.vstack(
                list(map(self._of_window, colour.focal(self._modes * emitted, screens), colour.windows))
            )
            for colour in sampling.colours
            for emitted in sampling.emitter
        ]
        return np.sum(parts, axis=0, dtype=float) / len(sampling.colours)

    def _of_window(self, focal: Array, window: Window) -> Array:
        (to_x, to_y, to_z), exponents = self._to_series, self._exponents
        lateral, which = np.unique(exponents[:, :2], axis=0, return_inverse=True)
        focal, planes = focal.reshape(self._by_rest.shape[1], -1), []
        for rest, down, across in zip(self._by_rest, self._by_row, self._by_column, strict=True):
            rows = down @ (rest @ focal).reshape(down.shape[1], -1)
            light = squared(across @ rows.reshape(len(down), across.shape[1], -1))
            terms = (to_y @ (to_x @ light).reshape(len(down), -1)).reshape(light.shape)
            planes.append(terms[lateral[:, 1], lateral[:, 0]])
        return window.in_pixels(np.tensordot(to_z, planes, 1)[exponents[:, 2], which]).T


def _span(waves: Array, tolerance: float) -> tuple[Array, Array]:
    """Orthonormal modes, and the weights that make `waves` from them."""
    _, sizes, modes = np.linalg.svd(waves.reshape(-1, waves.shape[-1]), full_matrices=False)
    modes = modes[sizes > tolerance * sizes[0]]
    return modes, waves @ modes.conj().T
