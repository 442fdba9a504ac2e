"""The response step's fit behind one reflection, where each spot has errors of its own."""

from __future__ import annotations

import numpy as np

from qsr_calibration.fitting.spots.field_fit import FieldFit
from qsr_calibration.fitting.spots.frame_states import frames_of
from qsr_calibration.probe import Probe
from qsr_calibration.steps.displaced import Displaced
from qsr_calibration.steps.response.checks import refuse_pair
from qsr_calibration.steps.response.step import MIDDLING, ZERO, Fitted, Plan
from qsr_calibration.steps.response.validation import Allowance, HeldOut
from qsr_lab.arrays import Array
from qsr_lab.bench.stored_path import spot_fit_arrays
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.scene import REACH
from qsr_lab.optics.light_path import LightPath

FULL = Plan(
    fitted=(((0.07, 0.07, 0.1), 8), ((0.2, 0.2, 0.35), 10), ((0.5, 0.5, 0.6), 7), (tuple(REACH), 7)),
    held_out=((ZERO, 4), (((0.005, 0.005, 0.01), (0.025, 0.025, 0.06)), 3), (MIDDLING, 11)),
)
QUICK = Plan(
    fitted=(((0.2, 0.2, 0.35), 1), ((0.5, 0.5, 0.6), 2), ((0.7, 0.7, 0.8), 2)),
    held_out=((ZERO, 1), (MIDDLING, 2)),
    effort=3,
)
_ROUGH_PATTERNS = 12
_SETTLED = 0.04
_LEAST_ROUNDS = {2: 1, 1: 4}
"""By the number of orders. In one spot, blur, halos and field trade against each other, and settle late."""
_WIDEST_PAIR = (0.03, 0.09)
"""The lateral and axial l beyond which the source is taken for two."""
_UNNOTICED_PAIR = np.array([0.012, 0.025])
"""As wide as one source can seem, through errors of the fit."""
_UNSEEN_SHARE = 0.1
"""Of the error that the light path's model had in the field, this much is taken to remain where imitation
and a real displacement differ. It is set so that intervals cover on benches unlike the model."""
_CAUTION = 1.3
"""One source passes for a pair if any of three intervals misses zero, for any choice of signs."""
_LEAST_SCALE_ERRORS = {2: 2e-4, 1: 8e-4}
"""By the number of orders. One spot cannot tell imitation from pointing, so only its width gives the unit."""


def fit_spots(
    probe: Probe,
    layout: Layout,
    data: Displaced,
    is_held_out: Array,
    start: LightPath | None = None,
    known_gains: dict[tuple[int, int], float] | None = None,
) -> Fitted:
    """A `Fitter`. `start` and the gains of some pixels are what an earlier fit found."""
    frames, spots = (
        frames_of(data, layout, probe.state.sensor),
        layout.spot_index.reshape(-1, len(layout.offsets)),
    )
    gains = [
        (known_gains or {}).get((row, column), 1.0) for row, column in layout.pixels[spots.ravel()].tolist()
    ]
    fit = FieldFit(start or probe.state.system, layout, frames, np.reshape(gains, spots.shape))
    fitted, others = np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)
    orders = layout.spots.shape[1]
    probe.progress("response: fit", 0)
    fit.fit_shared(fitted[:: max(len(fitted) // _ROUGH_PATTERNS, 1)])
    for done in range(5):
        probe.progress("response: fit", 0.2 + 0.1 * done)
        if fit.fit_spots(fitted) < _SETTLED and done + 1 >= _LEAST_ROUNDS[orders]:
            break

    # The held-out pairs are judged first, and then join the fit.
    probe.progress("response: fit", 0.7)
    errors, variances = (part[::2] + part[1::2] for part in fit.residuals(others))
    residuals = np.zeros((len(errors), len(layout.pixels)))
    residuals[:, spots] = np.nan_to_num(errors / np.sqrt(variances))
    fluxes = fit.fluxes[others].reshape(len(errors), -1)
    held_out = HeldOut(
        data.points[others[::2]], residuals, fluxes.sum(axis=1), fluxes.shape[1], frames.background_e
    )
    fit.fit_spots(np.arange(len(data.points)))

    arrays = spot_fit_arrays(probe.state.system, fit.path) | {
        "place": fit.place,
        "fields": fit.own.total_fields,
        "pedestals": fit.own.pedestals,
        "gains": fit.pixel_gains,
        "flicker": np.array([fit.flicker]),
    }
    allowance = _allowance(fit, held_out, len(data.points) // 2, orders)
    values = {"model_error": fit.own.typical_error}
    return Fitted(values, arrays, fit.states, fit.fluxes, fit.flicker, held_out, allowance)


def _allowance(fit: FieldFit, held_out: HeldOut, pairs: int, orders: int) -> Allowance:
    """`pairs` is how many were fitted. Raises if the source is itself a pair."""
    xx, yy, xy = fit.path.camera.blur
    # A round blur may be the camera's. One that is longer one way may be a second source, which would be
    # taken for part of the instrument.
    squares = np.array([np.hypot(xx - yy, 2 * xy), max(fit.axial.variance - 3 * fit.axial.sigma, 0)])
    refuse_pair(squares, _WIDEST_PAIR)
    lateral, axial = np.maximum(squares - _UNNOTICED_PAIR**2, 0).tolist()
    unseen = _UNSEEN_SHARE * fit.own.typical_error
    # Shot noise is an error of 1 / (2√N) in each mode of the field of a spot with N photons.
    as_noise = unseen * 2 * np.sqrt(held_out.photons.mean() * fit.brightest)
    # Between a third and a half of the pairs bear on any one separation.
    return Allowance(
        float(np.hypot(as_noise, np.sqrt(2.5 / pairs))),
        max(unseen, _LEAST_SCALE_ERRORS[orders]),
        (lateral, lateral, axial),
        _CAUTION,
    )
