"""The response step's fit behind several reflections: the path is fitted again, to the hologram's frames."""

from __future__ import annotations

import numpy as np

from qsr_calibration.fitting.path_fit import (
    Fit,
    Shots,
    centred,
    compare,
    frame_screens,
    predicted,
    refine,
    registered,
)
from qsr_calibration.fitting.pixel_errors import pixel_errors
from qsr_calibration.fitting.ripples import with_ripples
from qsr_calibration.fitting.unknowns import train_unknowns
from qsr_calibration.probe import Probe
from qsr_calibration.steps.displaced import Displaced
from qsr_calibration.steps.response.aim import AIM_REACH, best_aim
from qsr_calibration.steps.response.checks import refuse_pair
from qsr_calibration.steps.response.step import MIDDLING, ZERO, Fitted, Plan
from qsr_calibration.steps.response.validation import Allowance, HeldOut
from qsr_calibration.steps.shooting import as_shots
from qsr_lab.arrays import Array
from qsr_lab.bench.stored_path import path_values
from qsr_lab.estimation.scans.inputs import axis_mask
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.response import computed_response
from qsr_lab.optics.train.sampling import sample_path

_NEAR_ZERO = ((0.01, 0.01, 0.015), (0.04, 0.04, 0.06))
FULL = Plan(
    fitted=(((0.02, 0.02, 0.04), 12), ((0.08, 0.08, 0.15), 8), ((0.25, 0.25, 0.4), 6), ((0.6, 0.6, 0.7), 3)),
    held_out=((ZERO, 3), (_NEAR_ZERO, 7), (MIDDLING, 8)),
    frames=1,
)
QUICK = Plan(
    fitted=(((0.02, 0.02, 0.04), 7), ((0.08, 0.08, 0.15), 3), ((0.25, 0.25, 0.4), 2), ((0.6, 0.6, 0.7), 1)),
    held_out=((ZERO, 1), (_NEAR_ZERO, 2), (MIDDLING, 3)),
    frames=1,
)
_MOST_FITTED_PIXELS = 5000
_TRUST = 0.03
"""Of its scale, how far an unknown may now move: one hologram fixes little. What drifts may go farther."""
_DRIFTING = ("center", "origin")
_STEP = 0.05
_WAYS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]])
_WIDEST_PAIR = (0.02, 0.06)
"""The lateral and axial l beyond which the source is taken for two."""
_UNSEEN_SHARE = 0.15
"""Of the misfit on frames that were not fitted, this much is taken to hide where an imitated and a real
displacement differ."""
_LEAST_SCALE_ERROR = 1e-3


