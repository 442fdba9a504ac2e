"""The camera step: where the light is; offset, noise, hot pixels, saturation, linearity and gain."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qsr_calibration.beam import refuse_too_bright
from qsr_calibration.probe import Probe, Window, corner, moved
from qsr_calibration.steadiness import judge_steadiness
from qsr_calibration.steps.camera.dark import Dark, DarkFrames, analyse_dark, behind_register, clipped_share
from qsr_calibration.steps.camera.dark_frames import take_darks
from qsr_calibration.steps.camera.exposure import find_light, find_saturation, reading_step, show_blank
from qsr_calibration.steps.camera.linearity import Linearity, refuse_gamma, refuse_nonlinearity
from qsr_calibration.steps.camera.lit_frames import SPOT_HALF_WIDTH, around, measure_ladder, measure_transfer
from qsr_calibration.steps.camera.photon_transfer import PhotonTransfer
from qsr_calibration.steps.camera.register import EMCCD_EXCESS_NOISE_FACTOR, shows_register
from qsr_calibration.steps.camera.stated import gain_warnings, offset_warnings, refuse_unshifted
from qsr_calibration.steps.slm.settling import be_patient
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.devices.camera_settings import camera_settings
from qsr_lab.errors import CalibrationError

_SMALL_SENSOR_PX = 600**2
_LEAST_DARK_VARIANCE = 0.02
_MOST_CLIPPED = 0.02
_COUNTING_NOISE_E = 0.7
"""A camera with less read noise is used on single photons, where every pixel's own constants matter."""


def calibrate_camera(probe: Probe) -> StepResult:
    stated = probe.bench.camera
    be_patient(probe)
    show_blank(probe)
    center = find_light(probe)
    probe.state = replace(probe.state, region=_lit_region(probe, center))
    lit_ms, spot = probe.rig.camera.exposure_ms, around(probe, center, SPOT_HALF_WIDTH)
    step_adu = reading_step(probe.stack(2, spot))
    darks = take_darks(probe, spot)
    dark = analyse_dark(darks)
    warnings = _dark_warnings(darks, dark, step_adu)
    # Light shows the noise of rounding even where a quiet camera's darks do not.
    rounded = replace(dark, variance_adu2=np.maximum(dark.variance_adu2, step_adu**2 / 12))

    saturation, filling_ms, is_reached = _saturation(probe, spot, dark, lit_ms, step_adu)
    offset = float(np.median(dark.offset_adu))
    refuse_unshifted(stated, step_adu, offset, saturation, None)
    if not is_reached and not stated.saturation_adu:
        warnings.append("The light is too weak to saturate the camera, so its bit depth is taken on trust.")
    saturation = stated.saturation_adu or saturation
    span = saturation - offset

    ladder = measure_ladder(probe, spot, dark, span, filling_ms)
    warnings += judge_steadiness("jitter", ladder.jitter)
    warnings += judge_steadiness("source noise", ladder.source_noise)
    warnings += _judge_linearity(linearity := ladder.linearity)
    a, b = linearity.terms if linearity else (0.0, 0.0)
    nonlinearity = (a / span, b / span**2)
    transfer = _checked_transfer(
        partial(measure_transfer, probe, center, rounded, span, nonlinearity, filling_ms),
        linearity,
        stated.gain_adu_per_e,
    )
    excess = stated.excess_noise_factor
    slope = transfer.gain_adu_per_e if transfer else 1.0
    if excess == 1 and not stated.gain_adu_per_e and shows_register(dark.deviations_adu, slope):
        excess = EMCCD_EXCESS_NOISE_FACTOR
    gain = stated.gain_adu_per_e or slope / excess**2
    refuse_unshifted(stated, step_adu, offset, saturation, slope / excess**2 if transfer else None)
    warnings += gain_warnings(stated.gain_adu_per_e, transfer, excess)
    probe.peak_e_per_ms = max(probe.peak_e_per_ms, span / gain / filling_ms)

    if np.mean(dark.variance_adu2) < (_COUNTING_NOISE_E * gain) ** 2 and not dark.shows_beam:
        probe.set_exposure(lit_ms)
        dark = analyse_dark(darks := take_darks(probe, spot, counts_photons=True))
    if excess > 1:
        dark = behind_register(darks, gain, excess)
    warnings += offset_warnings(stated.offset_adu, offset, float(np.sqrt(np.mean(dark.variance_adu2))))

    values, arrays = _dark_entries(probe, dark, gain)
    values |= {
        "gain_adu_per_e": gain,
        "excess_noise_factor": excess,
        "saturation_adu": float(saturation),
        "nonlinearity": list(nonlinearity),
        "region": [[side.start, side.stop] for side in probe.region],
        "device": camera_settings(probe.rig.camera),
        "jitter": ladder.jitter,
        "source_noise": ladder.source_noise,
    }
    arrays["transfer"] = transfer.points if transfer else np.empty((0, 2))
    arrays["linearity"] = linearity.points if linearity else np.empty((0, 2))
    findings = [
        "gain {gain_adu_per_e:.4g} ADU/e-, offset {offset_adu:.1f} ADU, read noise {read_noise_e:.2f} e-, "
        "saturation {saturation_adu:.0f} ADU, stray light {stray_e_per_ms:.2g} e-/ms".format(**values),
        f"{dark.is_hot.sum()} hot pixels",
        f"{abs(a + b):.1%} non-linearity corrected" * bool(a),
        f"a gain register with {values['clock_induced_e']:.2g} e- of clock-induced charge" * (excess > 1),
        f"readings in steps of {step_adu} (shifted bits)" * (step_adu > 1),
    ]
    return StepResult(", ".join(filter(None, findings)), values, arrays, tuple(warnings))


