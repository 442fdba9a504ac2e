"""The grey-to-phase curve from the power that a two-level grating diffracts: sin²(Δφ/2)."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import uniform_filter1d

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.phase_sweep.spline_fit import PhaseFit, Readings, refined, through
from qsr_lab.optics.phase_sweep.starts import despiked, starting_phases

_MOST_READINGS = 300
_LEAST_SIGMA = 0.003
"""Of the swing. No panel follows the model more closely."""
_FIXED_LEVEL_COSTS = {0.0: 0.0, 1.0: 3.0, None: 2.5}
"""Minus the log odds that the grating's fixed level is the lowest, the highest or any other."""
_RIVAL_COST = 2.0
_IF_PHASE = "If the column is phase and not power, head it `phase (rad)` or `phase (deg)`."


@dataclass(frozen=True)
class SweepFit:
    curve: PhaseCurve
    sigma: float
    """The largest standard uncertainty of the curve, in radians."""
    misfit: float
    """RMS without the stray readings: a share of the power's swing, or radians for readings of phase."""
    strays: int
    """How many readings lie too far off to count."""
    fixed_level: int | None
    """The grating's, as the fit takes it; None if it leaves that open."""


def spline_basis(levels: int, pieces: int) -> Array:
    """(levels, pieces + 3) cubic B-splines, finer near the ends, where real curves bend most."""
    even = np.linspace(0, 1, pieces + 1)
    knots = np.pad(0.3 * even + 0.7 * np.sin(np.pi * even / 2) ** 2, 3, mode="edge")
    return BSpline.design_matrix(np.linspace(0, 1, levels), knots / knots[-1], 3).toarray()


def curve_from_sweep(swept: Array, power: Array, levels: int) -> PhaseCurve:
    """The best curve for a sweep that rises from the grating's fixed level, however rough it is."""
    readings = _power_readings(swept, power, levels)
    readings, (best, *_) = _candidates(readings, {readings.places[0]: 0.0})
    _check_turns(best, readings)
    return _result(best, readings, levels).curve


def fit_power_sweep(swept: Array, power: Array, levels: int, fixed_level: float | None = None) -> SweepFit:
    """The curve from power in the first or zero order at rising levels; refused unless it is clear."""
    readings = _power_readings(swept, power, levels)
    _refuse_jump(readings, levels)
    # Even a stated level gives way to readings that plainly contradict it.
    costs = _FIXED_LEVEL_COSTS if fixed_level is None else {fixed_level / (levels - 1): 0.0, None: 30.0}
    readings, fits = _candidates(readings, costs)
    # Near a turning point the power is blind, and a freer fit uses that to round off a panel's threshold.
    is_usual = (fit.anchor == 0 and fit.cost < fits[0].cost + _RIVAL_COST for fit in fits)
    best = next(itertools.compress(fits, is_usual), fits[0])
    result = _result(best, readings, levels)
    if result.misfit > 0.12 or result.strays > 0.25 * len(readings.places):
        raise InputError(
            f"No smooth curve fits the power: the misfit is {result.misfit:.0%} of its swing, with "
            f"{result.strays} stray readings. Average more readings at each level, and check the columns."
        )
    _check_turns(best, readings)
    if np.diff(best.phase(readings.places)).max() > 0.7 * np.pi:
        raise InputError("The power swings too fast for the levels swept. Sweep in finer steps, with no gap.")
    _refuse_rivals(best, [fit for fit in fits if fit.cost < fits[0].cost + _RIVAL_COST])
    return result


def fit_phase_sweep(swept: Array, phase: Array, levels: int) -> SweepFit:
    """The curve from readings of the phase in radians, wrapped or not, rising or falling."""
    if np.ptp(despiked(phase)) < 2.1 * np.pi:
        # The running mean of the phasors guides the unwrapping, so that a stray reading adds no turn.
        size = 5 if len(phase) > 100 else 3 if len(phase) > 30 else 1
        guide = np.unwrap(np.angle(uniform_filter1d(np.exp(1j * phase), size)))
        phase = guide + np.angle(np.exp(1j * (phase - guide)))
    places, phase = _thinned(swept / (levels - 1), phase * np.sign(np.polyfit(swept, phase, 1)[0]))
    readings = Readings(places, phase, np.full(len(places), 0.1), is_phase=True)
    fit, readings = _with_own_noise(through(places, despiked(phase)), readings)
    result = _result(fit, readings, levels)
    if result.misfit > 0.25 or result.strays > 0.15 * len(places) or result.curve.span < np.pi:
        raise InputError(
            f"The column is phase, but it does not rise smoothly through π or more: the best curve spans "
            f"{result.curve.span / np.pi:.2f}π, with a misfit of {result.misfit:.2f} rad. Check its unit."
        )
    return result


def _thinned(places: Array, values: Array) -> tuple[Array, Array]:
    if len(places) <= _MOST_READINGS:
        return places, values
    groups = np.array_split(np.column_stack([places, values]), 256)
    places, values = np.array([np.median(group, axis=0) for group in groups]).T
    return places, values


def _power_readings(swept: Array, power: Array, levels: int) -> Readings:
    places, power = _thinned(np.asarray(swept) / (levels - 1), np.asarray(power, float))
    low, high = np.quantile(despiked(power), (0.02, 0.98))
    if not high > low:
        raise InputError("The power does not change with the grey level. Check the columns and the detector.")
    return Readings(places, np.clip((power - low) / (high - low), -9, 10), np.full(len(places), 0.04))


