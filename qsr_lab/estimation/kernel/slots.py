"""The names of everything that the compiled fit reads and writes."""

from typing import Annotated

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.lanes import DOUBLE_LANES, LANES
from qsr_lab.estimation.kernel.structs import Field, Struct, aligned_zeros

PARAMETERS = 11
SX, SY, SZ, CX, CY, CZ, SHARE, DEPTH, SIZE, FLUX, BACKGROUND = range(PARAMETERS)
"""Places in a parameter vector. Lengths are over the response's reach. s is l², and SHARE is the light's
share in the source at -l. Where c is fitted it is the light's centre, which is well known however unequal the
sources are; where it is held it is their midpoint. SIZE is the size² beyond the response's, in its unit."""
SEPARATION, CENTROID = (SX, SY, SZ), (CX, CY, CZ)
OCTANT, HELD, LEAST_BACKGROUND, START_SIZE = range(PARAMETERS, PARAMETERS + 4)
"""A start is a parameter vector, then its octant. One that the caller gives goes on with a bit for each
parameter that is held, and the background's lower bound."""

PANEL = 128
"""Many values are worked on this many at a time, in the processor's fastest cache."""
ROWS = 12
"""Of the signal: its value, its slopes in the fitted parameters, and two that `evaluate` adds."""
MOST_MINIMA = 64

Vector = Annotated[Array, Field(float, dimensions=1)]
Matrix = Annotated[Array, Field(float, dimensions=2)]
SingleVector = Annotated[Array, Field(np.float32, dimensions=1)]
SingleMatrix = Annotated[Array, Field(np.float32, dimensions=2)]
Indices = Annotated[Array, Field(np.int64, dimensions=1)]
Terms = Annotated[Array, Field(np.int32, dimensions=2)]
PerParameter = Annotated[Array, Field(float, (PARAMETERS,))]
Square = Annotated[Array, Field(float, (PARAMETERS, PARAMETERS))]
PerAxis = Annotated[Array, Field(float, (3,))]


class Problem(Struct):
    """A response on one box, the scene to be found in it, and the noise."""

    terms: Terms
    """(6, M): the exponents of x, y and z, and the power of the depth. Then where the run of terms ends that
    are alike in x and the depth, and the run that is alike in y too."""
    coefficients: Matrix
    """The response itself (M, values), if there are few values. It is laid out by `in_blocks`, as are the
    other matrices of a response."""
    mix: SingleMatrix
    expand: SingleMatrix
    """If there are many, its two factors (M, R) and (R, values)."""
    contract: SingleMatrix
    """Each panel of the second, transposed."""
    rank: int
    """R. The last factor is the background's."""
    check_terms: Terms
    checks: Matrix
    """The response of the values that follow the fitted ones. They only judge the fit."""
    skew: Matrix
    """Over the checks' terms: the fitted values' part that is odd in both lx and ly, if the fit omits it."""
    order: Indices
    """Which of a frame's values each of the kernel's is. Many come in order of their information, and are
    padded to whole panels with -1."""
    fitted: int
    """How many of the kernel's values come before the checks."""
    pixels: Vector
    read_variance: Vector
    background_value: int
    """Which value sums dark pixels, or -1."""

    guess: SingleMatrix
    """(12, fitted), in a tile: gives the flux, and the flux times the light's first and second moments."""
    starts: Matrix
    """(T, START_SIZE)."""
    templates: SingleMatrix
    """At each start: (fitted, T), the square root of the signal; with many values (R, T), its factors."""
    start_weights: SingleMatrix
    """(2, fitted), with many values: for comparing a frame with the templates, in read and in shot noise."""
    start_norms: SingleMatrix
    """(2, T): one over the templates' lengths, with those weights."""
    refinements: Matrix
    """(3 T, fitted), with few values: how l departs from each start with the values' roots."""

    low: PerParameter
    high: PerParameter
    active: Indices
    """The parameters that are fitted. The gradient, the Fisher matrix and a step follow this order."""
    row: Annotated[Array, Field(np.int64, (PARAMETERS,))]
    """Of the signal, which but for a factor is the mean's slope in each parameter. `ROWS` is for none."""
    rows: int
    """How many the basis fills."""
    octants: Indices
    """Those that are searched."""
    degree: int
    sides: int
    """1 if the first source alone gives the signal."""
    is_folded: bool
    """Whether no term is odd in any axis of l, so that the counts are smooth in s down to zero."""
    blind_flips: int
    """A bit for each flip of l's signs that the values cannot be trusted to show."""
    is_relative: bool
    """Whether l and -l are the same scene."""
    reports_signs: bool

    reach: PerAxis
    center: PerAxis
    axis_weights: PerAxis
    systematic: Annotated[Array, Field(float, (3, 3))]
    """The floor, linear and quadratic terms of each axis, or NaN."""
    shape_error: PerAxis
    """In l², for each unit of a fitted size⁴."""
    response_size: float
    field_error: float
    excess_variance: float
    depth_precision: float
    light_threshold: float
    """The log-likelihood ratio against background alone that counts as light."""
    locates_above: float
    """A frame with more effective photons than this gets its best fit alone, without intervals."""
    tolerance: float
    """The gain in log-likelihood below which a step is the last."""


