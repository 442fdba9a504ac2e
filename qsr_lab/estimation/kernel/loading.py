"""Compiled: takes in one frame's values, and chooses where its fits start."""

import math

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.algebra import SINGLE_ZERO, clip, copy, four_products, multiply
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.lanes import LANES
from qsr_lab.estimation.kernel.likelihood import cost_without_light
from qsr_lab.estimation.kernel.slots import (
    BACKGROUND,
    CX,
    DEPTH,
    FLUX,
    OCTANT,
    PANEL,
    PARAMETERS,
    SHARE,
    SIZE,
    Problem,
    Work,
)
from qsr_lab.estimation.kernel.structs import part

_PLAINLY_LIT = 12.0
"""A sum of all values that is this many σ above the background needs no likelihood ratio."""
_FARTHEST_MOVE = 0.2
_FIRST, _SECOND, _CROSS = 1, 4, 7
"""Rows of `Problem.guess` after the flux: x, y, z; xx, yy, zz; yz, xz, xy."""


@inner
def load(problem: Problem, work: Work, values: Array, read_variance: Array, frames: float) -> None:
    """Take in one row, which is the sum of `frames` frames."""
    scale, dark, count = 1 / problem.excess_variance, problem.background_value, len(problem.order)
    for k in range(count):
        work.counts[k] = values[problem.order[k]] if problem.order[k] >= 0 else math.nan
    for k in range(count):
        work.read_variance[k] = read_variance[k] * (frames * scale * scale)
    lost = 0
    for k in range(count):
        is_used = abs(work.counts[k]) < math.inf
        shifted = work.counts[k] * scale + work.read_variance[k] if is_used else 0.0
        work.used[k], work.counts[k] = 1.0 if is_used else 0.0, shifted
        work.reciprocals[k] = 1 / (abs(shifted) + 1e-150)
        lost += (not is_used) & (problem.order[k] >= 0)
    # The last frame's slopes hold its weights.
    if lost or work.lost or frames != work.frames:
        work.still_cost = 0.0
    work.lost, work.frames, work.is_quadratic, work.may_be_quadratic = lost, frames, False, False
    copy(problem.low, work.low)
    copy(problem.high, work.high)
    # The bound is stated for one frame's least read variance.
    work.low[BACKGROUND] *= frames
    work.background, work.pinned, work.found, work.best, work.tolerance = 0.0, -1, 0, 0, problem.tolerance
    if dark >= 0 and work.used[dark]:
        level = (work.counts[dark] - work.read_variance[dark]) / problem.pixels[dark]
        work.background = max(level, 0.7 * work.low[BACKGROUND])


@inner
def weigh_light(problem: Problem, work: Work) -> None:
    """Sets `light` and `dark_cost`, and leaves each value's own light in the first row of `features`."""
    dark, background = problem.background_value, work.background
    light = variance = pixels = 0.0
    for k in range(problem.fitted):
        used = 0.0 if k == dark else work.used[k]
        floor = work.read_variance[k] + background * problem.pixels[k]
        own = used * (work.counts[k] - floor)
        work.features[0, k] = own
        light, variance, pixels = light + own, variance + used * floor, pixels + used * problem.pixels[k]
    if dark >= 0:
        share = pixels / problem.pixels[dark]
        variance += share * share * abs(work.counts[dark])
    work.light, work.signal_to_noise_squared = light, light * light / (abs(light) + abs(variance) + 1)
    is_lit = light > _PLAINLY_LIT * math.sqrt(abs(variance) + 1)
    work.dark_cost = math.inf if is_lit else cost_without_light(problem, work)


