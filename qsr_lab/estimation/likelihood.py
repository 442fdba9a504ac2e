"""The compiled likelihood of one frame, with its analytic gradient and Fisher matrix.

A value with signal h and n pixels has the mean flux·h + background·n. Adding its read variance to
both count and mean makes it Poisson to second order.

The separation is fitted as s = (l / reach)² within one octant of signs. Unlike l, s keeps a regular
Fisher matrix at zero, and the counts are nearly linear in it.
"""

import math
from typing import NamedTuple

from numba import njit

from qsr_lab.arrays import Array

CX, CY, FLUX, BACKGROUND, PARAMETERS = 3, 4, 5, 6, 7
"""Places in a parameter vector, after the three of s."""

# Inner routines allocate nothing, so they can skip reference counting. Fast maths keeps NaN and
# infinity meaningful.
inner = njit(  # type: ignore[call-overload]
    nogil=True,
    error_model="numpy",
    fastmath={"reassoc", "contract", "arcp", "nsz"},
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)


class Model(NamedTuple):
    """A response, as mix (R, M) and, if it has many values, a second factor expand (K, R)."""

    exponents: Array
    mix: Array
    expand: Array
    pixels: Array
    tracks_centroid: bool


class Work(NamedTuple):
    """One frame's data and the scratch space for fitting it."""

    counts: Array
    """With the read variance added."""
    read_variance: Array
    used: Array
    """1, or 0 for a value that is left out."""
    powers: Array
    basis: Array
    mixed: Array
    signal: Array
    """Rows: h, then its derivatives with respect to the five position parameters."""
    mean: Array
    jacobian: Array
    gradient: Array
    fisher: Array
    factor: Array
    vectors: Array
    active: Array
    """The parameters that are fitted."""


@inner
def fill_basis(
    exponents: Array, tracks: bool, theta: Array, signs: Array, powers: Array, basis: Array
) -> None:
    """The pair's monomials and their derivatives."""
    for side in range(2 if tracks else 1):
        for axis in range(3):
            l = (1 - 2 * side) * signs[axis] * math.sqrt(theta[axis])
            position = l + theta[CX + axis] if axis < 2 else l
            powers[axis, 0], powers[3 + axis, 0], powers[6, axis] = 1.0, 0.0, 0.5 / l
            for degree in range(1, powers.shape[1]):
                powers[3 + axis, degree] = degree * powers[axis, degree - 1]
                powers[axis, degree] = position * powers[axis, degree - 1]
        to_sx, to_sy, to_sz = powers[6, 0], powers[6, 1], powers[6, 2]
        for m in range(len(exponents)):
            a, b, c = exponents[m, 0], exponents[m, 1], exponents[m, 2]
            x, y, z = powers[0, a], powers[1, b], powers[2, c]
            dx, dy, dz = powers[3, a] * y * z, x * powers[4, b] * z, x * y * powers[5, c]
            if side == 0:
                basis[0, m], basis[1, m], basis[2, m], basis[3, m] = (
                    x * y * z,
                    dx * to_sx,
                    dy * to_sy,
                    dz * to_sz,
                )
                basis[4, m], basis[5, m] = dx, dy
            else:
                for row, term in enumerate((x * y * z, dx * to_sx, dy * to_sy, dz * to_sz, dx, dy)):
                    basis[row, m] = 0.5 * (basis[row, m] + term)


@inner
def project(matrix: Array, basis: Array, tracks: bool, out: Array) -> None:
    """out = basis @ matrix.T, reading the matrix once."""
    for k in range(matrix.shape[0]):
        value = dx = dy = dz = dcx = dcy = 0.0
        for m in range(matrix.shape[1]):
            weight = matrix[k, m]
            value += weight * basis[0, m]
            dx += weight * basis[1, m]
            dy += weight * basis[2, m]
            dz += weight * basis[3, m]
        if tracks:
            for m in range(matrix.shape[1]):
                dcx += matrix[k, m] * basis[4, m]
                dcy += matrix[k, m] * basis[5, m]
        out[0, k], out[1, k], out[2, k], out[3, k], out[4, k], out[5, k] = value, dx, dy, dz, dcx, dcy


@inner
def evaluate(model: Model, work: Work, theta: Array, signs: Array) -> float:
    """Half the deviance at theta. Leaves the mean, gradient and Fisher matrix in `work`."""
    tracks, signal, jacobian = model.tracks_centroid, work.signal, work.jacobian
    fill_basis(model.exponents, tracks, theta, signs, work.powers, work.basis)
    project(model.mix, work.basis, tracks, work.mixed if len(model.expand) else signal)
    if len(model.expand):
        project(model.expand, work.mixed, tracks, signal)

    cost, flux = 0.0, theta[FLUX]
    for k in range(len(work.mean)):
        noise = work.read_variance[k]
        mean = flux * signal[0, k] + theta[BACKGROUND] * model.pixels[k] + noise
        mean = work.mean[k] = max(mean, 0.1 * noise, 1e-100)
        count, weight = work.counts[k], work.used[k] / math.sqrt(mean)
        cost += work.used[k] * (mean - count - (count * math.log(mean / abs(count)) if count else 0.0))
        for p in range(FLUX):
            jacobian[p, k] = weight * flux * signal[1 + p, k]
        jacobian[FLUX, k] = weight * signal[0, k]
        jacobian[BACKGROUND, k] = weight * model.pixels[k]
        jacobian[PARAMETERS, k] = weight * (mean - count)

    for place, p in enumerate(work.active):
        total = 0.0
        for k in range(len(work.mean)):
            total += jacobian[p, k] * jacobian[PARAMETERS, k]
        work.gradient[p] = total
        for other in range(place + 1):
            q, total = work.active[other], 0.0
            for k in range(len(work.mean)):
                total += jacobian[p, k] * jacobian[q, k]
            work.fisher[p, q] = work.fisher[q, p] = total
    return cost


@inner
def disagreement(count: float, mean: float, slack: float) -> float:
    """One value's share of χ², allowing the response an error of variance `slack`."""
    # The deviance is fair to rare counts above the mean; Pearson's form allows negative ones below.
    excess = count - mean
    plain = 2 * (count * math.log(count / mean) - excess) if excess > 0 else excess**2 / mean
    return plain * mean / (mean + slack)
