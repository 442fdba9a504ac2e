"""Compiled Fisher scoring within bounds."""

import math

from qsr_lab.arrays import Array
from qsr_lab.estimation.kernel.algebra import clip, copy
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.likelihood import evaluate
from qsr_lab.estimation.kernel.quadratic import make_quadratic
from qsr_lab.estimation.kernel.slots import CX, DEPTH, FLUX, PARAMETERS, SHARE, SIZE, Problem, Work

_MOST_STEPS, _MOST_STEPS_OF_MANY = 200, 20
_LINEAR_PLACE, _LINEAR_DEPTH, _LINEAR_SIZE = 0.03, 0.05, 3e-3
"""Changes over which the darkest values' weights change by their own size."""


@inner
def decompose(problem: Problem, work: Work) -> None:
    """LDLᵀ of the Fisher matrix over the free parameters, with the reciprocal of D on the diagonal."""
    factor, rounding = work.decomposed, 3e-7 if len(problem.expand) else 1e-14
    for i in range(len(problem.active)):
        for j in range(i + 1):
            total = work.fisher[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k] * factor[k, k]
            factor[i, j] = total
        factor[i, i] = work.is_free[i] / max(factor[i, i], rounding * work.fisher[i, i] + 1e-200)


@inner
def solve(problem: Problem, work: Work, vector: Array) -> None:
    """After `decompose`: replace `vector` by fisher⁻¹ vector over the free parameters, and zero elsewhere."""
    count, factor = len(problem.active), work.decomposed
    for i in range(count):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total * factor[i, i]
    for done in range(1, count):
        i, total = count - 1 - done, 0.0
        for k in range(i + 1, count):
            total += factor[k, i] * vector[k]
        vector[i] -= factor[i, i] * total


@inner
def _bounded_step(problem: Problem, work: Work, theta: Array) -> float:
    """Leave the scoring step in `work`, and return the fall in cost that it promises."""
    low, high, step, change, gradient = work.low, work.high, work.step, work.change, work.gradient
    active, count = problem.active, len(problem.active)
    for i in range(count):
        p, step[i], change[i] = active[i], 0.0, -gradient[i]
        is_held = theta[p] <= low[p] if gradient[i] >= 0 else theta[p] >= high[p]
        work.is_free[i] = 0.0 if is_held or p == work.pinned or low[p] == high[p] else 1.0
    promise = 0.0
    for _ in range(PARAMETERS):
        decompose(problem, work)
        solve(problem, work, change)
        # Go as far as the first bound, hold that parameter there, and solve for the others again.
        fraction, blocked = 1.0, -1
        for i in range(count):
            room = (high[active[i]] if change[i] > 0 else low[active[i]]) - theta[active[i]] - step[i]
            if abs(fraction * change[i]) > abs(room):
                fraction, blocked = abs(room / change[i]), i
        for i in range(count):
            step[i] += fraction * change[i]
        if blocked >= 0:
            work.is_free[blocked] = 0.0
            step[blocked] += math.copysign(1e-15 * theta[active[blocked]], change[blocked])
        promise = 0.0
        for i in range(count):
            total = -gradient[i]
            for j in range(count):
                total -= work.fisher[i, j] * step[j]
            change[i] = total
            promise += 0.5 * step[i] * (total - gradient[i])
        if blocked < 0:
            break
    return promise


@inner
def _advance(problem: Problem, work: Work, theta: Array, damping: float) -> None:
    """`work.trial` = theta + damping · step, bent along the valley in which the light keeps its width."""
    trial, low, high = work.trial, work.low, work.high
    for p in range(PARAMETERS):
        trial[p] = clip(theta[p], low[p], high[p])
    for i in range(len(problem.active) if damping else 0):
        p = problem.active[i]
        trial[p] = clip(theta[p] + damping * work.step[i], low[p], high[p])
    old, new = theta[SHARE], trial[SHARE]
    for axis in range(3 if damping and new != old else 0):
        if work.is_centred[axis] and axis != work.pinned and low[axis] < theta[axis] < high[axis]:
            width = trial[axis] * old * (1 - old) + theta[axis] * (1 - 2 * old) * (new - old)
            trial[axis] = clip(width / (new * (1 - new)), low[axis], high[axis])