def _candidates(readings: Readings, costs: dict[float | None, float]) -> tuple[Readings, list[PhaseFit]]:
    """The readings with their noise, and the distinct fits under each fixed level, best first."""
    places = readings.places
    starts = [through(places, phase) for phase in starting_phases(places, readings.values)]
    rough = _distinct([refined(start, readings, rounds=1) for start in starts], places)
    rough = [fit for fit in rough if fit.cost < rough[0].cost + 30]
    anchored = [refined(replace(fit, anchor=anchor), readings, rounds=1) for fit in rough for anchor in costs]
    anchored.sort(key=lambda fit: fit.cost + costs[fit.anchor])
    anchored[0], readings = _with_own_noise(anchored[0], readings)
    fits = []
    for anchor, cost in costs.items():
        for fit in _distinct([fit for fit in anchored if fit.anchor == anchor], places):
            fit = refined(fit, readings)
            fits.append(replace(fit, cost=fit.cost + cost))
    return readings, sorted(fits, key=lambda fit: fit.cost)


def _distinct(fits: list[PhaseFit], places: Array) -> list[PhaseFit]:
    kept: list[PhaseFit] = []
    for fit in sorted(fits, key=lambda fit: fit.cost):
        if all(np.ptp(fit.phase(places) - other.phase(places)) > 0.1 for other in kept):
            kept.append(fit)
    return kept


def _with_own_noise(fit: PhaseFit, readings: Readings) -> tuple[PhaseFit, Readings]:
    count = len(readings.places)
    for _ in range(3):
        fit = refined(fit, readings, rounds=2)
        predicted = fit.predicted(readings)
        residual = readings.values - predicted
        # Noise often grows with the power, so dim and bright readings are judged apart.
        groups = np.array_split(np.argsort(predicted), int(np.clip(count // 20, 1, 4)))
        scatter = np.array([np.quantile(np.abs(residual[group]), 0.68) for group in groups])
        scatter = np.maximum(scatter, max(scatter.max() / 4, 1e-9))
        sigma = np.interp(predicted, [predicted[group].mean() for group in groups], scatter)
        # A slow wobble is not averaged away as noise is.
        signs = np.clip(residual / sigma, -2, 2)
        likeness = np.clip(signs[1:] @ signs[:-1] / max(signs @ signs, 1e-9), 0, 0.8)
        sigma *= np.sqrt((1 + likeness) / (1 - likeness) * count / max(count - fit.freedom, 1))
        readings = replace(readings, sigma=np.maximum(sigma, _LEAST_SIGMA))
    return refined(fit, readings), readings


def _result(fit: PhaseFit, readings: Readings, levels: int) -> SweepFit:
    residual = readings.values - fit.predicted(readings)
    is_stray = np.abs(residual) > np.maximum(4 * readings.sigma, 0.03)
    phases = fit.phase(np.linspace(0, 1, levels))
    misfit = float(np.sqrt(np.mean(residual[~is_stray] ** 2))) if not is_stray.all() else np.inf
    fixed_level = None if fit.anchor is None else round(fit.anchor * (levels - 1))
    sigma = float(fit.phase_sigma(np.linspace(0, 1, 65)).max())
    return SweepFit(PhaseCurve(phases - phases[0]), sigma, misfit, int(is_stray.sum()), fixed_level)


def _check_turns(fit: PhaseFit, readings: Readings) -> None:
    """Power gives the phase only if the sweep shows both the least and the most that there can be."""
    first, last = fit.phase(readings.places[[0, -1]]) / np.pi
    passed = np.arange(np.ceil(first + 0.1), last - 0.1)
    if not len(passed):
        raise InputError(
            "The power never turns round, so the sweep covers less than π. Sweep all grey levels. "
            + _IF_PHASE
        )
    reached = np.arange(np.ceil(first - 0.02), last + 0.02)
    is_anchored_at_an_end = fit.anchor is not None and not 0.06 < fit.anchor < 0.94
    if len(reached) < 2 and not is_anchored_at_an_end:
        raise InputError(
            "The power turns round only once, and neither end is the grating's fixed level, so its full "
            "swing is unknown. Sweep again with the fixed level at 0. If it was 0, add the comment "
            "`# fixed level: 0`."
        )


def _refuse_jump(readings: Readings, levels: int) -> None:
    smooth = despiked(readings.values)
    # Over three levels, since the running median takes the top and the bottom off a jump.
    steps = np.abs(smooth[3:] - smooth[:-3])
    if len(smooth) >= 30 and steps.max() > max(0.7, 6 * np.median(steps)):
        single = np.abs(np.diff(readings.values))
        worst = int(steps.argmax()) + int(single[steps.argmax() :][:3].argmax())
        if single[worst] > 0.8 and np.diff(readings.places)[worst] < 2 * np.median(np.diff(readings.places)):
            level = readings.places[worst] * (levels - 1)
            raise InputError(
                f"The readings jump at level {level:.0f}, as wrapped phase does, or a meter that changes its "
                f"unit or goes over range. Give the power in one unit and within range. {_IF_PHASE}"
            )


def _refuse_rivals(best: PhaseFit, others: list[PhaseFit]) -> None:
    places = np.linspace(0, 1, 65)
    phase = best.phase(places)
    span, remedy = (
        np.ptp(phase),
        (
            "State the grating's fixed level in a comment, as in `# fixed level: 0`, or sweep again in finer "
            "steps, with less noise and the fixed level at 0."
        ),
    )
    for other in others:
        rival = other.phase(places)
        if np.ptp(rival - phase) > 0.055 * span:
            raise InputError(
                f"Two curves fit the power about equally, with ranges of {span / np.pi:.2f}π and "
                f"{np.ptp(rival) / np.pi:.2f}π. {remedy}"
            )
    if (doubt := best.phase_sigma(places).max()) > 0.04 * span:
        raise InputError(
            f"Many curves fit the power about equally: the phase is uncertain by {doubt:.2f} rad. {remedy}"
        )