def _lit_region(probe: Probe, center: Array) -> Window:
    """As far as any pattern sends light that is read: the carriers that the SLM samples well."""
    rows, columns = probe.rig.camera.shape
    if rows * columns <= _SMALL_SENSOR_PX:
        return slice(0, rows), slice(0, columns)
    stated = np.linalg.norm(probe.bench.hologram.carriers or [(0, 0)], axis=1).max()
    reach = max(np.clip(probe.state.system.geometry.pupil_radius_px / 6.2, 20, 50), stated + 2) + 4
    return around(probe, center, reach)


def _dark_warnings(darks: DarkFrames, dark: Dark, step_adu: int) -> list[str]:
    warnings = []
    if dark.shows_beam:
        warnings.append("The beam was not blocked, so stray light and offsets of single pixels are rough.")
    if (share := clipped_share(darks.short.sample, step_adu)) > _MOST_CLIPPED:
        warnings.append(
            f"{share:.0%} of the dark readings are clipped at {darks.short.sample.min():.0f}, so the "
            "read noise reads low and weak signals are biased. Raise the camera's offset (black level)."
        )
    if np.mean(dark.variance_adu2) < _LEAST_DARK_VARIANCE * step_adu**2:
        warnings.append(
            "The noise is far below 1 ADU, so faint light is rounded away. Raise the camera's gain."
        )
    return warnings


def _saturation(
    probe: Probe, spot: Window, dark: Dark, lit_ms: float, step_adu: int
) -> tuple[float, float, bool]:
    """The level in ADU, the exposure that takes the spot's peak there, and whether the light reached it."""
    sensor, offset = probe.state.sensor, float(np.median(dark.offset_adu))
    if (shifted := step_adu * sensor.saturation_adu) < 2**16:
        probe.state = replace(probe.state, sensor=replace(sensor, saturation_adu=shifted))
    ceiling = probe.state.sensor.saturation_adu
    is_shortest = probe.set_shortest_exposure() >= lit_ms
    probe.set_exposure(lit_ms)
    probe.flush()
    first = probe.stack(1, spot)[0]
    level, filling_ms = find_saturation(probe, spot, offset, dark.is_hot[moved(spot, -corner(probe.region))])
    if is_shortest and level:
        refuse_too_bright(first >= level, probe.state.system.geometry.camera_px_per_unit, lit_ms)
    return min(level or np.inf, ceiling), filling_ms, level is not None


def _judge_linearity(linearity: Linearity | None) -> list[str]:
    if linearity:
        refuse_nonlinearity(linearity)
        return []
    return [
        "The linearity could not be checked, for too little light or too narrow a range of exposures. "
        "Make sure that the camera's gamma is off."
    ]


def _checked_transfer(
    measure: Callable[[], PhotonTransfer], linearity: Linearity | None, stated_gain: float | None
) -> PhotonTransfer | None:
    """None if it fails and the gain is stated. It also tells a gamma from inexact exposures."""
    try:
        transfer = measure()
    except CalibrationError:
        if linearity:
            refuse_gamma(linearity, None)
        if not stated_gain:
            raise
        return None
    if linearity:
        refuse_gamma(linearity, transfer.points)
    return transfer


def _dark_entries(probe: Probe, dark: Dark, gain: float) -> tuple[dict[str, Any], dict[str, Array]]:
    """The step's values and arrays that come from dark frames, or from the bench file in their place."""
    stated = probe.bench.camera
    offset = dark.offset_adu if stated.offset_adu is None else stated.offset_adu
    # The estimator adds the noise of rounding to whole ADU itself.
    measured_noise = np.sqrt(np.maximum(dark.variance_adu2 - 1 / 12, 0)) / gain
    read_noise = measured_noise if stated.read_noise_e is None else stated.read_noise_e
    values = {
        "offset_adu": float(np.median(offset)),
        "read_noise_e": float(np.sqrt(np.mean(np.square(read_noise)))),
        "stray_e_per_ms": max(dark.stray_adu_per_ms, 0) / gain,
        "clock_induced_e": dark.clock_induced_e if stated.clock_induced_e is None else stated.clock_induced_e,
    }
    maps = {"offset_adu": offset, "read_noise_e": read_noise, "glow_adu_per_ms": dark.glow_adu_per_ms}
    arrays = {name: np.asarray(each, dtype=np.float32) for name, each in maps.items() if np.ndim(each)}
    return values, arrays | {"hot_pixels": np.argwhere(dark.is_hot) + corner(probe.region)}
