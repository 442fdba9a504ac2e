"""The response step: what each pixel really reads for a displaced source, checked on other displacements."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import qmc

from qsr_calibration.fitting.field_fit import FieldFit
from qsr_calibration.fitting.frame_states import frames_of
from qsr_calibration.probe import Probe
from qsr_calibration.steps.displaced import measure_displaced
from qsr_calibration.steps.response_checks import allowance_for, judged_traces, judged_validation
from qsr_calibration.steps.validation import HeldOut, as_equal_pair, estimated_pairs, systematic_errors
from qsr_lab.arrays import Array, Vector
from qsr_lab.bench.calibration import StepResult
from qsr_lab.errors import CalibrationError
from qsr_lab.estimation.systematic import Systematic
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.assembly import assemble_readout
from qsr_lab.instrument.correction import Shared, corrected_response
from qsr_lab.instrument.measured_response import (
    correction_arrays,
    layout_entries,
    measured_systematic,
    systematic_values,
)
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.response import computed_response
from qsr_lab.instrument.run import Instrument
from qsr_lab.instrument.scene import REACH

_MIDDLING = ((0.03, 0.03, 0.08), (0.16, 0.16, 0.28))
_NEAR_ZERO = ((0.005, 0.005, 0.01), (0.025, 0.025, 0.06))
_VALIDATED_REACH = np.array([0.25, 0.25, 0.4])
_ROUGH_PATTERNS = 12
_SETTLED = 0.04


@dataclass(frozen=True)
class Plan:
    """How many ± pairs of patterns are shown."""

    fitted: tuple[tuple[Vector, int], ...]
    """Within each box. Most are near the axis, where the signal is weakest."""
    held_out: tuple[int, int, int]
    """At zero, near it, and at middling separations."""
    effort: int = 1


FULL = Plan(
    fitted=(((0.07, 0.07, 0.1), 8), ((0.2, 0.2, 0.35), 10), ((0.5, 0.5, 0.6), 7), (tuple(REACH), 7)),
    held_out=(4, 3, 11),
)


def calibrate_response(probe: Probe) -> StepResult:
    return measure_response(probe, planned_instrument(probe), FULL, Shared.unchanged(probe.state.system))


def planned_instrument(probe: Probe) -> Instrument:
    """A layout that cannot work fails here, and not after the measurement."""
    instrument = Instrument(probe.bench, probe.state, plan_hologram(probe.bench, probe.state))
    steady = replace(probe.state.system, flicker=0.0)
    response = computed_response(steady, instrument.levels, instrument.layout, _VALIDATED_REACH)
    assemble_readout(probe.bench, probe.state, instrument.hologram, instrument.layout, response)
    return instrument


def measure_response(
    probe: Probe,
    instrument: Instrument,
    plan: Plan,
    start: Shared,
    gains: Array | None = None,
    least: dict[str, Systematic] | None = None,
) -> StepResult:
    """`start` and `gains` are what is known already. No systematic error is stated below its `least`."""
    pairs, is_held_out = _displacements(plan)
    points = np.stack([pairs, -pairs], axis=1).reshape(-1, 3)
    data = measure_displaced(probe, instrument, points, "response", plan.effort)
    system, layout = probe.state.system, instrument.layout
    frames = frames_of(data, layout, probe.state.sensor)
    fit = FieldFit(system, layout, frames, start, gains)
    try:
        held_out = _fitted(fit, probe, layout, pairs, is_held_out, frames.background_e)
    except np.linalg.LinAlgError as error:
        raise CalibrationError(
            "The spots do not look like the hologram's. Check that one source stays on throughout, "
            "and run every step again."
        ) from error
    correction = fit.correction()
    values, arrays, warnings = judged_traces(fit, correction.flicker)
    response = corrected_response(system, instrument.levels, layout, correction, _VALIDATED_REACH)
    allowance = allowance_for(fit, held_out, len(pairs), orders=layout.spots.shape[1])
    found = systematic_errors(instrument, response, held_out, allowance)
    found = {name: _larger(error, (least or {}).get(name, error)) for name, error in found.items()}
    layout_values, layout_arrays = layout_entries(layout)
    values |= layout_values | systematic_values(found)
    table = estimated_pairs(instrument, response, held_out)
    systematic = measured_systematic(StepResult("", values), as_equal_pair(probe.bench))
    assert systematic is not None
    warnings += judged_validation(table, systematic)
    return StepResult(
        "systematic error {:.5f}, {:.5f}, {:.5f} in lx, ly, lz".format(*systematic.typical)
        + ", and {:.3f}, {:.3f}, {:.3f} at zero".format(*np.sqrt(systematic.floor))
        + f", checked on {len(table)} pairs not fitted",
        values
        | {
            "carriers": instrument.hologram.carriers.tolist(),
            "model_error": fit.own.typical_error,
            "photons_per_ms": float(np.median(fit.fluxes) / data.exposure_ms),
        },
        arrays | layout_arrays | correction_arrays(correction) | {"validation": table},
        tuple(warnings),
    )


def _fitted(
    fit: FieldFit, probe: Probe, layout: Layout, pairs: Array, is_held_out: Array, background_e: float
) -> HeldOut:
    """Runs the fit. Returns how far the held-out pairs lay from it before they joined it."""
    fitted, others = (np.flatnonzero(np.repeat(is_held_out, 2) == held) for held in (False, True))
    probe.progress("response: fit", 0)
    fit.fit_shared(fitted[:: max(len(fitted) // _ROUGH_PATTERNS, 1)])
    for done in range(5):
        probe.progress("response: fit", 0.2 + 0.1 * done)
        if fit.fit_spots(fitted) < _SETTLED:
            break
    probe.progress("response: fit", 0.7)
    errors, variances = (part[::2] + part[1::2] for part in fit.residuals(others))
    residuals = np.zeros((len(errors), len(layout.pixels)))
    residuals[:, layout.spot_index.reshape(errors.shape[1:])] = np.nan_to_num(errors / np.sqrt(variances))
    fluxes = fit.fluxes[others].reshape(len(errors), -1)
    fit.fit_spots(np.arange(2 * len(pairs)))
    return HeldOut(pairs[is_held_out], residuals, fluxes.sum(axis=1), fluxes.shape[1], background_e)


def _displacements(plan: Plan) -> tuple[Array, Array]:
    """One of each ± pair, and which are held out. Shuffled, so that drift spoils none in particular."""
    sequence, random = qmc.Halton(3, scramble=False).fast_forward(1), np.random.default_rng(0)
    fitted = np.vstack([(2 * sequence.random(count) - 1) * box for box, count in plan.fitted])
    zero, near, middling = plan.held_out
    sizes = [
        low + sequence.random(count) * np.subtract(high, low)
        for count, (low, high) in ((near, _NEAR_ZERO), (middling, _MIDDLING))
    ]
    held_out = np.vstack([np.zeros((zero, 3)), *sizes])
    held_out *= random.choice([-1, 1], held_out.shape)
    order = random.permutation(len(fitted) + len(held_out))
    return np.vstack([fitted, held_out])[order], order >= len(fitted)


def _larger(one: Systematic, other: Systematic) -> Systematic:
    terms = np.max([[error.floor, error.linear, error.quadratic] for error in (one, other)], axis=0)
    return Systematic(*map(tuple, terms.tolist()))
