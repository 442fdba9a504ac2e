"""What the response step's fit says of the bench, and of its own worth."""

import numpy as np

from qsr_calibration.fitting.field_fit import FieldFit
from qsr_calibration.steadiness import frame_to_frame, judge_steadiness
from qsr_calibration.steps.validation import Allowance, HeldOut
from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError
from qsr_lab.estimation.systematic import Systematic

_GOOD, _USELESS = np.array([0.003, 0.003, 0.008]), np.array([0.015, 0.015, 0.04])
_WIDEST_PAIR = np.array([0.03, 0.09])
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


def judged_traces(fit: FieldFit, flicker: float) -> tuple[dict[str, object], dict[str, Array], list[str]]:
    """The values, arrays and warnings about the bench's steadiness. Raises if it is far too unsteady."""
    drift, depth = np.split(fit.states.reshape(-1, 3), [2], axis=1)
    flux = fit.fluxes.ravel() / fit.fluxes.mean()
    sizes = {
        "drift": float(np.ptp(fit.states[..., :2].mean(axis=1), axis=0).max()),
        "jitter": frame_to_frame(drift),
        "source noise": frame_to_frame(flux),
        "flicker": flicker,
    }
    warnings = [warning for kind, size in sizes.items() for warning in judge_steadiness(kind, size)]
    values = {
        "drift_rms": float(np.sqrt(np.mean(drift**2))),
        "flux_rms": float(flux.std()),
        "flicker": flicker,
    }
    # A blaze hardly shows the depth, and its trace would be only noise.
    return {**values}, {"drift": drift, "flux": flux, "depth": depth[:, 0] * bool(flicker)}, warnings


def allowance_for(fit: FieldFit, held_out: HeldOut, pairs: int, orders: int) -> Allowance:
    """`pairs` is how many were fitted. Raises if the source is itself a pair."""
    xx, yy, xy = fit.shared.blur
    # A round blur may be the camera's. One that is longer one way may be a second source, which would be
    # taken for part of the instrument.
    squares = np.array([np.hypot(xx - yy, 2 * xy), max(fit.axial.variance - 3 * fit.axial.sigma, 0)])
    if (squares > _WIDEST_PAIR**2).any():
        raise CalibrationError(
            "The source looks like a pair with l = {:.3f} laterally and {:.3f} axially, so every ".format(
                *np.sqrt(squares)
            )
            + "separation would read low. Turn the second source off. If only one is on, stop the bench "
            "from vibrating, and state bandwidth_nm in [optics]."
        )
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


def judged_validation(table: Array, systematic: Systematic) -> list[str]:
    """Warnings about the held-out pairs in `table`. Raises if the response is useless."""
    fitted_share, typical = float(np.isfinite(table[:, 1, 0]).mean()), np.array(systematic.typical)
    if fitted_share < 0.75 or not (typical < _USELESS).all():
        raise CalibrationError(
            f"The response fails on displacements that were not fitted: {fitted_share:.0%} of them "
            f"fit, with errors of {typical.round(4).tolist()}. Steady the source, check that only "
            "one is on, and run every step again."
        )
    if fitted_share < 0.9 or (typical > _GOOD).any():
        return ["The systematic error is large. More light or a steadier source would lower it."]
    return []
