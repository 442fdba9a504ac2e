"""What differs from one frame to the next: pointing, vibration, the source's power and the SLM's depth."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from qsr_lab.arrays import Array
from qsr_simulators.truth import Truth

_PHASE_NODES, _PHASE_WEIGHTS = legendre.leggauss(32)
_AMPLITUDE_PER_NODE = 0.06


@dataclass(frozen=True)
class Moment:
    pointing: tuple[float, float] = (0.0, 0.0)
    """(x, y) added to the sources' place, in λ/NA."""
    power: float = 1.0
    depth: float = 1.0
    """The factor on the SLM's phase."""
    vibration: tuple[tuple[float, float], ...] = ((0.0, 1.0),)
    """Displacements, in units of the amplitude, each with the share of the exposure that it stands for."""


class Unsteadiness:
    def __init__(self, truth: Truth) -> None:
        self._random = truth.random("frames")
        self._wander_phases = truth.random("wander").uniform(0, 2 * np.pi, (2, 64))
        self._swing_phase, self._flicker_phase = truth.random("swing").uniform(0, 2 * np.pi, 2)
        self._vibration_phase = truth.random("vibration").uniform(0, 2 * np.pi)

    def during(self, truth: Truth, start_s: float, end_s: float) -> Moment:
        """For one exposure. Each call draws anew."""
        time_s = (start_s + end_s) / 2
        jitter_x, jitter_y, noise, flicker = self._random.standard_normal(4).tolist()
        if hz := truth.flicker_hz:
            unaveraged = float(np.sinc(hz * (end_s - start_s)))
            flicker = math.sqrt(2) * unaveraged * math.sin(2 * math.pi * hz * time_s + self._flicker_phase)
        swing = math.sin(2 * math.pi * time_s / truth.source_swing_period_s + self._swing_phase)
        x, y = (truth.wander * self._wander(truth, time_s / truth.wander_period_s)).tolist()
        return Moment(
            (x + truth.jitter * jitter_x, y + truth.jitter * jitter_y),
            max(1 + truth.source_noise * noise + truth.source_swing * swing, 0),
            1 + truth.flicker * flicker,
            self._vibration(truth, start_s, end_s) if any(truth.vibration) else Moment.vibration,
        )

    def _vibration(self, truth: Truth, start_s: float, end_s: float) -> tuple[tuple[float, float], ...]:
        """The Gauss rule for the places that a sinusoid visits (Golub and Welsch, 1969)."""
        cycles, rest = divmod(truth.vibration_hz * (end_s - start_s), 1)
        turns = truth.vibration_hz * start_s + np.outer([1, rest], (_PHASE_NODES + 1) / 2).ravel()
        weights = np.outer([cycles, rest], _PHASE_WEIGHTS).ravel()
        swings = np.sin(2 * np.pi * turns + self._vibration_phase)
        count = min(3 + int(math.hypot(*truth.vibration) / _AMPLITUDE_PER_NODE), 16)
        polynomials = np.linalg.qr(np.sqrt(weights)[:, None] * legendre.legvander(swings, count - 1))[0]
        nodes, vectors = np.linalg.eigh(polynomials.T * swings @ polynomials)
        return tuple(zip(nodes.tolist(), (vectors[0] ** 2).tolist(), strict=True))

    def _wander(self, truth: Truth, periods: float) -> Array:
        if truth.wander_kind == "sinusoids":
            rates, sizes = np.array([0.93, 2.6]), np.array([0.8, 0.2])
            return np.sin(2 * np.pi * rates * periods + self._wander_phases[:, :2]) @ sizes
        # A walk's power falls as 1/f². As a sum of sinusoids it can be read at any time.
        rates = np.geomspace(0.01, 300, self._wander_phases.shape[1])
        sizes = rates**-0.5
        sizes /= math.sqrt(sizes**2 @ (1 - np.cos(2 * np.pi * rates)))
        return (
            np.sin(2 * np.pi * rates * periods + self._wander_phases) - np.sin(self._wander_phases)
        ) @ sizes