def fit_train(probe: Probe, layout: Layout, data: Displaced, is_held_out: Array) -> Fitted:
    """A `Fitter`, for one frame of each pattern."""
    electrons, spot, sensor = data.electrons[:, 0], layout.spot_index.ravel(), probe.state.sensor
    spot = spot[:: -(-len(spot) // _MOST_FITTED_PIXELS)]
    shots = as_shots(probe, data.levels, layout.pixels[spot], electrons[:, spot])
    fitted, others = np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)
    fit, squares = _refitted(probe, shots.some(fitted.tolist()))
    fit = centred(fit, _origin(probe, layout, fit))
    probe.progress("response: fit", 0.7)
    rest = registered(fit.path, shots.some(others.tolist()))
    states, fluxes = np.empty((len(electrons), 3)), np.empty(len(electrons))
    for chosen, part in ((fitted, fit), (others, rest)):
        states[chosen], fluxes[chosen] = part.states, part.fluxes

    light = predicted(fit.path, sample_path(fit.path, layout.window_pixels), data.levels, states)
    expected, is_good = fluxes[:, None] * light, np.isfinite(electrons) & ~sensor.is_bad(layout.pixels)
    errors = np.where(is_good, electrons - expected, 0)
    background_e = max(float(errors[:, layout.dark_index].mean(where=is_good[:, layout.dark_index])), 0.0)
    errors -= background_e * is_good
    variances = sensor.excess_noise_factor**2 * (np.abs(expected) + background_e)
    variances = np.where(
        is_good, variances + sensor.read_variance_e2(layout.pixels, data.exposure_ms), np.inf
    )
    columns = (errors, variances, expected, fluxes)
    gains, pedestals = pixel_errors(*(rows[fitted] for rows in columns), windows=layout.windows)
    errors -= ((gains - 1) * expected + fluxes[:, None] * pedestals) * is_good
    errors, variances, photons = (
        rows[others][::2] + rows[others][1::2] for rows in (errors, variances, fluxes)
    )
    probe.progress("response: fit", 0.85)
    return Fitted(
        {"two_pass": path_values(fit.path)["two_pass"], "misfit": fit.misfit},
        {"gains": gains, "pedestals": pedestals},
        states[:, None],
        fluxes[:, None],
        probe.state.system.flicker,
        HeldOut(data.points[others[::2]], errors / np.sqrt(variances), photons, 2, background_e),
        _allowance(rest, squares, float(light.sum(axis=1).mean()), len(fitted) // 2),
    )


def _refitted(probe: Probe, shots: Shots) -> tuple[Fit, Array]:
    """The fit, and the l² that the source seemed to have before ripples could take any of it up."""
    path = probe.state.system
    free = [
        one if one.name in _DRIFTING else one._replace(width=_TRUST * one.width)
        for one in train_unknowns(path, 2)
    ]
    drifting = [one for one in free if one.name in _DRIFTING]
    probe.progress("response: fit", 0)
    fit = refine(compare(path, shots), shots, drifting, 6)
    fit = refine(fit, shots, free, 4, progress=lambda done: probe.progress("response: fit", 0.1 + 0.4 * done))
    refuse_pair(squares := _source_squares(fit, shots), _WIDEST_PAIR)
    return refine(with_ripples(fit, shots), shots, drifting, 1), squares


def _origin(probe: Probe, layout: Layout, fit: Fit) -> Array | None:
    """A centroid that is tracked must read zero where a pair is measured best, as users centre it there."""
    bench, state = probe.bench, probe.state
    if not bench.readout.track_centroid:
        return None
    response = computed_response(
        fit.path, state.system.levels(plan_hologram(bench, state)), layout, AIM_REACH
    )
    is_free = axis_mask(bench.sources.axes)
    read_variance = float(np.median(np.square(state.sensor.read_noise_e)))
    return best_aim(response, is_free, float(np.median(fit.fluxes)), read_variance)


def _source_squares(fit: Fit, shots: Shots) -> Array:
    """The lateral and axial l² of the pair that best explains what the fit leaves."""
    sampling, places = sample_path(fit.path, [shots.pixels], is_rough=True), _STEP * _WAYS
    curvature, gradient = np.zeros((len(_WAYS),) * 2), np.zeros(len(_WAYS))
    for frame, levels in enumerate(shots.levels):
        screens = frame_screens(fit.path, sampling, levels, fit.states[frame])
        light = sampling.photons(screens, np.vstack([places, -places, np.zeros(3)]))
        slopes = (
            ((light[: len(_WAYS)] + light[len(_WAYS) : -1]) / 2 - light[-1]) / _STEP**2 * fit.weights[frame]
        )
        slopes[3] -= slopes[0] + slopes[1]
        nuisances = np.linalg.qr(fit.nuisances[frame].T)[0]
        slopes -= slopes @ nuisances @ nuisances.T
        curvature += slopes @ slopes.T
        gradient += slopes @ fit.residuals[frame]
    xx, yy, zz, xy = -np.linalg.solve(curvature, gradient)
    return np.maximum([(xx + yy) / 2 + np.hypot((xx - yy) / 2, xy), zz], 0)


def _allowance(held_out: Fit, squares: Array, detected_share: float, pairs: int) -> Allowance:
    """`pairs` is how many were fitted."""
    unseen, (lateral, axial) = _UNSEEN_SHARE * held_out.misfit, squares.tolist()
    # Shot noise is an error of 1 / (2√N) in each mode of a field with N photons, and a pair is two frames.
    as_noise = unseen * 2 * np.sqrt(2 * held_out.fluxes.mean() * detected_share)
    # About half of the pairs bear on any one separation.
    noise = float(np.hypot(as_noise, np.sqrt(2 / pairs)))
    return Allowance(noise, max(unseen, _LEAST_SCALE_ERROR), (lateral, lateral, axial))
