"""How much the spots' Airy tails make the counts depend on the signs of l.

Each spot's tail interferes with the other spots. Z1 to Z4 cannot tell the signs, so the part that
depends on them is a bias. It oscillates with the distance between spots, and can be made small by
moving the carriers a few pixels. The tails of the zero order and of even mixing products cancel
between the + and - spots.
"""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.optics.zernike import Mode, zernike

_OCTANTS = np.array([[1, 1, 1], [1, -1, 1], [1, 1, -1], [1, -1, -1]])
_PROBES = (np.array([[0.06, 0.06, 0.15], [0.18, 0.18, 0.15]])[:, None] * _OCTANTS).reshape(-1, 3)
_PIXEL_LEAK = 0.01


def sign_crosstalk(candidates: Array, modes: tuple[Mode, ...], weights: tuple[float, ...]) -> Array:
    """For each candidate set of carriers (channels, 2): the squared bias, relative to shot noise."""
    own = np.array([weight * _overlap(mode) for mode, weight in zip(modes, weights, strict=True)])
    lateral, axial = _PROBES[:, :2].T, _PROBES[:, 2]
    change = np.zeros((len(candidates), len(modes), len(_PROBES)))
    for source, (mode, weight) in enumerate(zip(modes, weights, strict=True)):
        for order in (1, -1):
            apart = candidates - order * candidates[:, source, None]
            distance = np.linalg.norm(apart, axis=2, keepdims=True)
            distance[distance == 0] = 1e9
            x, y = np.moveaxis(apart / distance, 2, 0)[..., None]
            near, far = _value(mode, x, y), _value(mode, -x, -y)
            # A tail is two waves from opposite edges of the pupil. The - spot mirrors the + spot.
            for side in (1, -1):
                wave = np.exp(-2j * np.pi * (distance + side * (x * lateral[0] + y * lateral[1]) - 3 / 8))
                edges = near * wave + far * wave.conj()
                tail = weight * edges * np.exp(-1j * np.pi * side * axial) / (2 * np.pi**2 * distance**1.5)
                change += (tail * (own.conj() if side == 1 else own)).real
    by_octant = (change / np.sqrt(np.abs(own) ** 2 + _PIXEL_LEAK)).reshape(len(candidates), -1, 4)
    # The sign of lx·ly can be read from the spots' shape, so its term matters less.
    terms = by_octant @ (_OCTANTS * np.roll(_OCTANTS, -1, axis=1)) * [0.2, 1, 1]
    return (terms**2).sum(axis=(1, 2))


def _value(mode: Mode, x: Array, y: Array) -> Array:
    return sum(weight * zernike(j, x, y) for j, weight in mode.items()) / np.linalg.norm(list(mode.values()))


def _overlap(mode: Mode) -> Array:
    """The mode's amplitude for a source at each probe."""
    x, y = np.mgrid[-1:1:48j, -1:1:48j].reshape(2, -1)
    x, y = x[x**2 + y**2 <= 1], y[x**2 + y**2 <= 1]
    return np.exp(-1j * np.pi * _PROBES @ [2 * x, 2 * y, x**2 + y**2]) @ _value(mode, x, y) / len(x)
