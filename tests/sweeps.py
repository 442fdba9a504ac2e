"""Random phase sweeps, for the tests and the benchmark of the sweep reader."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Sweep:
    swept: np.ndarray
    power: np.ndarray
    phases: np.ndarray
    """The truth at each of 256 levels."""
    fixed: int
    description: str

    def error(self, curve):
        """The largest error at any level, as a share of the range."""
        return np.abs(curve.phases - self.phases).max() / self.phases[-1]


def random_sweep(seed):
    random = np.random.default_rng(seed)
    t = np.linspace(0, 1, 256)
    kind = random.choice(["power", "exponential", "s-shaped", "wavy"])
    bend = random.uniform()
    shape = {
        "power": t ** (0.8 + 1.4 * bend),
        "exponential": np.expm1((5 * bend - 2.5) * t) / (5 * bend - 2.5),
        "s-shaped": np.tanh((1 + 3 * bend) * (t - random.uniform(0.35, 0.65))),
        "wavy": t + 0.04 * bend * np.sin(random.uniform(4, 12) * t + random.uniform(0, 6)),
    }[kind]
    turns = random.uniform(1.3, 3) if random.uniform() < 0.7 else random.uniform(3, 6)
    phases = np.pi * turns * (shape - shape[0]) / np.ptp(shape)
    fixed = random.choice([0, 255, random.integers(256)], p=[0.6, 0.1, 0.3])
    step = random.choice([1, 1, 2, 5])
    swept = np.arange(0, 256, step)
    signal = np.sin((phases[swept] - phases[fixed]) / 2) ** 2
    signal = 1 - signal if random.uniform() < 0.2 else signal
    power, noise = signal + random.uniform(0, 3) * random.integers(2), random.uniform(0, 0.05)
    power += noise * random.normal(size=len(swept)) * (signal + 0.2 if random.integers(2) else 1)
    strays = random.choice(len(swept), random.integers(0, 1 + len(swept) // 40), replace=False)
    power[strays] += random.choice([-1, 1], len(strays)) * random.uniform(0.1, 1.5, len(strays))
    description = f"{turns:.2f}π, {kind} {bend:.2f}, fixed {fixed}, step {step}, noise {noise:.3f}"
    return Sweep(swept, power * 10 ** random.uniform(-6, 4), phases, fixed, description)
