"""Compiles the simulator's loops, which would otherwise make its first frame look like a stalled camera."""

import numpy as np

from qsr_simulators.bench import SimulatedBench
from qsr_simulators.noise import noisy_electrons


def warm_up(simulated: SimulatedBench) -> None:
    """Leaves the simulation's time and random numbers as they are."""
    simulated.expected_image(np.zeros(simulated.slm.shape, np.uint8))
    dark = np.zeros((1, 1), np.float32)
    noisy_electrons(dark, dark, np.random.default_rng(0))
