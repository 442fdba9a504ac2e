"""Where a hologram measures a close pair best. For a sorter, that is where its dark modes are darkest."""

import numpy as np
from scipy.optimize import minimize

from qsr_lab.arrays import Array
from qsr_lab.estimation.bound import sigma_bound
from qsr_lab.estimation.fits import SIGNS
from qsr_lab.estimation.measurement import Measurement
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scene import Scene

AIM_REACH = np.array([0.08, 0.08, 0.04])
_CLOSE, _FARTHEST = 0.025, 0.04
_COST_AT_FARTHEST = 0.05
"""As a share of σ. It holds the aim on the axis where the place hardly matters, as for a plain camera."""


def best_aim(response: Response, is_free: Array, photons: float, read_variance: float) -> Array:
    """(x, y): the centroid with the least bound on a close pair's l, on the axes that are free.

    `response` is of single pixels with this read variance, and holds within `AIM_REACH`.
    """
    l, pixels = _CLOSE * is_free, np.ones(len(response.coefficients))

    def cost(place: Array) -> float:
        scene = Scene.within(l, (_FARTHEST, _FARTHEST, 0), about=(*place, 0))
        measurement = Measurement(response, scene, pixels, read_variance * pixels)
        sigmas = np.array([sigma_bound(measurement, l * signs, photons)[is_free] for signs in SIGNS[:4]])
        return float(np.log(sigmas).mean() + _COST_AT_FARTHEST * place @ place / _FARTHEST**2)

    options = {"initial_simplex": 0.01 * np.eye(3, 2, -1), "xatol": 3e-4, "fatol": np.inf}
    return minimize(
        cost, np.zeros(2), method="Nelder-Mead", bounds=[(-_FARTHEST, _FARTHEST)] * 2, options=options
    ).x
