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
"""From this many counts on, a linear guess is close, and shot noise outweighs read noise."""
_RIVAL_MARGIN = 10.0
"""A dim frame's start may lead to a rival minimum if its cost is this close to the best start's."""


@inner
def search(problem: Problem, work: Work, given_octant: int, out: Any, residuals: Array) -> None:
    """Fills `work.minima`. `out` describes the best, or says that there is no light.

    With a `given_octant` other than -1, `work.theta` is the only start.
    """
    theta, flips, fitted = work.theta, problem.octants, problem.fitted
    is_many, is_dim, is_bright = len(problem.expand) > 0, work.light < DIM_PHOTONS, int(work.light > _BRIGHT)
    is_scored = is_balancing = is_balanced = False
    # A dim frame cannot show the faint differences between flips that a bright one is not trusted with.
    skipped = problem.blind_flips & ~1 if is_dim and is_many else 0
    least, out.status = math.inf, NO_LIGHT
    for attempt in range(MOST_MINIMA // 8):
        first, before = work.octants[work.best] if is_balancing else given_octant, least
        if attempt == 0 and first < 0 and is_bright and len(problem.guess):
            first = guess(problem, work)
            # The most informative quarter of the values brings the guess within about a σ.
            length = max(fitted // (4 * PANEL), 1) * PANEL
            if first >= 0 and 3 * length <= fitted:
                theta[BACKGROUND] = work.background
                descend(problem, work, first, work.tolerance, math.inf, length)
                if len(flips) > 1:
                    fill_covariance(problem, work)
                    skipped = hopeless_flips(problem, work, first, length)
        if first < 0:
            if not is_scored:
                score_starts(problem, work, is_bright)
            margin = _RIVAL_MARGIN + 0.03 * work.light if out.status == OK else math.inf
            is_scored, first = True, take_start(problem, work, is_bright, margin)
            if first < 0:
                break
            theta[BACKGROUND] = work.background
            if is_dim and not is_many:
                drop_starts_near(problem, work, theta)
        for index in range(len(flips) if given_octant < 0 else 1):
            octant = first ^ flips[index]
            if skipped >> flips[index] & 1:
                continue
            if index or is_balancing:
                copy(work.minima[work.best], theta)
            if is_balancing:
                balance(problem, work)
            give_up = least + 3 * SIGN_RISE if work.found else work.dark_cost - problem.light_threshold
            cost = descend(problem, work, octant, work.tolerance, give_up, fitted)
            if not (work.found or cost < give_up):
                return
            copy(theta, work.minima[work.found])
            work.costs[work.found], work.octants[work.found] = cost, octant
            work.found += 1
            if is_dim and is_scored and not is_many:
                drop_starts_near(problem, work, theta)
            if cost < least:
                least, work.best = cost, work.found - 1
                describe_best(problem, work, octant, out, residuals)
                if is_many and not (index or is_balancing or is_dim or skipped) and len(flips) > 1:
                    skipped = hopeless_flips(problem, work, octant, fitted) if out.status == OK else 0
        if given_octant >= 0:
            break
        if out.status != OK:
            # Many values have few false minima: a second start that does no better settles it.
            if is_balancing or attempt >= 3 or (is_many and least > 0.99 * before):
                break
            skipped = skipped if is_dim else 0
            continue
        # A fit inside the range that explains a bright frame cannot be beaten by much, unless it is trapped.
        copy(work.minima[work.best], theta)
        is_balancing = not (is_balanced or (is_dim and is_many)) and balance(problem, work)
        is_balanced = is_balanced or is_balancing
        if not is_balancing and (is_many or not is_dim):
            break