@inner
def guess(problem: Problem, work: Work) -> int:
    """`work.theta` from the light's moments. Returns its octant, or -1 if there is none."""
    moments, theta = work.moments, work.theta
    for group in range(3):
        i = 4 * group
        sums = four_products(part(work.features[0], 0, problem.fitted), problem.guess, i, SINGLE_ZERO)
        moments[i], moments[i + 1], moments[i + 2], moments[i + 3] = sums
    flux = moments[0]
    if work.lost or not flux > 0:
        return -1
    for i in range(12):
        moments[i] /= flux
    share = (work.low[SHARE] + work.high[SHARE]) / 2
    theta[FLUX], theta[DEPTH], theta[SHARE] = flux, 0.0, share
    for axis in range(3):
        centre = theta[CX + axis] = moments[_FIRST + axis]
        moments[_SECOND + axis] -= centre * centre
        moments[_CROSS + axis] -= moments[_FIRST + (axis + 1) % 3] * moments[_FIRST + (axis + 2) % 3]
    # The size shows across the pair, as the lesser eigenvalue of the lateral covariance.
    x, y = problem.reach[0], problem.reach[1]
    xx, yy, xy = moments[_SECOND] * x * x, moments[_SECOND + 1] * y * y, moments[_CROSS + 2] * x * y
    across = (xx + yy) / 2 - math.sqrt((xx - yy) * (xx - yy) / 4 + xy * xy)
    theta[SIZE] = clip(across, work.low[SIZE], work.high[SIZE])
    moments[_SECOND] -= theta[SIZE] / (x * x)
    moments[_SECOND + 1] -= theta[SIZE] / (y * y)
    best, most = problem.octants[0], -math.inf
    for index in range(len(problem.octants)):
        octant, agreement = problem.octants[index], 0.0
        for axis in range(3):
            differ = (octant >> (axis + 1) % 3 ^ octant >> (axis + 2) % 3) & 1
            agreement += (1 - 2 * differ) * moments[_CROSS + axis]
        if agreement > most:
            best, most = octant, agreement
    for axis in range(3):
        s = moments[_SECOND + axis] / (4 * share * (1 - share))
        theta[axis] = clip(s, 0.003 * work.high[axis], work.high[axis])
    return best


@inner
def _factor_features(problem: Problem, work: Work, weights: Array) -> None:
    """The second row of `features`: the weighted light's product with each of the response's factors."""
    light, features, peak = work.features[0], work.features[1], SINGLE_ZERO
    for k in range(problem.fitted):
        peak = light[k] if light[k] > peak else peak
    blocks = (problem.rank + LANES - 1) // LANES
    for panel in range(problem.fitted // PANEL):
        for k in range(PANEL):
            # A value that is left out is most likely saturated.
            i = panel * PANEL + k
            work.sums[0, k] = weights[i] * (light[i] if work.used[i] else peak)
        multiply(work.sums, 1, PANEL, problem.contract, panel * blocks, problem.rank, work.pulled)
        for r in range(problem.rank):
            features[r] = work.pulled[0, r] + (features[r] if panel else SINGLE_ZERO)


@inner
def _weighting(work: Work) -> int:
    """1 if shot noise outweighs the rest, else 0."""
    return int(work.signal_to_noise_squared > 0.8 * work.light)


@inner
def score_starts(problem: Problem, work: Work) -> None:
    """A matched filter for each start. With few values it is on their roots, whose noise is all alike."""
    scores, features, is_bright = work.scores, work.features[1], _weighting(work)
    if len(problem.expand):
        _factor_features(problem, work, problem.start_weights[is_bright])
    else:
        for k in range(problem.fitted):
            features[k] = math.sqrt(max(np.float64(work.features[0, k]), 0.0))
    for t in range(len(scores)):
        scores[t] = 0.0
    for i in range(len(problem.templates)):
        feature = features[i]
        for t in range(len(scores)):
            scores[t] += feature * problem.templates[i, t]
    for t in range(len(scores)):
        scores[t] *= problem.start_norms[is_bright, t]
    work.top_score = 0.0


@inner
def take_start(problem: Problem, work: Work, least_score: float) -> int:
    """The best start that is left, into `work.theta`, if it scores above `least_score`.

    Returns its octant, or -1.
    """
    theta, scores, key = work.theta, work.scores, 0
    for t in range(len(scores)):
        # Positive numbers are ordered as their bits are, which vector instructions can compare.
        own = int(np.int64(np.float32(scores[t]).view(np.int32))) << 32 | t
        key = own if own > key else key
    start = key & 0xFFFFFFFF
    most = np.float64(scores[start])
    is_first = not work.top_score
    work.top_score = max(work.top_score, most)
    if not most > least_score:
        return -1
    scores[start] = -math.inf
    for p in range(PARAMETERS):
        theta[p] = problem.starts[start, p]
    amplitude = most * problem.start_norms[_weighting(work), start]
    theta[FLUX] = amplitude if len(problem.expand) else amplitude * amplitude
    for axis in range(3 if is_first and len(problem.refinements) else 0):
        l, move = math.sqrt(theta[axis]), 0.0
        for k in range(problem.fitted):
            move += problem.refinements[3 * start + axis, k] * work.features[1, k]
        l = max(l + clip(move / amplitude, -_FARTHEST_MOVE, _FARTHEST_MOVE), 0.1 * l)
        theta[axis] = l * l
    return int(problem.starts[start, OCTANT])
