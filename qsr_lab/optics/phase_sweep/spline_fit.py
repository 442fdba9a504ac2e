"""Fits one smooth, rising phase to the readings of a sweep, with a loss that stray readings cannot pull.

The logarithm of the phase's slope is a spline. So the phase always rises, and a curve that stalls to avoid a
turning point, or leaps to make one, is as unlikely as it is unphysical.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from qsr_lab.arrays import Array
from qsr_lab.optics.least_squares import levenberg_marquardt

_PIECES, _CELLS = 24, 256
_TAILS = 4.0
"""The degrees of freedom of the Student's t that readings follow."""
# The parameters: the phase at level 0; the least and the most power, each with its drift; the spline.
_OFFSET, _LOW, _HIGH, _SPLINE = 0, slice(1, 3), slice(3, 5), slice(5, None)
_ENVELOPE_MEAN, _ENVELOPE_SIGMA = np.array([0, 0, 1, 0]), np.array([0.5, 0.03, 0.5, 0.06])
_ROUGHNESS_LIMITS = (0.003, 1.0)

_MIDDLES = (np.arange(_CELLS) + 0.5) / _CELLS
_B_SPLINES = BSpline.design_matrix(_MIDDLES, np.arange(-3, _PIECES + 4) / _PIECES, 3).toarray()
# A last term lets the phase start as a power of the level, as past a liquid crystal's threshold.
_BASIS = np.column_stack([_B_SPLINES, np.log(_MIDDLES) + 1])
_ONSET, _ONSET_MEAN, _ONSET_SIGMA = -1, 0.3, 0.4
_IDENTITY = np.eye(_BASIS.shape[1])[:_ONSET]
# Bends are penalised, and a little of the slope, so that the curve goes on straight where data say nothing.
_STIFFNESS = sum(w * (d := np.diff(_IDENTITY, n, axis=0)).T @ d for n, w in ((2, 1.0), (1, 0.03)))


def _integrator(places: Array) -> Array:
    """Sums a slope given in each cell, from 0 to each place."""
    return np.clip(places[:, None] * _CELLS - np.arange(_CELLS), 0, 1) / _CELLS


@dataclass(frozen=True, eq=False)
class Readings:
    places: Array
    """Grey levels as shares of the top one."""
    values: Array
    """Power scaled to about 0 to 1, or radians."""
    sigma: Array
    is_phase: bool = False

    @cached_property
    def integrator(self) -> Array:
        return _integrator(self.places)


@dataclass(frozen=True, eq=False)
class PhaseFit:
    parameters: Array
    anchor: float | None = None
    """The place of the grating's fixed level, where the power turns, if that is taken as known."""
    roughness: float = 0.1
    """The typical second difference of the spline's coefficients."""
    cost: float = np.inf
    """Minus the log evidence, in Laplace's approximation, up to a constant of the readings."""
    covariance: Array = field(default_factory=lambda: np.zeros((0, 0)))
    freedom: float = 0.0
    """How many parameters the readings decide."""

    def phase(self, places: Array) -> Array:
        cells = np.cumsum(np.exp(_BASIS @ self.parameters[_SPLINE])) / _CELLS
        return self.parameters[_OFFSET] + np.interp(places, np.linspace(0, 1, _CELLS + 1), [0, *cells])

    def phase_sigma(self, places: Array) -> Array:
        """The standard uncertainty of the phase above that at the first place."""
        gradient = _phase(self.parameters, _integrator(places))[1]
        gradient = gradient - gradient[0]
        return np.sqrt(np.einsum("ij,jk,ik->i", gradient, self.covariance, gradient))

    def predicted(self, readings: Readings) -> Array:
        return _model(self.parameters, readings)[0]


class _Point(NamedTuple):
    parameters: Array
    cost: float
    gradient: Array
    curvature: Array


def through(places: Array, phase: Array) -> PhaseFit:
    """A start for `refined`, with about this phase."""
    slope = max(np.ptp(phase), 0.1)
    parameters = np.concatenate([phase[:1], _ENVELOPE_MEAN, np.full(len(_IDENTITY), np.log(slope)), [0]])
    readings = Readings(places, phase, np.full(len(places), 0.3), is_phase=True)
    return replace(refined(PhaseFit(parameters, roughness=0.3), readings, rounds=1), roughness=0.1)


