"""The names of everything that the compiled fit reads and writes."""

from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Array

LINE_BYTES = 64

PARAMETERS = 10
SX, SY, SZ, CX, CY, CZ, SHARE, DEPTH, FLUX, BACKGROUND = range(PARAMETERS)
"""Places in a parameter vector. Lengths are over the response's reach; s is l², and SHARE is the light's
share in the source at -l."""
SEPARATION, CENTROID = (SX, SY, SZ), (CX, CY, CZ)


class Problem(NamedTuple):
    """A response on one box, the scene to be found in it, and the noise."""

    terms: Array
    """(4, M): the exponents of x, y and z, and the power of the depth."""
    mix: Array
    """(R, M): the response itself, or its first factor."""
    expand: Array
    """(R, fitted values): its second factor, if there are many, padded to cache lines."""
    check_terms: Array
    checks: Array
    """The response of the values that follow the fitted ones. They only judge the fit."""
    twist: Array
    """Over the checks' terms: the fitted values' part that is odd in both lx and ly, if the fit omits it."""
    pixels: Array
    read_variance: Array
    guess: Array
    """(10, fitted values): gives the flux, and the flux times the light's first and second moments."""
    templates: Array
    """(fitted values, T): the square root of the signal at each start."""
    refinements: Array
    """(T, 3, fitted values), if there are few: how l departs from each start with the values' roots."""
    starts: Array
    """Of `START`."""
    parameters: Array
    """Of `PARAMETER`, one for each."""
    axes: Array
    """Of `AXIS`."""
    active: Array
    """The parameters that are fitted."""
    octants: Array
    """Those that are searched."""
    degree: int
    sides: int
    """1 if the first source alone gives the signal."""
    is_folded: bool
    """Whether no term is odd in any axis of l, so that the counts are smooth in s down to zero."""
    rows: int
    """How many rows of the basis the active parameters need."""
    blind_flips: int
    """A bit for each flip of l's signs that the values cannot be trusted to show."""
    reports_signs: bool
    only_locates: bool
    """Whether to stop at the best fit, without intervals."""
    background_value: int
    """Which value sums dark pixels, or -1."""
    field_error: float
    excess_variance: float
    depth_precision: float
    tolerance: float
    """The gain in log-likelihood below which a step is the last."""


START = np.dtype([("theta", float, (PARAMETERS,)), ("octant", np.int64)])
PARAMETER = np.dtype([("low", float), ("high", float), ("row", np.int64)])
"""`row` is that of the signal which, but for a factor, is the mean's slope in this parameter."""
AXIS = np.dtype([(name, float) for name in ("reach", "center", "floor", "linear", "quadratic", "weight")])
"""With the terms of the systematic error."""

VALUE, FIRST_SLOPE, SECOND_SLOPE, BY_SHARE, BY_DEPTH, PIXELS, SIGNAL_ROWS = 0, 1, 4, 7, 8, 9, 10
"""Rows of the basis and the signal. With two sides the first three slopes are in l and the next in the
centroid; with one the first serve either."""


class Work(NamedTuple):
    """One frame's data and the scratch space for fitting it."""

    counts: Array
    """With the read variance added."""
    read_variance: Array
    used: Array
    """1, or 0 for a value that is left out."""
    tables: Array
    """(2, 4, degree + 1): each variable's polynomials, and their slopes."""
    basis: Array
    mixed: Array
    expanded: Array
    signal: Array
    mean: Array
    check_means: Array
    """(2, values): for the mirror image in hand, and for the best."""
    weight: Array
    weighted: Array
    factors: Array
    gradient: Array
    fisher: Array
    decomposed: Array
    covariance: Array
    low: Array
    high: Array
    step: Array
    change: Array
    free: Array
    trial: Array
    theta: Array
    fits: Array
    """(8, PARAMETERS): the best in each octant."""
    costs: Array
    scores: Array
    norms: Array
    active: Array