@inner
def _nonlinearity(problem: Problem, work: Work, theta: Array) -> tuple[float, float]:
    """How large the step is beside the range in which the model is linear: in s, and in anything."""
    in_s = in_any = 0.0
    for i in range(len(problem.active)):
        p, step = problem.active[i], abs(work.step[i])
        if p < CX:
            in_s = max(in_s, step / theta[p])
            step = 1.0 if theta[p] <= work.low[p] < work.high[p] else step / theta[p]
        elif p < SHARE:
            step *= problem.reach[p - CX] * math.sqrt(problem.axis_weights[p - CX]) / _LINEAR_PLACE
        elif p == SHARE:
            step /= theta[p] * (1 - theta[p])
        elif p <= FLUX:
            step /= _LINEAR_DEPTH if p == DEPTH else _LINEAR_SIZE + abs(theta[p]) if p == SIZE else theta[p]
        in_any = max(in_any, step if p <= FLUX else 0.0)
    return in_s, in_any


@inner
def descend(
    problem: Problem, work: Work, octant: int, tolerance: float, give_up: float, length: int
) -> float:
    """Move `work.theta` to the nearest minimum and return its cost. The rest of `work` is a `step` before it.

    The search ends early if it plainly cannot get below `give_up`. If `length` is less than the number of
    fitted values, it is one step by that many alone. If it is 0, as for `evaluate`, it is one step that must
    be the last, or else the cost is infinite.
    """
    theta, is_many = work.theta, len(problem.expand) > 0
    if work.may_be_quadratic:
        make_quadratic(problem, work)
    work.may_be_quadratic = False
    cost, damping, last_promise, work.untaken = math.inf, 0.0, 0.0, 0.0
    for _ in range(_MOST_STEPS_OF_MANY if is_many else _MOST_STEPS):
        _advance(problem, work, theta, damping)
        trial_cost = evaluate(problem, work, work.trial, octant, length)
        if damping > 0 and not trial_cost < cost:
            if damping < (0.05 if is_many else 1e-3):
                break
            damping *= 0.3
            continue
        # Where the scoring steps keep overshooting, creeping on gains nothing.
        is_stuck = damping < 1 and cost - trial_cost < 0.1 * tolerance
        cost, damping = trial_cost, 1.0
        copy(work.trial, theta)
        promise = _bounded_step(problem, work, theta)
        if is_stuck or cost - 2 * promise > give_up:
            break
        in_s, in_any = _nonlinearity(problem, work, theta)
        # The rounding error of the cost; and a frame that fits badly is not worth the last digits.
        slack = 1e-15 * work.counts[0] + 0.02 * tolerance * is_many * max(
            cost - promise - 2 * problem.fitted, 0.0
        )
        is_last = not promise > tolerance + slack or 0 < length < problem.fitted
        # The step after this would be negligible if steps shrink fast, or if the model is linear over it.
        if in_any < 0.1:
            is_last = is_last or (promise < 1 and promise * promise < 10 * tolerance * last_promise)
            # The misfit is judged before that step, and among few values it has little room for one.
            is_short = promise < (40 if is_many else 1)
            is_last = is_last or (is_short and promise * in_any * in_any < 0.02 * tolerance)
        if is_last:
            # So small a step needs no check, unless odd terms bend it near s = 0.
            if not (promise > 0 and (in_s <= 0.5 or problem.is_folded or 0 < length < problem.fitted)):
                work.untaken = promise
                break
            _advance(problem, work, theta, damping)
            copy(work.trial, theta)
            return cost - promise
        if not length:
            return math.inf
        last_promise = promise
    for i in range(PARAMETERS):
        work.step[i] = 0.0
    return cost if length else math.inf
