"""Compiled: finds the minima of one frame's cost, and whether the frame holds any light."""

import math
from typing import Any

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import DIM_PHOTONS, SIGN_RISE
from qsr_lab.estimation.kernel.algebra import copy
from qsr_lab.estimation.kernel.best_fit import describe_best, fill_covariance
from qsr_lab.estimation.kernel.compiling import inner
from qsr_lab.estimation.kernel.descent import descend
from qsr_lab.estimation.kernel.loading import guess, score_starts, take_start
from qsr_lab.estimation.kernel.rivals import balance, drop_starts_near, hopeless_flips
from qsr_lab.estimation.kernel.slots import BACKGROUND, MOST_MINIMA, PANEL, Problem, Work
from qsr_lab.estimation.statuses import NO_LIGHT, OK

_BRIGHT = 3e4
"""From this many counts on, a linear guess is close."""
_MISFIT_TELLS = 3e5
"""Among many values, the misfit exposes a false minimum only from about this many counts on."""
_RIVAL_COST, _RIVAL_SHARE = 8.0, 0.02
"""A start may lead to a rival minimum if it explains this many counts fewer than the best, and this share."""
_ALL_FLIPS = 0b11111110
_UNRIVALLED_RISE = 600.0
"""Half of this is far more than the noise of a cost."""


@inner
def _keep(problem: Problem, work: Work, octant: int, cost: float, out: Any, residuals: Array) -> bool:
    """Notes the minimum in `work.theta`. Returns whether it is the best so far, which `out` describes."""
    is_best, is_quadratic = work.found == 0 or cost < work.costs[work.best], work.is_quadratic
    if is_best and is_quadratic:
        # The best fit is that of the values. If it is far better, the weights were not to be trusted.
        work.is_quadratic, is_quadratic = False, cost > work.costs[work.best] - SIGN_RISE
        tolerance = work.tolerance * (10 if is_quadratic else 1)
        exact = descend(problem, work, octant, tolerance, math.inf, problem.fitted)
        if not is_quadratic:
            cost, is_best = exact, exact < work.costs[work.best]
    copy(work.theta, work.minima[work.found])
    work.costs[work.found], work.octants[work.found] = cost, octant
    work.found += 1
    if is_best:
        work.best = work.found - 1
        describe_best(problem, work, octant, out, residuals)
        work.is_quadratic = is_quadratic and out.status == OK
        # The form costs several evaluations, which only a search of mirror images repays.
        is_worth_it = len(problem.expand) > 0 and len(problem.octants) > 1
        work.may_be_quadratic = is_worth_it and out.status == OK and not is_quadratic
    return is_best


@inner
def _is_still(problem: Problem, work: Work, out: Any, residuals: Array) -> bool:
    """Whether one step with the last frame's slopes fits this one, to a few hundredths of σ."""
    if not (work.still_cost > 0 and work.dark_cost == math.inf):
        return False
    copy(work.evaluated, work.theta)
    cost = descend(problem, work, work.still_octant, work.tolerance, math.inf, 0)
    if cost < work.still_cost and _keep(problem, work, work.still_octant, cost, out, residuals):
        work.found, work.may_be_quadratic = int(out.status == OK), False
    return work.found > 0


