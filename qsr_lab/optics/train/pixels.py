"""From an intensity on a grid behind the lens to the pixels of a camera that is turned or mirrored."""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import Geometry
from qsr_lab.optics.waves import Axes, even_axis

_PHASES = 4096
_WIDEST_PART = 0.16
"""In λf/R. Up to this size, a turned square collects the same light as an upright one."""


def pixel_sampler(
    geometry: Geometry, pixels: Array, step: float, taps: int, scale: float = 1.0
) -> tuple[Axes, csr_array]:
    """A grid of carriers that covers (n, 2) pixels, and the matrix that integrates over each of them.

    `scale` is the wavelength over the central one.
    """
    side = 1 / geometry.camera_px_per_unit / scale
    parts = int(np.ceil(side / _WIDEST_PART))
    offsets = (np.indices((parts, parts)).reshape(2, -1).T + 0.5) / parts - 0.5
    places = geometry.to_carrier((pixels[:, None] + offsets).reshape(-1, 2)) / scale
    axes, firsts, weights = [], [], []
    for along, width in zip(places.T, geometry.pixel_widths / scale, strict=True):
        kernel = _kernel(round(width / parts / step, 3), taps)
        axes.append(even_axis(along.min() - taps / 2 * step, along.max() + taps / 2 * step, step))
        below, phase = np.divmod((along - axes[-1][0]) / step, 1)
        firsts.append(
            below.astype(np.int32)[:, None] + np.arange(1 - taps // 2, 1 + taps // 2, dtype=np.int32)
        )
        weights.append(kernel[np.rint(phase * _PHASES).astype(int)] * np.float32(side / parts))
    values = (weights[1][:, :, None] * weights[0][:, None]).ravel()
    columns = (firsts[1][:, :, None] * np.int32(len(axes[0])) + firsts[0][:, None]).ravel()
    starts = np.arange(0, values.size + 1, (parts * taps) ** 2, dtype=np.int32)
    return (axes[0], axes[1]), csr_array(
        (values, columns, starts), shape=(len(pixels), len(axes[0]) * len(axes[1]))
    )


@lru_cache(64)
def _kernel(width: float, taps: int) -> Array:
    """For each fractional place, the taps that give the mean over `width` steps, by least squares.

    Low frequencies hold nearly all the light, and dark pixels lie beside bright ones, so they count most.
    """
    cycles = np.linspace(-0.42, 0.42, 85)[:, None]
    weight = np.exp(-((cycles / 0.14) ** 2)) + 1e-4
    wanted = np.sinc(cycles * width) * np.exp(2j * np.pi * cycles * np.arange(_PHASES + 1) / _PHASES)
    waves = np.exp(2j * np.pi * cycles * np.arange(1 - taps // 2, 1 + taps // 2))
    return np.ascontiguousarray((np.linalg.pinv(weight * waves) @ (weight * wanted)).real.T, dtype=np.float32)
