"""Damped least squares: Levenberg (1944) and Marquardt (1963)."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from qsr_lab.arrays import Array

State = TypeVar("State")


def levenberg_marquardt(
    start: State,
    cost: Callable[[State], float],
    linearise: Callable[[State], tuple[Array, Array]],
    advance: Callable[[State, Array], State],
    is_settled: Callable[[float, float], bool],
    rounds: int,
) -> State:
    """The state at the nearest minimum. A state may be anything, such as a light path with its residuals.

    Args:
        start: Where to begin.
        cost: Of a state.
        linearise: The cost's curvature (n, n) and gradient (n,) at a state, in any common scale. It may
            reweight the cost.
        advance: The state after a step (n,).
        is_settled: Whether to stop, given the cost before and after a step that lowered it.
        rounds: The most times to linearise.
    """
    state, damping = start, 1e-4
    for _ in range(rounds):
        curvature, gradient = linearise(state)
        before = cost(state)
        while damping < 1e3:
            trial = advance(
                state, -np.linalg.solve(curvature + damping * np.diag(np.diag(curvature)), gradient)
            )
            if (after := cost(trial)) < before:
                break
            damping = max(10 * damping, 1e-3)
        else:
            break
        state, damping = trial, damping / 20
        if is_settled(before, after):
            break
    return state
