"""Sorters in closed form, for a Gaussian image of unit width. Each gives shares (..., channels)."""

import numpy as np
from scipy.special import factorial


def hermite_gauss(x, modes=4, crosstalk=0.0):
    """Blind to the sign of x."""
    q = np.asarray(x)[..., None] ** 2 / 4
    return (1 - crosstalk) * np.exp(-q) * q ** np.arange(modes) / factorial(
        np.arange(modes)
    ) + crosstalk / modes


def plus_minus(x):
    """The sum and the difference of the first two modes. It gives the same ratio at x and 4 / x."""
    xi = np.asarray(x)[..., None] / 2
    return (xi + np.array([-1, 1])) ** 2 * np.exp(-(xi**2)) / 2


def line_camera(x, pixels=60):
    return np.exp(-0.5 * (np.linspace(-5, 5, pixels) - np.asarray(x)[..., None]) ** 2) * 4 / pixels


def modes_2d(r):
    """HG00, HG10, HG01 and HG11."""
    x, y = hermite_gauss(r[..., 0], 2, 0.004), hermite_gauss(r[..., 1], 2, 0.004)
    return (y[..., :, None] * x[..., None, :]).reshape(*r.shape[:-1], 4)


def astigmatic_camera(r, pixels=12):
    """Its two foci lie at z = ±0.7, so it sees all three signs."""
    u = np.linspace(-4.5, 4.5, pixels)
    x, y, z = (r[..., axis, None] for axis in range(3))
    across, down = (
        np.exp(-0.5 * (u - centre) ** 2 / (1 + (z - focus) ** 2)) / np.sqrt(1 + (z - focus) ** 2)
        for centre, focus in ((x, 0.7), (y, -0.7))
    )
    return (down[..., :, None] * across[..., None, :]).reshape(*r.shape[:-1], -1) * 13 / pixels**2


def pair(sorter, l, centroid=0.0, ratio=1.0):
    return (sorter(np.add(centroid, l)) + ratio * sorter(np.subtract(centroid, l))) / (1 + ratio)