def refined(fit: PhaseFit, readings: Readings, rounds: int = 4) -> PhaseFit:
    """The nearest optimum. Each round after the first begins by choosing the roughness (MacKay's rule)."""
    fit, better_roughness = _descend(fit, readings)
    for _ in range(rounds - 1):
        if abs(np.log(better_roughness / fit.roughness)) < 0.15:
            break
        fit, better_roughness = _descend(replace(fit, roughness=better_roughness), readings)
    return fit


def _phase(parameters: Array, integrator: Array) -> tuple[Array, Array]:
    slope = np.exp(np.minimum(_BASIS @ parameters[_SPLINE], 8))
    gradient = np.zeros((len(integrator), len(parameters)))
    gradient[:, _OFFSET] = 1
    gradient[:, _SPLINE] = integrator @ (slope[:, None] * _BASIS)
    return parameters[_OFFSET] + integrator @ slope, gradient


def _model(parameters: Array, readings: Readings) -> tuple[Array, Array]:
    phase, gradient = _phase(parameters, readings.integrator)
    if readings.is_phase:
        return phase, gradient
    line = np.column_stack([np.ones(len(phase)), readings.places - 0.5])
    low, high, share = line @ parameters[_LOW], line @ parameters[_HIGH], np.sin(phase / 2) ** 2
    gradient *= ((high - low) * np.sin(phase) / 2)[:, None]
    gradient[:, _LOW], gradient[:, _HIGH] = (1 - share)[:, None] * line, share[:, None] * line
    return low + (high - low) * share, gradient


def _descend(fit: PhaseFit, readings: Readings) -> tuple[PhaseFit, float]:
    """Levenberg-Marquardt with reweighting. Also gives the roughness that the result calls for."""
    size, envelope = len(fit.parameters), slice(_LOW.start, _HIGH.stop)
    mean, precision = np.zeros(size), np.zeros((size, size))
    mean[envelope], precision[envelope, envelope] = _ENVELOPE_MEAN, np.diag(_ENVELOPE_SIGMA**-2.0)
    precision[_SPLINE, _SPLINE] = _STIFFNESS / fit.roughness**2 + 1e-4 * _IDENTITY.T @ _IDENTITY
    mean[_ONSET], precision[_ONSET, _ONSET] = _ONSET_MEAN, _ONSET_SIGMA**-2
    # An unknown anchor is one that is known only to within π.
    place, slack = (0.0, 1.25) if fit.anchor is None else (fit.anchor, 0.01)
    at_anchor = _integrator(np.array([place]))
    aim = float(fit.phase(np.array([place]))[0])
    aim = aim if fit.anchor is None else np.pi * round(aim / np.pi)

    def evaluate(parameters: Array) -> _Point:
        predicted, jacobian = _model(parameters, readings)
        (phase,), (turn,) = _phase(parameters, at_anchor)
        residual, off = (predicted - readings.values) / readings.sigma, (phase - aim) / slack
        weighted = jacobian.T * ((_TAILS + 1) / (_TAILS + residual**2) / readings.sigma)
        pull = precision @ (parameters - mean)
        cost = (_TAILS + 1) * np.log1p(residual**2 / _TAILS).sum() + (parameters - mean) @ pull + off**2
        curvature = (weighted / readings.sigma) @ jacobian + precision + np.outer(turn, turn) / slack**2
        return _Point(parameters, cost / 2, weighted @ residual + pull + turn * off / slack, curvature)

    parameters, cost, _, curvature = levenberg_marquardt(
        evaluate(fit.parameters),
        cost=lambda point: point.cost,
        linearise=lambda point: (point.curvature, point.gradient),
        advance=lambda point, step: evaluate(point.parameters + step),
        is_settled=lambda before, after: before - after < 0.01,
        rounds=60,
    )
    covariance = np.linalg.inv(curvature)
    decided = 1 - np.einsum("ij,ji->i", covariance, precision)
    cost += np.linalg.slogdet(curvature)[1] / 2 + (len(_IDENTITY) - 1) * np.log(fit.roughness) + np.log(slack)
    bending = parameters[_SPLINE] @ _STIFFNESS @ parameters[_SPLINE]
    roughness = np.sqrt(max(float(bending), 0) / max(decided[_SPLINE][:_ONSET].sum() - 1, 0.1))
    fit = replace(fit, parameters=parameters, cost=cost, covariance=covariance, freedom=decided.sum())
    return fit, float(np.clip(roughness, *_ROUGHNESS_LIMITS))
