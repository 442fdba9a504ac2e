"""The response step of a two-pass bench: the path is fitted again, to the hologram's own frames."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from qsr_calibration.probe import Probe
from qsr_calibration.steps.displaced import measure_displaced
from qsr_calibration.steps.response import planned_instrument
from qsr_calibration.steps.response_checks import judged_validation
from qsr_calibration.steps.validation import HeldOut, as_equal_pair, estimated_pairs, systematic_errors
from qsr_calibration.two_pass.fit import Fit, Shots, centred, compare, predicted, refine, registered
from qsr_calibration.two_pass.pixel_errors import pixel_errors
from qsr_calibration.two_pass.response_checks import allowance_for, judged_traces, source_squares
from qsr_calibration.two_pass.ripples import with_ripples
from qsr_calibration.two_pass.shooting import as_shots, two_pass_path
from qsr_calibration.two_pass.unknowns import unknowns
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.bench.stored_path import stored_values
from qsr_lab.extraction.layout import Layout
from qsr_lab.extraction.sensor import at_pixels
from qsr_lab.instrument.measured_response import layout_entries, measured_systematic, systematic_values
from qsr_lab.instrument.two_pass_response import two_pass_response
from qsr_lab.optics.train.path import TwoPassPath

_FITTED = (((0.02, 0.02, 0.04), 12), ((0.08, 0.08, 0.15), 8), ((0.25, 0.25, 0.4), 6), ((0.6, 0.6, 0.7), 3))
"""How many ± pairs are fitted within each box. Most are near the axis, where the signal is weakest."""
_HELD_OUT = (
    ((0, 0, 0), (0, 0, 0), 3),
    ((0.01, 0.01, 0.015), (0.04, 0.04, 0.06), 7),
    ((0.03, 0.03, 0.08), (0.16, 0.16, 0.28), 8),
)
_VALIDATED_REACH = np.array([0.25, 0.25, 0.4])
_MOST_FITTED_PIXELS = 5000
_TRUST = 0.03
"""Of its plausible size, how far an unknown may now move. What drifts may move farther."""
_DRIFTING = ("center", "origin")


@dataclass(frozen=True, eq=False)
class _Frames:
    """One of each pattern, over the layout's pixels."""

    expected: Array
    """Without background."""
    variances: Array
    """Infinite for unusable pixels."""
    background_e: float


