"""The response step: what each pixel really reads for a displaced source, checked on other displacements."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from qsr_calibration.probe import Probe
from qsr_calibration.steps.displaced import Displaced, measure_displaced
from qsr_calibration.steps.response.checks import judged_traces, judged_validation
from qsr_calibration.steps.response.validation import (
    Allowance,
    HeldOut,
    as_equal_pair,
    estimated_pairs,
    systematic_errors,
)
from qsr_lab.arrays import Array, Vector
from qsr_lab.bench.calibration import StepResult
from qsr_lab.errors import CalibrationError
from qsr_lab.estimation.scans.inputs import axis_mask
from qsr_lab.estimation.systematic import Systematic
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.assembly import assemble_readout
from qsr_lab.instrument.measured_response import (
    layout_entries,
    measured_response,
    measured_systematic,
    systematic_values,
)
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.response import computed_response
from qsr_lab.instrument.run import Instrument

ZERO = ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
MIDDLING = ((0.03, 0.03, 0.08), (0.16, 0.16, 0.28))
_VALIDATED_REACH = np.array([0.25, 0.25, 0.4])


@dataclass(frozen=True)
class Plan:
    """How many ± pairs of patterns are shown."""

    fitted: tuple[tuple[Vector, int], ...]
    """Within each box. Most are near the axis, where the signal is weakest."""
    held_out: tuple[tuple[tuple[Vector, Vector], int], ...]
    """With |l| between each two corners. Some must be at `ZERO`."""
    effort: int = 1
    frames: int | None = None
    """These two are as `measure_displaced` takes them."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """What a fit makes of the step's frames."""

    values: dict[str, Any]
    arrays: dict[str, Array]
    """These two are stored, for `measured_response`."""
    states: Array
    """(patterns, frames, 3): pointing and depth of modulation."""
    fluxes: Array
    """(patterns, frames): incident photons."""
    flicker: float
    held_out: HeldOut
    allowance: Allowance


Fitter = Callable[[Probe, Layout, Displaced, Array], Fitted]
"""Its last argument says which patterns are held out. They come in ± pairs."""


def measure_response(
    probe: Probe, plan: Plan, fit: Fitter, least: dict[str, Systematic] | None = None
) -> StepResult:
    """No systematic error is stated below its `least`."""
    instrument, sources = planned_instrument(probe), probe.bench.sources
    is_free = axis_mask(sources.axes)
    pairs, is_held_out = _displacements(plan, is_free)
    points = np.stack([pairs, -pairs], axis=1).reshape(-1, 3)
    data = measure_displaced(probe, instrument, points, "response", plan.effort, plan.frames)
    system, layout = probe.state.system, instrument.layout
    try:
        fitted = fit(probe, layout, data, np.repeat(is_held_out, 2))
    except np.linalg.LinAlgError as error:
        raise CalibrationError(
            "The spots do not look like the hologram's. Check that one source stays on throughout, "
            "and run every step again."
        ) from error

    values, arrays, warnings = judged_traces(fitted.states, fitted.fluxes, fitted.flicker)
    layout_values, layout_arrays = layout_entries(layout)
    values |= layout_values | fitted.values
    values |= {
        "carriers": instrument.hologram.carriers.tolist(),
        "photons_per_ms": float(np.median(fitted.fluxes) / data.exposure_ms),
        "source_size": [system.source.size, system.source.axial_size],
    }
    arrays |= layout_arrays | fitted.arrays
    response = measured_response(
        system, instrument.levels, layout, StepResult("", values, arrays), _VALIDATED_REACH
    )

    on_axes, found = fitted.held_out.along(is_free), dict[str, Systematic]()
    for axes, held_out in {"xyz": fitted.held_out, sources.axes: on_axes}.items():
        found |= systematic_errors(instrument, response, held_out, fitted.allowance, axes)
    values |= systematic_values(
        {name: _larger(error, (least or {}).get(name, error)) for name, error in found.items()}
    )
    table, pair = estimated_pairs(instrument, response, on_axes), as_equal_pair(probe.bench)
    systematic = measured_systematic(StepResult("", values), pair.readout, pair.sources)
    assert systematic is not None
    typical, at_zero = np.array(systematic.typical)[is_free], np.sqrt(systematic.floor)[is_free]
    return StepResult(
        f"systematic error {', '.join(f'{error:.5f}' for error in typical)} "
        f"in {', '.join(f'l{axis}' for axis in 'xyz' if axis in sources.axes)}, "
        f"and {', '.join(f'{error:.3f}' for error in at_zero)} at zero, "
        f"checked on {len(table)} pairs not fitted",
        values,
        arrays | {"validation": table},
        (*warnings, *judged_validation(table, np.multiply(systematic.typical, is_free))),
    )


def planned_instrument(probe: Probe) -> Instrument:
    """A layout that cannot work fails here, and not after the measurement."""
    instrument = Instrument(probe.bench, probe.state, plan_hologram(probe.bench, probe.state))
    simple = probe.state.system.with_part("modulator", flicker=0.0).with_part(
        "source", size=0.0, axial_size=0.0
    )
    response = computed_response(simple, instrument.levels, instrument.layout, _VALIDATED_REACH)
    assemble_readout(probe.bench, probe.state, instrument.hologram, instrument.layout, response)
    return instrument


def _displacements(plan: Plan, is_free: Array) -> tuple[Array, Array]:
    """One of each ± pair, and which are held out. Shuffled, so that drift spoils none in particular."""
    sequence, random = qmc.Halton(3, scramble=False).fast_forward(1), np.random.default_rng(0)
    fitted = np.vstack([(2 * sequence.random(count) - 1) * box for box, count in plan.fitted])
    held_out = np.vstack(
        [low + sequence.random(count) * np.subtract(high, low) for (low, high), count in plan.held_out]
    )
    held_out *= random.choice([-1, 1], held_out.shape)
    # Two in three lie on the stated axes. The rest serve a later run that frees the others.
    held_out[(np.arange(len(held_out))[::-1] % 3).astype(bool)] *= is_free
    order = random.permutation(len(fitted) + len(held_out))
    return np.vstack([fitted, held_out])[order], order >= len(fitted)


def _larger(one: Systematic, other: Systematic) -> Systematic:
    terms = np.max([[error.floor, error.linear, error.quadratic] for error in (one, other)], axis=0)
    return Systematic(*map(tuple, terms.tolist()))
