"""The SLM step: settling time, phase curve and unmodulated light."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter

from qsr_calibration.phase_curve import refine_curve, unmodulated_field
from qsr_calibration.probe import Probe, window_around
from qsr_calibration.settling import LONG_WAIT_MS, MOST_STALE_FRAMES, measure_settling
from qsr_calibration.spots import clipped, find_spots, spot_powers
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.errors import CalibrationError, InputError
from qsr_lab.optics.encoding import PhaseCurve, level_dtype
from qsr_lab.optics.phase_sweep import curve_from_sweep

_WINDOW = 2.0
"""Half the side of the square in which a spot's light is summed, in λf/R."""


class _Gratings:
    """Stripes of two raw grey levels. Their first orders hold sin²(Δφ/2), whatever the aberration."""

    def __init__(self, probe: Probe) -> None:
        self._probe, geometry = probe, probe.state.system.geometry
        self.top = len(probe.state.system.curve.phases) - 1
        self._unit_px = geometry.camera_px_per_unit
        carrier = min(0.27 * min(geometry.camera_shape) / self._unit_px, geometry.pupil_radius_px / 12)
        rows, columns = np.ogrid[: geometry.slm_shape[0], : geometry.slm_shape[1]]
        self._stripes = (carrier / geometry.pupil_radius_px * (0.93 * columns + 0.37 * rows)) % 1 < 0.5
        probe.show(self.pattern(0, 0))
        probe.expose()
        blank = probe.electrons(2)
        zero_order = find_spots(blank, 1, self._unit_px / 2)
        self.zero_order = self._mask(zero_order, blank)
        self.first_orders, self.bright_level = self._find_orders(blank, zero_order, carrier)

    def pattern(self, fixed: int, swept: int) -> Array:
        return np.where(self._stripes, swept, fixed).astype(level_dtype(self.top + 1))

    def powers(self, pairs: Array, where: Array, task: str) -> Array:
        windows = []
        for done, (fixed, swept) in enumerate(pairs):
            self._probe.progress(task, done / len(pairs))
            self._probe.show(self.pattern(fixed, swept))
            windows.append(self._probe.electrons(2)[where])
        return spot_powers(np.array(windows))

    def _find_orders(self, blank: Array, zero_order: Array, carrier: float) -> tuple[Array, int]:
        probe, best_gain, best = self._probe, 0.0, (blank, 0)
        is_away = ~self._mask(zero_order, blank, min(carrier / 2, 6.0)) & np.isfinite(blank)
        for level in (np.array([0.5, 0.75, 0.25, 1.0]) * self.top).astype(int):
            probe.show(self.pattern(0, level))
            gained = np.where(is_away, clipped(probe.electrons(2)) - clipped(blank), 0)
            # The dimmest pixel of each 2 × 2 square ignores lone noisy pixels.
            if (gain := minimum_filter(gained, size=2).max()) > best_gain:
                best_gain, best = gain, (gained, int(level))
            if gain > 0.15 * clipped(blank).max():
                break
        noise = np.median(probe.state.sensor.read_noise_e) + np.sqrt(abs(np.median(blank)))
        if best_gain < max(0.01 * clipped(blank).max(), 8 * noise):
            raise CalibrationError(
                "No response to the SLM: the camera sees light, but gratings do not change it. Check that "
                "the SLM is on and is the screen or device named in [slm], and that the light is polarised "
                "along its axis."
            )
        orders = find_spots(best[0], 2, self._unit_px / 2)
        return self._mask(orders, blank) & is_away, best[1]

    def _mask(self, spots: Array, image: Array, half_side: float = _WINDOW) -> Array:
        mask = np.zeros(image.shape, dtype=bool)
        for spot in spots:
            mask[window_around(spot, half_side * self._unit_px, image.shape)] = True
        return mask