class Work(Struct):
    """One frame's data and the scratch space for fitting it. Counts are over the excess noise factor²."""

    counts: Vector
    """With the read variance added."""
    reciprocals: Vector
    """Of the counts' magnitudes."""
    read_variance: Vector
    used: Vector
    """1, or 0 for a value that is left out."""
    lost: int
    frames: float
    light: float
    background: float
    """First guesses: the counts above the background, and that of one pixel."""
    signal_to_noise_squared: float
    """Of the plain sum of all values."""
    dark_cost: float
    """The least cost without a source. It is infinite if the frame is plainly lit."""
    tolerance: float
    low: PerParameter
    high: PerParameter
    is_centred: PerAxis
    """1 where c is the light's centre, and 0 where it is the midpoint."""

    tables: Matrix
    derivatives: Matrix
    basis: Matrix
    filled_rows: int
    """A bit for each that a source has been added to."""
    partials: Matrix
    """For one source: the signal, and its slopes in x, y, z, the depth and the size²."""
    unmixed: SingleMatrix
    mixed: SingleMatrix
    sums: Annotated[Array, Field(np.float32, (ROWS, PANEL))]
    weights: Matrix
    inverse_noise: SingleVector
    whitened: SingleMatrix
    """With many values: the signal's rows over the noise, times `whitening`."""
    whitening: float
    products: Annotated[Array, Field(float, (ROWS + 4, ROWS + 4))]
    signal: Vector
    mean: Vector
    check_means: Matrix
    """(2, checks): for the mirror image in hand, and for the best."""

    evaluated: PerParameter
    """Where the slopes in hand were taken."""
    evaluated_factors: Vector
    panel_costs: Vector
    """Of the last evaluation of many values. The factors are times the flux."""
    may_be_quadratic: bool
    """Whether that was of a pair's good fit, the best so far."""
    is_quadratic: bool
    """Whether the cost is now taken from the quadratic form, which follows."""
    exact_values: int
    """How many it leaves out."""
    seconds: PerAxis
    panel_fourths: Matrix
    quadratic_rise: float
    """The last evaluation's term of second order."""
    anchor: Vector
    anchor_cost: float
    anchor_whitening: float
    score: Vector
    gram: SingleMatrix
    """The factors' information, as `in_blocks` would lay it out. The next three serve to sum it."""
    weighted: SingleMatrix
    panel_gram: SingleMatrix
    upper_gram: SingleMatrix
    pulled: SingleMatrix
    """The rows of `mixed` times `gram`."""

    still_octant: int
    still_cost: float
    """If above 0, those slopes are of the last frame's best fit, and no rival was near it. A frame that
    they fit at less than this cost needs no search."""
    least_rise: float
    """Of the flips that were found hopeless."""
    factors: PerParameter
    gradient: PerParameter
    fisher: Square
    decomposed: Square
    pinned: int
    """A parameter that `descend` leaves as it is, or -1."""
    is_free: PerParameter
    step: PerParameter
    untaken: float
    """The fall in cost that a last step promised, if `descend` did not take it."""
    change: PerParameter
    trial: PerParameter
    theta: PerParameter

    features: SingleMatrix
    moments: Annotated[Array, Field(float, (12,))]
    scores: SingleVector
    top_score: float
    minima: Annotated[Array, Field(float, (MOST_MINIMA, PARAMETERS))]
    costs: Annotated[Array, Field(float, (MOST_MINIMA,))]
    octants: Annotated[Array, Field(np.int64, (MOST_MINIMA,))]
    found: int
    """How many minima there are."""
    best: int
    best_mean: Vector
    covariance: Square
    """Of the best minimum, by parameter."""
    size_change: float
    """How far SIZE moves within the intervals of l."""


def work_for(problem: Problem) -> Work:
    values, rank, few = len(problem.order), problem.rank, 0 if problem.rank else problem.fitted
    many, checks = problem.fitted - few, values - problem.fitted
    width = max(few or problem.terms.shape[1], checks)
    width += -width % DOUBLE_LANES
    blocks = -(-rank // LANES)
    vectors = ("counts", "reciprocals", "read_variance", "used", "signal", "mean", "best_mean")
    return Work(
        **{name: aligned_zeros((values,)) for name in vectors},
        tables=np.zeros((12, problem.degree + 1)),
        derivatives=np.zeros((9, problem.degree + 2)),
        basis=aligned_zeros((ROWS, width)),
        partials=aligned_zeros((6, width)),
        unmixed=aligned_zeros((ROWS, width), np.float32),
        **{name: aligned_zeros((ROWS, blocks * LANES), np.float32) for name in ("mixed", "pulled")},
        **{name: np.zeros(rank) for name in ("evaluated_factors", "anchor", "score")},
        weighted=aligned_zeros((rank + 4, PANEL), np.float32),
        panel_gram=aligned_zeros((rank + 4, LANES), np.float32),
        upper_gram=aligned_zeros((rank + 1, blocks * LANES), np.float32),
        panel_costs=np.zeros(many // PANEL),
        panel_fourths=np.zeros((3, many // PANEL)),
        gram=aligned_zeros((blocks * rank, LANES), np.float32),
        weights=np.zeros((2, few)),
        inverse_noise=aligned_zeros((many,), np.float32),
        whitened=aligned_zeros((ROWS + 4, many), np.float32),
        check_means=np.zeros((2, checks)),
        features=aligned_zeros((2, max(problem.fitted, rank)), np.float32),
        scores=aligned_zeros((len(problem.starts),), np.float32),
    )
