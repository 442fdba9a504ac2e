"""What the response step's fit says of a two-pass bench, and of its own worth."""

import numpy as np

from qsr_calibration.steadiness import frame_to_frame, judge_steadiness
from qsr_calibration.steps.validation import Allowance
from qsr_calibration.two_pass.fit import Fit, Shots, frame_screens
from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError

_STEP = 0.05
_WAYS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]])
_WIDEST_PAIR = np.array([0.02, 0.06])
"""The lateral and axial l beyond which the source is taken for two."""
_UNSEEN_SHARE = 0.15
"""Of the misfit on frames that were not fitted, this much is taken to hide where an imitated and a real
displacement differ."""
_LEAST_SCALE_ERROR = 1e-3


def source_squares(fit: Fit, shots: Shots) -> Array:
    """The lateral and axial l² of the pair that best explains what the fit leaves. Raises if it is large."""
    sampling, places = fit.path.new_sampling([shots.pixels], is_rough=True), _STEP * _WAYS
    curvature, pull = np.zeros((len(_WAYS),) * 2), np.zeros(len(_WAYS))
    for frame, levels in enumerate(shots.levels):
        screens = frame_screens(fit.path, sampling, levels, fit.own[frame])
        light = sampling.photons(screens, np.vstack([places, -places, np.zeros(3)]))
        slopes = (
            ((light[: len(_WAYS)] + light[len(_WAYS) : -1]) / 2 - light[-1]) / _STEP**2 * fit.weights[frame]
        )
        slopes[3] -= slopes[0] + slopes[1]
        nuisances = np.linalg.qr(fit.nuisances[frame].T)[0]
        slopes -= slopes @ nuisances @ nuisances.T
        curvature += slopes @ slopes.T
        pull -= slopes @ fit.residuals[frame]
    xx, yy, zz, xy = np.linalg.solve(curvature, pull)
    squares = np.maximum([(xx + yy) / 2 + np.hypot((xx - yy) / 2, xy), zz], 0)
    if (squares > _WIDEST_PAIR**2).any():
        raise CalibrationError(
            "The source looks like a pair with l of at least {:.3f} laterally and {:.3f} axially, ".format(
                *np.sqrt(squares)
            )
            + "so every separation would read low. Turn the second source off. If only one is on, stop "
            "the bench from vibrating, and state bandwidth_nm in [optics]."
        )
    return squares


def allowance_for(held_out: Fit, squares: Array, detected_share: float, pairs: int) -> Allowance:
    """`pairs` is how many were fitted."""
    unseen, (lateral, axial) = _UNSEEN_SHARE * held_out.misfit, squares.tolist()
    # Shot noise is an error of 1 / (2√N) in each mode of a field with N photons, and a pair is two frames.
    as_noise = unseen * 2 * np.sqrt(2 * held_out.fluxes.mean() * detected_share)
    # About half of the pairs bear on any one separation.
    noise = float(np.hypot(as_noise, np.sqrt(2 / pairs)))
    return Allowance(noise, max(unseen, _LEAST_SCALE_ERROR), (lateral, lateral, axial))


def judged_traces(
    own: Array, fluxes: Array, flicker: float
) -> tuple[dict[str, object], dict[str, Array], list[str]]:
    """The values, arrays and warnings about the bench's steadiness. Raises if it is far too unsteady."""
    drift, flux = own[:, :2], fluxes / fluxes.mean()
    sizes = {
        "drift": float(np.ptp(drift, axis=0).max()),
        "jitter": frame_to_frame(drift),
        "source noise": frame_to_frame(flux),
        "flicker": flicker,
    }
    return (
        {"drift_rms": float(np.sqrt(np.mean(drift**2))), "flux_rms": float(flux.std()), "flicker": flicker},
        {"drift": drift, "flux": flux, "depth": own[:, 2] * bool(flicker)},
        [warning for kind, size in sizes.items() for warning in judge_steadiness(kind, size)],
    )