@inner
def _refined_guess(problem: Problem, work: Work) -> tuple[int, int]:
    """`work.theta` for a bright frame in a tile. Returns its octant or -1, and the hopeless flips."""
    octant, length = guess(problem, work), max(problem.fitted // (4 * PANEL), 1) * PANEL
    work.theta[BACKGROUND] = work.background
    if octant < 0 or 3 * length > problem.fitted:
        return octant, 0
    # The most informative quarter of the values brings the guess within about a σ.
    descend(problem, work, octant, work.tolerance, math.inf, length)
    fill_covariance(problem, work)
    return octant, hopeless_flips(problem, work, octant, length)


@inner
def _descend_in_octants(
    problem: Problem, work: Work, first: int, skipped: int, is_balancing: bool, out: Any, residuals: Array
) -> int:
    """From `work.theta`, and from the best fit's mirror images but those `skipped`. Returns the latter."""
    flips, is_many, tried = problem.octants, len(problem.expand) > 0, 0
    for turn in range(2 * len(flips)):
        index = turn % len(flips)
        if (skipped | tried) >> flips[index] & 1:
            continue
        tried |= 1 << flips[index]
        if index or is_balancing:
            copy(work.minima[work.best], work.theta)
        if is_balancing:
            balance(problem, work)
        give_up = (
            work.costs[work.best] + 3 * SIGN_RISE if work.found else work.dark_cost - problem.light_threshold
        )
        cost = descend(problem, work, first ^ flips[index], work.tolerance, give_up, problem.fitted)
        if not (work.found or cost < give_up):
            break
        # A second way to the same misfit has the same mirror images.
        is_again = work.found > 0 and out.status != OK and first == work.octants[work.best]
        is_again = is_again and cost > 0.99 * work.costs[work.best]
        is_best = _keep(problem, work, first ^ flips[index], cost, out, residuals)
        if index and is_best:
            # The others were judged from a fit that has now proved wrong.
            skipped = 0
        if is_many and not (index or is_balancing or skipped == _ALL_FLIPS):
            if not is_best or (is_again and out.status != OK):
                break
            if out.status == OK and not (skipped and len(problem.guess)):
                skipped = hopeless_flips(problem, work, first, problem.fitted)
                # A dim frame cannot show the faint differences that a bright one is not trusted with.
                skipped |= problem.blind_flips & _ALL_FLIPS * (work.light < DIM_PHOTONS)
    return skipped


@inner
def search(problem: Problem, work: Work, given_octant: int, out: Any, residuals: Array) -> None:
    """Fills `work.minima`. `out` describes the best, or says that there is no light.

    With a `given_octant` other than -1, `work.theta` is the only start.
    """
    if given_octant < 0 and _is_still(problem, work, out, residuals):
        return
    is_many, is_dim = len(problem.expand) > 0, work.light < DIM_PHOTONS
    is_scored = is_balancing = is_balanced = False
    first, skipped = given_octant, _ALL_FLIPS * (given_octant >= 0)
    out.status, work.least_rise, others = NO_LIGHT, math.inf, 0
    for index in range(1, len(problem.octants)):
        others |= 1 << problem.octants[index]
    if first < 0 and work.light > _BRIGHT and len(problem.guess):
        first, skipped = _refined_guess(problem, work)
    seeks_rivals = work.light < _MISFIT_TELLS and not len(problem.guess) if is_many else is_dim
    least_score = 0.0
    for attempt in range(4 if is_many else MOST_MINIMA // 8):
        if first < 0:
            if not is_scored:
                score_starts(problem, work)
            is_scored, first = True, take_start(problem, work, least_score)
            if first < 0:
                break
            work.theta[BACKGROUND] = work.background
        before, found = work.costs[work.best] if work.found else math.inf, work.found
        skipped = _descend_in_octants(problem, work, first, skipped, is_balancing, out, residuals)
        if given_octant >= 0 or not work.found:
            return
        # Among many values, a further start that does no better settles it.
        first, is_settled = -1, is_many and not is_balancing and work.costs[work.best] > before - 0.5
        if out.status != OK:
            if is_balancing or attempt >= 3 or (is_many and work.costs[work.best] > 0.99 * before):
                break
            skipped, least_score = 0, 0.0
        else:
            # A fit inside the range that explains a bright frame cannot be beaten by much, unless trapped.
            copy(work.minima[work.best], work.theta)
            is_balancing = not (is_balanced or skipped & others == others or (is_dim and is_many))
            is_balancing = (
                is_balancing and not out.effective_photons > problem.locates_above and balance(problem, work)
            )
            if is_balancing:
                first, is_balanced = work.octants[work.best], True
            elif is_settled or not seeks_rivals:
                break
            missed = _RIVAL_SHARE + _RIVAL_COST * problem.excess_variance / out.effective_photons
            least_score = work.top_score * math.sqrt(max(1 - missed, 0.0))
        if is_scored and (seeks_rivals or is_many):
            drop_starts_near(problem, work, work.minima[found], least_score)
    if work.found == 1 and out.status == OK and len(problem.guess) and work.least_rise > _UNRIVALLED_RISE:
        work.still_octant, work.still_cost = work.octants[0], work.costs[0] + min(work.least_rise / 2, 1e4)