def calibrate_slm(probe: Probe) -> StepResult:
    stated, warnings = probe.bench.slm, []
    wait_ms = max(LONG_WAIT_MS, 2 * (stated.settle_ms or 0))
    probe.state = replace(probe.state, settle_ms=wait_ms, stale_frames=MOST_STALE_FRAMES)
    probe.progress("slm: settling time", 0)
    gratings = _Gratings(probe)
    probe.show(bright := gratings.pattern(0, gratings.bright_level))
    probe.expose(gratings.first_orders, fill=0.5)
    is_linear = gratings.first_orders & (probe.electrons(2) < 0.8 * probe.full_scale_e)
    waits = measure_settling(
        probe, (gratings.pattern(0, 0), bright), lambda: float(clipped(probe.electrons()[is_linear]).sum())
    )

    curve, sweep, misfit = _measure_curve(gratings)
    if stated.level_2pi or stated.phase_sweep:
        given = probe.state.system.curve
        if (difference := np.std(given.phases - curve.phases)) > 0.1:
            warnings.append(
                f"The stated phase curve is used, but the measured one differs by {difference:.2f} rad RMS. "
                "Was it made for this wavelength? Remove it from [slm] to use the measured one."
            )
        curve = given
    if curve.span < 1.85 * np.pi:
        warnings.append("The SLM reaches well under 2π, which costs accuracy. Check its look-up table.")
    if misfit > 0.03:
        warnings.append(f"The sweep departs from a pure phase SLM by {misfit:.0%}. Check the polarisation.")

    flat_levels = np.searchsorted(
        curve.phases, np.linspace(0, min(curve.span, 2 * np.pi), 12, endpoint=False)
    )
    probe.show(gratings.pattern(0, 0))
    probe.expose(gratings.zero_order, fill=0.4)
    flats = gratings.powers(np.column_stack([flat_levels] * 2), gratings.zero_order, "slm: unmodulated light")
    unmodulated = unmodulated_field(curve.phases[flat_levels], flats)

    state, level_2pi = probe.state, curve.level_at(2 * np.pi)
    return StepResult(
        f"settles in {state.settle_ms:.0f} ms"
        f"{f' and {state.stale_frames} frames' * bool(state.stale_frames)}, "
        f"phase range {curve.span / np.pi:.2f}π{f', 2π at level {level_2pi:.0f}' * bool(level_2pi > 0)}, "
        f"{abs(unmodulated) ** 2 / (1 + abs(unmodulated) ** 2):.1%} unmodulated",
        {
            "settle_ms": state.settle_ms,
            "stale_frames": state.stale_frames,
            "unmodulated": [unmodulated.real, unmodulated.imag],
        },
        {"phases": curve.phases, "sweep": sweep, "waits": waits},
        tuple(warnings),
    )


def _measure_curve(gratings: _Gratings) -> tuple[PhaseCurve, Array, float]:
    def against(fixed: int, count: int) -> Array:
        even = np.linspace(0, 1, count)
        swept = np.unique(np.rint(gratings.top * (0.6 * even + 0.4 * np.sin(np.pi * even / 2) ** 2)))
        return np.column_stack([np.full(len(swept), fixed), swept]).astype(int)

    first = against(0, 41)
    first_power = gratings.powers(first, gratings.first_orders, "slm: phase curve")
    try:
        rough = curve_from_sweep(first[:, 1], first_power, gratings.top + 1)
    except InputError as error:
        raise CalibrationError(
            "The SLM shifts the phase by less than π. Check slm.bits, its look-up table and the polarisation."
        ) from error
    second = against(round(rough.level_at(np.pi / 2)), 27)
    second_power = gratings.powers(second, gratings.first_orders, "slm: phase curve, second sweep")
    pairs, power = np.vstack([first, second]), np.concatenate([first_power, second_power])
    curve, misfit = refine_curve(rough, pairs, power)
    return curve, np.column_stack([first[:, 1], first_power / first_power.max()]), misfit
