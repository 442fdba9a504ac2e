"""The response step: what each pixel really reads for a displaced source, checked on other displacements."""

from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from qsr_calibration.displaced import Displaced, by_place_seen, measure_displaced
from qsr_calibration.probe import Probe
from qsr_calibration.residual import fit_residual
from qsr_calibration.validation import VALIDATED_RANGE, readout_name, validate
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.errors import CalibrationError
from qsr_lab.extraction.sensor import at_pixels
from qsr_lab.instrument.measured_response import measured_response
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.response import computed_response
from qsr_lab.instrument.run import Instrument
from qsr_lab.optics.series import from_monomials

REACH = np.array([0.45, 0.45, 0.5])
_BOXES = (((0.0, 0.0, 0.0), 3), ((0.07, 0.07, 0.1), 26), ((0.2, 0.2, 0.3), 45), (tuple(REACH), 30))
"""How many ± pairs are fitted within each box. Most are near the axis, where the signal is weakest."""
_HELD_OUT = 28
_GOOD, _USELESS = np.array([0.003, 0.003, 0.008]), np.array([0.015, 0.015, 0.04])


def calibrate_response(probe: Probe) -> StepResult:
    instrument = Instrument(probe.bench, probe.state, plan_hologram(probe.bench, probe.state))
    instrument.readout()  # A layout that cannot work should fail now, not after the measurement.
    pairs, is_held_out = _displacements()
    data = measure_displaced(probe, instrument, np.stack([pairs, -pairs], axis=1).reshape(-1, 3), "response")
    probe.progress("response: fit", 0)

    layout, is_fitted = instrument.layout, ~np.repeat(is_held_out, 2)
    flux, gains, background, variance = _scales(instrument, data, is_fitted)
    expected = gains * data.predicted
    residuals = np.where(np.isfinite(variance), (data.electrons - background) / flux - expected, 0)
    # An error in the field shows in proportion to the field that it interferes with.
    scale = np.sqrt(expected.max() * (expected.mean(axis=0) + 1e-3 * expected.max()))
    residuals, variance = (by_place_seen(rows, layout)[is_fitted] for rows in (residuals, variance / flux**2))
    residual = fit_residual(data.points[is_fitted], residuals, variance, scale, REACH)
    powers = residual.coefficients @ np.linalg.inv(from_monomials(residual.exponents))
    arrays = {"gains": gains, "residual": powers, "exponents": residual.exponents, "reach": REACH}
    model = (instrument.state.system, instrument.levels, layout)
    response = measured_response(*model, StepResult("", {}, arrays), REACH)

    # A real displacement would have moved the zero order, whose tail reaches the spots, too.
    if_moved = by_place_seen(computed_response(*model, REACH).source(data.points), layout)
    as_if_moved = data.electrons + flux * gains * (if_moved - data.predicted)
    held_out = replace(data, points=data.points[~is_fitted], electrons=as_if_moved[~is_fitted])
    checks = validate(instrument, response, held_out)
    check = checks[readout_name(probe.bench.readout)]
    if check.fitted_share < 0.75 or not (check.systematic < _USELESS).all():
        raise CalibrationError(
            f"The response fails on displacements that were not fitted: {check.fitted_share:.0%} of them "
            f"fit, with errors of {check.systematic.round(4).tolist()}. Steady the source, check that only "
            "one is on, and run every step again."
        )
    warnings = []
    if check.fitted_share < 0.95 or (check.systematic > _GOOD).any():
        warnings.append("The systematic error is large. More light or a steadier source would lower it.")
    low, high = VALIDATED_RANGE
    return StepResult(
        "systematic error {:.4f}, {:.4f}, {:.4f} in lx, ly, lz".format(*check.systematic)
        + f", on {_HELD_OUT} pairs not fitted "
        + f"({low[0]} to {high[0]} laterally, {low[2]} to {high[2]} axially)",
        {
            "carriers": instrument.hologram.carriers.tolist(),
            "spots": layout.spots.tolist(),
            "radius_px": float(np.hypot(*layout.offsets[-1])) + 1e-6,
            "dark_center": layout.dark_pixels[0].tolist(),
            "dark_radius_px": float(np.hypot(*(layout.dark_pixels[-1] - layout.dark_pixels[0]))) + 1e-6,
            "systematic": {name: entry.systematic.tolist() for name, entry in checks.items()},
            "photons_per_ms": float(np.median(flux) / data.exposure_ms),
        },
        {
            "gains": gains,
            "residual": powers,
            "exponents": residual.exponents,
            "reach": residual.reach,
            "validation": check.table,
        },
        tuple(warnings),
    )


def _displacements() -> tuple[Array, Array]:
    """One of each ± pair, and which are held out. Shuffled, so that drift spoils none in particular."""
    sequence, random = qmc.Halton(3, scramble=False), np.random.default_rng(0)
    fitted = np.vstack([(2 * sequence.random(count) - 1) * box for box, count in _BOXES])
    held_out = qmc.scale(sequence.random(_HELD_OUT), *VALIDATED_RANGE) * random.choice(
        [-1, 1], (_HELD_OUT, 3)
    )
    order = random.permutation(len(fitted) + _HELD_OUT)
    return np.vstack([fitted, held_out])[order], order >= len(fitted)


def _scales(instrument: Instrument, data: Displaced, is_fitted: Array) -> tuple[Array, Array, float, Array]:
    """Each pattern's flux, each pixel's gain, the background, and each reading's variance."""
    layout, sensor = instrument.layout, instrument.state.sensor
    is_good = np.isfinite(data.electrons) & ~sensor.is_bad(layout.pixels)
    electrons, predicted = np.where(is_good, data.electrons, 0), data.predicted * is_good
    dark, gains, background = layout.dark_index, np.ones(len(layout.pixels)), 0.0
    for _ in range(3):
        signal = electrons - background * is_good
        flux = (signal.sum(axis=1) / (gains * predicted).sum(axis=1))[:, None]
        background = float((electrons - flux * predicted)[:, dark].sum() / is_good[:, dark].sum())
        # One gain for each spot takes up the SLM's falling efficiency at fine periods.
        for window in layout.windows[:-1]:
            gains[window] = (
                signal[is_fitted][:, window].sum() / (flux * predicted)[is_fitted][:, window].sum()
            )
    photons = np.abs(flux * gains * data.predicted) + max(background, 0)
    read_variance = at_pixels(sensor.read_noise_e, layout.pixels) ** 2 + sensor.rounding_variance_e2
    variance = (sensor.excess_noise_factor**2 * photons + read_variance) / data.frames
    return flux, gains, background, np.where(is_good, variance, np.inf)
