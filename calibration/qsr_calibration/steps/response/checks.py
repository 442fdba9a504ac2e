"""What the response step's fit says of the bench, and of its own worth."""

import numpy as np

from qsr_calibration.steadiness import frame_to_frame, judge_steadiness
from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError

_GOOD, _USELESS = np.array([0.003, 0.003, 0.008]), np.array([0.015, 0.015, 0.04])


def judged_traces(
    states: Array, fluxes: Array, flicker: float
) -> tuple[dict[str, object], dict[str, Array], list[str]]:
    """The values, arrays and warnings about the bench's steadiness. Raises if it is far too unsteady."""
    drift, depth = np.split(states.reshape(-1, 3), [2], axis=1)
    flux = fluxes.ravel() / fluxes.mean()
    sizes = {
        "drift": float(np.ptp(states[..., :2].mean(axis=1), axis=0).max()),
        "jitter": frame_to_frame(drift),
        "source noise": frame_to_frame(flux),
        "flicker": flicker,
    }
    return (
        {"drift_rms": float(np.sqrt(np.mean(drift**2))), "flux_rms": float(flux.std()), "flicker": flicker},
        # A blaze hardly shows the depth, and its trace would be only noise.
        {"drift": drift, "flux": flux, "depth": depth[:, 0] * bool(flicker)},
        [warning for kind, size in sizes.items() for warning in judge_steadiness(kind, size)],
    )


def refuse_pair(squares: Array, widest: tuple[float, float]) -> None:
    """`squares` are the lateral and axial l² that the source seems to have, and `widest` the l allowed."""
    if (squares > np.square(widest)).any():
        lateral, axial = np.sqrt(squares)
        raise CalibrationError(
            f"The source looks like a pair with l = {lateral:.3f} laterally and {axial:.3f} axially, so "
            "every separation would read low. Turn the second source off. If only one is on, stop the "
            "bench from "
            "vibrating, and state bandwidth_nm in [optics] and a bead's size in [sources]."
        )


def judged_validation(table: Array, typical: Array) -> list[str]:
    """Warnings about the held-out pairs and the `typical` systematic error. Raises if that is too large."""
    fitted_share = float(np.isfinite(table[:, 1, 0]).mean())
    if fitted_share < 0.75 or not (typical < _USELESS).all():
        raise CalibrationError(
            f"The response fails on displacements that were not fitted: {fitted_share:.0%} of them "
            f"fit, with errors of {typical.round(4).tolist()}. Steady the source, check that only "
            "one is on, and run every step again."
        )
    if fitted_share < 0.9 or (typical > _GOOD).any():
        return ["The systematic error is large. More light or a steadier source would lower it."]
    return []
