"""SLMs whose latency varies in ways that the simulator's keys do not cover."""

import itertools

import numpy as np


def with_latency(draw, seed=0):
    """Meddles with a simulated bench. `draw(random, n)` gives the nth pattern's latency in ms."""

    def meddle(simulated):
        slm, show = simulated.slm, simulated.slm.show
        random, numbers = np.random.default_rng(seed), itertools.count()

        def show_late(levels):
            slm.lag_ms, slm.lag_spread_ms = draw(random, next(numbers)), 0
            show(levels)

        slm.show = show_late

    return meddle


LATENCIES = {
    "0 to 100 ms": lambda random, n: random.uniform(0, 100),
    "about 20 ms": lambda random, n: random.uniform(0, 35),
    "log-normal": lambda random, n: 20 * np.exp(0.6 * random.normal()),
    "rarely late": lambda random, n: 5 + 90 * (random.random() < 0.03),
    "grows": lambda random, n: 10 if n < 130 else 150,
}


def curve_error(phases, truth):
    """RMS in radians, and the error of the range as a share of it."""
    curve = np.pi * truth.phase_range_pi * np.linspace(0, 1, len(phases)) ** truth.phase_exponent
    scale, start = np.polyfit(curve, phases, 1)
    return np.std(phases - scale * curve - start), scale - 1
