"""The SLM step: settling time, phase curve, unmodulated light, crosstalk and flicker."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from qsr_calibration.latency import PATIENT_MS
from qsr_calibration.probe import Probe
from qsr_calibration.steadiness import is_good, judge_steadiness
from qsr_calibration.steps.slm.mosaic import FINE_PERIOD, Mosaic
from qsr_calibration.steps.slm.orders import Orders
from qsr_calibration.steps.slm.phase_curve import PanelFit, fit_panel, rough_curve
from qsr_calibration.steps.slm.settling import be_patient, measure_settling
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.encoding import PhaseCurve

_LADDER_STEPS, _MOSAICS, _FINE_MOSAICS = 16, 72, 8
_BLANK_EVERY = 10
_WANTED_E = 6e4
_LEAST_FLICKER = 0.003
"""Less cannot be told from the model's own errors."""
_GOOD_SATURATED_MISFIT, _GOOD_MISFIT, _WORST_MISFIT = 0.008, 0.015, 0.03
_STALE_ERROR = 0.04
"""Of one frame, as a share of the beam."""


@dataclass(frozen=True, eq=False)
class _Sweep:
    fit: PanelFit
    pointing: Array
    misfit: float
    """The RMS error that noise does not explain, as a share of the beam."""
    worst_error: float


def calibrate_slm(probe: Probe) -> StepResult:
    stated = probe.bench.slm
    be_patient(probe)
    probe.progress("slm: settling time", 0)
    orders = Orders(probe)
    settling = measure_settling(probe, orders)
    sweep = _fresh_sweep(probe, orders)
    fit, pointing = sweep.fit, sweep.pointing

    drift = float(np.ptp(pointing, axis=0).max())
    warnings = judge_steadiness("drift", drift)
    # A fit this poor says nothing of the flicker or of the phase range.
    _refuse_misfit(sweep.misfit, orders.is_too_bright)
    flicker = fit.flicker * (fit.flicker > _LEAST_FLICKER)
    warnings += judge_steadiness("flicker", flicker)
    if fit.curve.span < np.pi:
        raise CalibrationError(
            "The SLM shifts the phase by less than π. Check slm.bits, its look-up table and the polarisation."
        )
    curve = probe.state.system.curve if stated.level_2pi or stated.phase_sweep else fit.curve
    if (difference := np.std(curve.phases - fit.curve.phases)) > 0.1:
        warnings.append(
            f"The stated phase curve is used, but the measured one differs by {difference:.2f} rad RMS. "
            "Was it made for this wavelength? Remove it from [slm] to use the measured one."
        )
    if curve.span < 1.85 * np.pi:
        warnings.append("The SLM reaches well under 2π, which costs accuracy. Check its look-up table.")
    if orders.is_too_bright and sweep.misfit > _GOOD_SATURATED_MISFIT:
        warnings.append("The source saturates the shortest exposure, which costs accuracy. Dim it.")
    elif sweep.misfit > _GOOD_MISFIT:
        warnings.append(
            f"The light departs from a pure phase SLM's by {sweep.misfit:.1%}. Check the polarisation."
        )

    state, level_2pi, unmodulated = probe.state, curve.level_at(2 * np.pi), fit.unmodulated
    return StepResult(
        f"settles in {probe.settle_ms:.0f} ms"
        f"{' (the latency varies)' * settling.varies}"
        f"{f' and {state.stale_frames} frames' * bool(state.stale_frames)}, "
        f"phase range {curve.span / np.pi:.2f}π{f', 2π at level {level_2pi:.0f}' * bool(level_2pi > 0)}, "
        f"{abs(unmodulated) ** 2 / (1 + abs(unmodulated) ** 2):.1%} unmodulated, "
        f"crosstalk {fit.crosstalk_px[1]:.2f} px in x and {fit.crosstalk_px[0]:.2f} in y, "
        f"flicker {flicker:.1%}",
        {
            "settle_ms": probe.settle_ms,
            "stale_frames": state.stale_frames,
            "unmodulated": [unmodulated.real, unmodulated.imag],
            "crosstalk_px": list(fit.crosstalk_px),
            "flicker": flicker,
            "drift": drift,
            "misfit": sweep.misfit,
        },
        {
            "phases": curve.phases,
            "waits": settling.waits,
            "drift": pointing,
            "flux": fit.power,
            "depth": fit.depth,
        },
        tuple(warnings),
    )


