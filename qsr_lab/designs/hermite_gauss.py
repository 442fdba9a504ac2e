"""Hermite-Gauss modes, as most mode sorters use (Tsang, Nair and Lu, Phys. Rev. X 6, 031033, 2016)."""

import math

import numpy as np
from scipy.special import eval_hermite

from qsr_lab.arrays import Array
from qsr_lab.bench.sections import BenchSettings
from qsr_lab.bench.state import BenchState
from qsr_lab.designs import Design, zernike
from qsr_lab.optics.hologram import ModeHologram
from qsr_lab.optics.zernike import Mode
from qsr_lab.optics.zernike import zernike as noll

WAIST = 0.892
"""In pupil radii: that of the Gaussian which couples best to a clear pupil."""
_ORDERS = {"HG00": [(0, 0)], "HG10": [(1, 0)], "HG01": [(0, 1)], "HG20+HG02": [(2, 0), (0, 2)]}
"""For each channel, the orders along x and y of the modes that it adds."""
_LAST_NOLL = 45


def plan(bench: BenchSettings, state: BenchState, carriers: Array | None) -> ModeHologram:
    return zernike.plan(bench, state, carriers, tuple(map(_in_zernikes, _ORDERS.values())), tuple(_ORDERS))


def _in_zernikes(orders: list[tuple[int, int]]) -> Mode:
    """On the pupil. Cut off at its rim, a higher mode would not be dark, so its mean is taken out."""
    x, y = np.mgrid[-1:1:64j, -1:1:64j].reshape(2, -1)
    x, y = x[x**2 + y**2 <= 1], y[x**2 + y**2 <= 1]
    mode = np.exp(-(x**2 + y**2) / WAIST**2) * sum(
        eval_hermite(m, math.sqrt(2) * x / WAIST) * eval_hermite(n, math.sqrt(2) * y / WAIST)
        for m, n in orders
    )
    weights = np.linalg.lstsq(np.array([noll(j, x, y) for j in range(1, _LAST_NOLL + 1)]).T, mode)[0]
    weights[0] *= orders == [(0, 0)]
    return {
        j: weight
        for j, weight in enumerate((weights / np.linalg.norm(weights)).round(4).tolist(), 1)
        if weight
    }


DESIGN = Design(plan)