def calibrate_response(probe: Probe) -> StepResult:
    instrument, (pairs, is_held_out) = planned_instrument(probe), _displacements()
    layout, points = instrument.layout, np.stack([pairs, -pairs], axis=1).reshape(-1, 3)
    data = measure_displaced(probe, instrument, points, "response", frames=1)
    electrons, spot = data.electrons[:, 0], layout.spot_index.ravel()
    spot = spot[:: -(-len(spot) // _MOST_FITTED_PIXELS)]
    shots = as_shots(probe, data.levels, layout.pixels[spot], electrons[:, spot])
    fitted, others = (np.flatnonzero(np.repeat(is_held_out, 2) == held) for held in (False, True))

    fit, squares = _refitted(probe, two_pass_path(probe), shots.some(fitted.tolist()))
    probe.progress("response: fit", 0.7)
    rest = registered(fit.path, shots.some(others.tolist()))
    own, fluxes = np.empty((len(points), 3)), np.empty(len(points))
    for chosen, part in ((fitted, fit), (others, rest)):
        own[chosen], fluxes[chosen] = part.own, part.fluxes
    light = predicted(fit.path, fit.path.sampling(layout.window_pixels), data.levels, own)
    frames = _frames(probe, layout, electrons, fluxes[:, None] * light)
    errors = np.where(np.isfinite(frames.variances), electrons - frames.expected - frames.background_e, 0)
    columns = (errors, frames.variances, frames.expected, fluxes)
    gains, pedestals = pixel_errors(*(rows[fitted] for rows in columns), windows=layout.windows)
    left = (errors - (gains - 1) * frames.expected - fluxes[:, None] * pedestals) * np.isfinite(
        frames.variances
    )
    summed = [rows[others][::2] + rows[others][1::2] for rows in (left, frames.variances, fluxes)]
    held_out = HeldOut(pairs[is_held_out], summed[0] / np.sqrt(summed[1]), summed[2], 2, frames.background_e)

    probe.progress("response: fit", 0.85)
    values, arrays, warnings = judged_traces(own, fluxes, probe.state.system.flicker)
    layout_values, layout_arrays = layout_entries(layout)
    values |= layout_values | {
        "two_pass": stored_values(fit.path),
        "misfit": fit.misfit,
        "carriers": instrument.hologram.carriers.tolist(),
        "photons_per_ms": float(np.median(fluxes) / data.exposure_ms),
    }
    arrays |= layout_arrays | {"gains": gains, "pedestals": pedestals}
    response = two_pass_response(
        probe.state.system, instrument.levels, layout, StepResult("", values, arrays), _VALIDATED_REACH
    )
    allowance = allowance_for(rest, squares, float(light.sum(axis=1).mean()), len(fitted) // 2)
    values |= systematic_values(systematic_errors(instrument, response, held_out, allowance))
    table = estimated_pairs(instrument, response, held_out)
    systematic = measured_systematic(StepResult("", values), as_equal_pair(probe.bench))
    assert systematic is not None
    return StepResult(
        "systematic error {:.4f}, {:.4f}, {:.4f} in lx, ly, lz".format(*systematic.typical)
        + ", and {:.3f}, {:.3f}, {:.3f} at zero".format(*np.sqrt(systematic.floor))
        + f", checked on {len(table)} pairs not fitted",
        values,
        arrays | {"validation": table},
        (*warnings, *judged_validation(table, systematic)),
    )


def _refitted(probe: Probe, path: TwoPassPath, shots: Shots) -> tuple[Fit, Array]:
    """The fit, and the l² that the source seemed to have before ripples could take any of it up."""
    free = [
        one if one.kind in _DRIFTING else one._replace(scale=_TRUST * one.scale) for one in unknowns(path, 2)
    ]
    drifting = [one for one in free if one.kind in _DRIFTING]
    probe.progress("response: fit", 0)
    fit = refine(compare(path, shots), shots, drifting, 6)
    fit = refine(fit, shots, free, 4, progress=lambda done: probe.progress("response: fit", 0.1 + 0.4 * done))
    squares = source_squares(fit, shots)
    return centred(refine(with_ripples(fit, shots), shots, drifting, 1)), squares


def _frames(probe: Probe, layout: Layout, electrons: Array, expected: Array) -> _Frames:
    sensor = probe.state.sensor
    is_good = np.isfinite(electrons) & ~sensor.is_bad(layout.pixels)
    excess = (electrons - expected)[:, layout.dark_index][is_good[:, layout.dark_index]]
    background_e = max(float(excess.mean()), 0.0)
    read_variance = at_pixels(sensor.read_noise_e, layout.pixels) ** 2 + sensor.rounding_variance_e2
    variances = sensor.excess_noise_factor**2 * (np.abs(expected) + background_e) + read_variance
    return _Frames(expected, np.where(is_good, variances, np.inf), background_e)


def _displacements() -> tuple[Array, Array]:
    """One of each ± pair, and which are held out. Shuffled, so that drift spoils none in particular."""
    sequence, random = qmc.Halton(3, scramble=False).fast_forward(1), np.random.default_rng(0)
    fitted = np.vstack([(2 * sequence.random(count) - 1) * box for box, count in _FITTED])
    held_out = np.vstack(
        [low + sequence.random(count) * np.subtract(high, low) for low, high, count in _HELD_OUT]
    )
    held_out *= random.choice([-1, 1], held_out.shape)
    order = random.permutation(len(fitted) + len(held_out))
    return np.vstack([fitted, held_out])[order], order >= len(fitted)