def _fresh_sweep(probe: Probe, orders: Orders) -> _Sweep:
    """Frames that are partly stale look like flicker or a misfit. A far longer wait tells them apart."""
    sweep = _sweep(probe, orders)
    if sweep.worst_error < _STALE_ERROR and is_good("flicker", sweep.fit.flicker):
        return sweep
    state, waited_ms = probe.state, probe.settle_ms
    probe.state = replace(state, settle_ms=PATIENT_MS + 2 * waited_ms)
    again = _sweep(probe, orders)
    probe.state = state
    if sweep.worst_error > _STALE_ERROR and again.worst_error < sweep.worst_error / 4:
        probe.guard.lengthen(waited_ms)
    return again


def _sweep(probe: Probe, orders: Orders) -> _Sweep:
    rungs = np.rint(np.linspace(0, orders.top, _LADDER_STEPS + 1)).astype(int).tolist()
    ladder = [orders.mosaic((low, high, low, high)) for low, high in pairwise(rungs)]
    ladder_sums, _ = _measure(probe, orders, ladder, "slm: phase range")
    rough = rough_curve(np.array(rungs), ladder_sums.mean(axis=1), orders.leak[0], orders.top + 1)
    mosaics = _mosaics(orders, rough)
    sums, pointing = _measure(probe, orders, mosaics, "slm: phase curve")
    frames = [mosaic for mosaic in ladder + mosaics for _ in range(sums.shape[1])]
    sums, sensor = np.vstack([ladder_sums, sums]).reshape(-1, 4), probe.state.sensor
    read_variance = (
        np.mean(np.square(np.asarray(sensor.read_noise_e).ravel()[::7])) + sensor.rounding_variance_e2
    )
    variances = sensor.excess_noise_factor**2 * (
        np.abs(sums) + orders.pixel_counts * abs(orders.background_e)
    )
    variances += orders.pixel_counts * read_variance
    fit = fit_panel(rough, frames, sums, variances, orders.leak)
    # Each frame's own power and depth take up half of its noise.
    misfit = np.sqrt(max(np.mean(fit.errors**2 - fit.noise**2 / 2), 0))
    return _Sweep(fit, pointing, float(misfit), float(np.max(np.abs(fit.errors) - 4 * fit.noise)))


def _refuse_misfit(misfit: float, is_too_bright: bool) -> None:
    if misfit <= _WORST_MISFIT:
        return
    remedy = (
        "The source is too bright, and saturates the shortest exposure. Dim it."
        if is_too_bright
        else "Check the polarisation, that the beam lies within the panel, and that nothing else draws on "
        "the SLM's screen. If its latency can exceed a second, state settle_ms in [slm]."
    )
    raise CalibrationError(f"No phase curve fits the gratings: the best is off by {misfit:.0%}. {remedy}")


def _mosaics(orders: Orders, rough: PhaseCurve) -> list[Mosaic]:
    """Random levels, spread evenly over both grey and phase; some with fine stripes, and some blank."""
    random, grey = np.random.default_rng(0), np.arange(orders.top + 1)
    progress = grey / orders.top + rough.phases / max(rough.span, 1e-9)

    def drawn(count: int, low: float = 0.0, high: float = 1.0) -> list[int]:
        shares = random.permutation(np.linspace(low, high, count))
        # Denser at both ends, where a spline is least held.
        shares = 0.7 * shares + 0.3 * np.sin(np.pi * shares / 2) ** 2
        return np.rint(np.interp(shares * progress[-1], progress, grey)).astype(int).tolist()

    mosaics = [orders.mosaic(levels) for levels in zip(*(drawn(_MOSAICS) for _ in range(4)), strict=True)]
    count = _FINE_MOSAICS
    for low, high, plain in zip(drawn(count, 0, 0.25), drawn(count, 0.55, 1), drawn(count), strict=True):
        mosaics.append(Mosaic((low, high, plain, plain), (orders.period, FINE_PERIOD)))
        mosaics.append(Mosaic((low, plain, high, plain), (FINE_PERIOD, orders.period)))
    mosaics = [mosaics[index] for index in random.permutation(len(mosaics))]
    for place in range(0, len(mosaics) + len(mosaics) // _BLANK_EVERY + 1, _BLANK_EVERY):
        mosaics.insert(place, orders.mosaic((0, 0, 0, 0)))
    return mosaics


def _measure(probe: Probe, orders: Orders, mosaics: list[Mosaic], task: str) -> tuple[Array, Array]:
    """The sums (mosaics, frames, 4), and the pointing in the blank ones."""
    frames, sums, pointing = int(np.clip(np.ceil(_WANTED_E / orders.beam_e), 1, 3)), [], []
    for done, mosaic in enumerate(mosaics):
        probe.progress(task, done / len(mosaics))
        orders.show(mosaic)
        sums.append([orders.sums() for _ in range(frames)])
        if not any(mosaic.levels):
            pointing.append(orders.pointing())
    return np.array(sums), np.array(pointing)
