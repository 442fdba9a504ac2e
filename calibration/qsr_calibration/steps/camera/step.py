"""The camera step: where the light is; offset, noise, hot pixels, saturation, linearity and gain."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from qsr_calibration.probe import Probe, Window, corner, linearised, moved, part, window_around
from qsr_calibration.registration import displacement
from qsr_calibration.steadiness import frame_to_frame, judge_steadiness
from qsr_calibration.steps.camera.dark import Dark, Moments, analyse_dark, moments
from qsr_calibration.steps.camera.exposure import find_light, find_saturation, shows_light
from qsr_calibration.steps.camera.linearity import (
    TOP,
    Linearity,
    fit_linearity,
    refuse_gamma,
    refuse_nonlinearity,
)
from qsr_calibration.steps.camera.photon_transfer import PhotonTransfer, steadied_transfer
from qsr_calibration.steps.slm.settling import be_patient
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.devices.camera_settings import camera_settings
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.encoding import level_dtype

_DARK_FRAMES = 24
_GAIN_FRAMES = 20
_SMALL_SENSOR_PX = 600**2
_SHUTTER_S = 0.2
_LEAST_DARK_VARIANCE = 0.02
_SPOT_HALF_WIDTH = 6.0
"""In λf/R."""
_LADDER = np.array([1.4, 0.56, 0.2])
"""Exposures for the linearity, over the one that fills the spot's peak."""
_UNBLOCKED_OVEREXPOSURE = 30.0
"""Of the focused spot. Spread out, it is a few times past saturation at most."""


def calibrate_camera(probe: Probe) -> StepResult:
    stated, warnings = probe.bench.camera, []
    be_patient(probe)
    # Level 0 everywhere has no phase wraps for the SLM's flicker to disturb.
    blank = np.zeros(probe.rig.slm.shape, dtype=level_dtype(2**probe.bench.slm.bits))
    probe.show(blank)
    center = find_light(probe)
    probe.state = replace(probe.state, region=_lit_region(probe, center))
    region, unit_px = probe.region, probe.state.system.geometry.camera_px_per_unit
    lit_ms, spot = probe.rig.camera.exposure_ms, _around(probe, center, _SPOT_HALF_WIDTH)
    short, dark = _dark_frames(probe, spot, blank)
    if dark.shows_beam:
        warnings.append("The beam was not blocked, so stray light and offsets of single pixels are rough.")
    if short.clipped_share > 0.02:
        warnings.append("Dark frames are clipped at 0, which biases weak signals. Raise the camera's offset.")
    if np.mean(dark.variance_adu2) < _LEAST_DARK_VARIANCE:
        warnings.append(
            "The noise is far below 1 ADU, so faint light is rounded away. Raise the camera's gain."
        )
    offset = dark.offset_adu if stated.offset_adu is None else stated.offset_adu
    dark, typical_offset = replace(dark, offset_adu=offset), float(np.median(offset))

    probe.set_exposure(lit_ms)
    probe.flush()
    saturation, filling_ms = find_saturation(
        probe, spot, typical_offset, dark.is_hot[moved(spot, -corner(region))]
    )
    if saturation is None and not stated.saturation_adu:
        warnings.append("The light is too weak to saturate the camera, so its bit depth is taken on trust.")
    saturation = min(saturation or np.inf, probe.state.sensor.saturation_adu)
    saturation = stated.saturation_adu or saturation
    span = saturation - typical_offset

    linearity, pointing_px, power = _ladder(probe, spot, dark, span, filling_ms)
    jitter, source_noise = frame_to_frame(pointing_px) / unit_px, frame_to_frame(power)
    warnings += judge_steadiness("jitter", jitter) + judge_steadiness("source noise", source_noise)
    a, b = linearity.terms if linearity else (0.0, 0.0)
    nonlinearity = (a / span, b / span**2)
    if linearity:
        refuse_nonlinearity(linearity)
    else:
        warnings.append(
            "The linearity could not be checked, for too little light or too narrow a range of exposures. "
            "Make sure that the camera's gamma is off."
        )
    try:
        transfer = _measure_gain(probe, center, dark, span, nonlinearity, filling_ms)
    except CalibrationError:
        transfer = None
        if linearity:
            refuse_gamma(linearity, None)
        if not stated.gain_adu_per_e:
            raise
    if linearity:
        refuse_gamma(linearity, transfer.points if transfer else None)
    gain = stated.gain_adu_per_e or (transfer.gain_adu_per_e if transfer else 1.0)
    warnings += _gain_warnings(transfer, stated.gain_adu_per_e)
    probe.peak_e_per_ms = max(probe.peak_e_per_ms, span / gain / filling_ms)
    # The estimator adds the noise of rounding to whole ADU itself.
    measured_noise = np.sqrt(np.maximum(dark.variance_adu2 - 1 / 12, 0)) / gain
    read_noise = measured_noise if stated.read_noise_e is None else stated.read_noise_e

    maps = {"offset_adu": offset, "read_noise_e": read_noise, "glow_adu_per_ms": dark.glow_adu_per_ms}
    values: dict[str, Any] = {
        "gain_adu_per_e": gain,
        "offset_adu": typical_offset,
        "read_noise_e": float(np.sqrt(np.mean(np.square(read_noise)))),
        "saturation_adu": float(saturation),
        "stray_e_per_ms": max(dark.stray_adu_per_ms, 0) / gain,
        "nonlinearity": list(nonlinearity),
        "region": [[side.start, side.stop] for side in region],
        "device": camera_settings(probe.rig.camera),
        "jitter": jitter,
        "source_noise": source_noise,
    }
    arrays: dict[str, Array] = {
        name: np.asarray(each, dtype=np.float32) for name, each in maps.items() if np.ndim(each)
    }
    arrays |= {
        "hot_pixels": np.argwhere(dark.is_hot) + corner(region),
        "transfer": transfer.points if transfer else np.empty((0, 2)),
        "linearity": linearity.points if linearity else np.empty((0, 2)),
    }
    summary = (
        "gain {gain_adu_per_e:.4g} ADU/e-, offset {offset_adu:.1f} ADU, read noise {read_noise_e:.2f} e-, "
        "saturation {saturation_adu:.0f} ADU, stray light {stray_e_per_ms:.2g} e-/ms"
    ).format(**values)
    summary += f", {dark.is_hot.sum()} hot pixels" + f", {abs(a + b):.1%} non-linearity corrected" * bool(a)
    return StepResult(summary, values, arrays, tuple(warnings))


def _lit_region(probe: Probe, center: Array) -> Window:
    """As far as any pattern sends light that is read: the carriers that the SLM samples well."""
    rows, columns = probe.rig.camera.shape
    if rows * columns <= _SMALL_SENSOR_PX:
        return slice(0, rows), slice(0, columns)
    stated = np.linalg.norm(probe.bench.hologram.carriers or [(0, 0)], axis=1).max()
    reach = max(np.clip(probe.bench.pupil_radius_px / 6.2, 20, 50), stated + 2) + 4
    return window_around(center, reach * probe.bench.camera_px_per_unit, probe.rig.camera.shape)


def _around(probe: Probe, center: Array, half_width: float) -> Window:
    return window_around(center, half_width * probe.bench.camera_px_per_unit, probe.rig.camera.shape)


def _dark_frames(probe: Probe, spot: Window, blank: Array) -> tuple[Moments, Dark]:
    """Begins at the exposure that first showed the light."""

    def take(exposure_ms: float, done: float) -> Moments:
        probe.progress("camera: dark frames", done)
        return moments((probe.stack(1, probe.region)[0] for _ in range(_DARK_FRAMES)), exposure_ms)

    with _beam_blocked(probe):
        probe.flush()
        frame, long_ms = probe.stack(1, spot)[0], probe.bench.camera.exposure_ms
        if has_beam := shows_light(frame):
            lit_ms = probe.rig.camera.exposure_ms
            filling_ms = find_saturation(probe, spot, float(np.median(frame)), np.zeros(frame.shape, bool))[1]
            long_ms = min(long_ms, _UNBLOCKED_OVEREXPOSURE * max(filling_ms, lit_ms))
            _show_disc(probe)
        short = take(probe.set_shortest_exposure(), 0.1)
        dark = analyse_dark(short, take(probe.set_exposure(long_ms), 0.2), has_beam)
        probe.set_shortest_exposure()
    if has_beam:
        probe.show(blank)
    return short, dark


@contextmanager
def _beam_blocked(probe: Probe) -> Iterator[None]:
    shutter = probe.rig.shutter
    if shutter is None:
        if probe.ask:
            probe.ask("Block the beam, leaving the room lights as they will be.")
        yield
        if probe.ask:
            probe.ask("Unblock the beam.")
        return
    shutter.set_open(False)
    try:
        probe.rig.clock.sleep(_SHUTTER_S)
        yield
    finally:
        shutter.set_open(True)
        probe.rig.clock.sleep(_SHUTTER_S)


def _signal(probe: Probe, frames: int, window: Window, dark: Dark, span: float) -> Array:
    """In ADU above the offset, and NaN where a pixel is hot or saturated."""
    inside = moved(window, -corner(probe.region))
    signal = probe.stack(frames, window) - part(dark.offset_adu, inside)
    return np.where(dark.is_hot[inside] | (signal >= 0.99 * span), np.nan, signal)


def _ladder(
    probe: Probe, spot: Window, dark: Dark, span: float, filling_ms: float
) -> tuple[Linearity | None, Array, Array]:
    """The linearity; and the spot's place and power as (frames in a burst, bursts, ...)."""
    longest_ms = min(_LADDER[0] * filling_ms, probe.longest_exposure_ms)
    wanted_ms = max(longest_ms / _LADDER[0], probe.set_shortest_exposure() / _LADDER[1]) * _LADDER
    exposures_ms, bursts, turns = np.zeros(len(_LADDER)), [], 3
    # In turns, so that a slow swing of the source reaches all exposures alike.
    for turn in range(turns):
        probe.progress("camera: linearity", 0.4 + 0.1 * turn)
        for rung, exposure_ms in enumerate(wanted_ms):
            exposures_ms[rung] = probe.set_exposure(exposure_ms)
            bursts.append(_signal(probe, 4, spot, dark, span) / span)
    ladder = np.array(bursts).reshape(turns, len(_LADDER), *bursts[0].shape)
    is_distinct = np.append(True, exposures_ms[1:] < exposures_ms[:-1] / 1.5)
    dark_noise = float(np.sqrt(np.mean(dark.variance_adu2))) / span
    images = ladder.mean(axis=(0, 2))[is_distinct]
    linearity = fit_linearity(images, exposures_ms[is_distinct], dark_noise) if len(images) > 1 else None

    steady = ladder[:, 1:].reshape(-1, *ladder.shape[2:]).swapaxes(0, 1)
    is_linear = (steady < TOP).all(axis=0)
    weight = np.where(is_linear, np.clip(steady.mean(axis=0) / 0.01, 0, 1), 0)
    power = np.nansum(steady * weight, axis=(2, 3))
    steady = np.where(is_linear, steady, 0)
    pointing = [[displacement(*pair) for pair in zip(steady[0], frames, strict=True)] for frames in steady]
    return linearity, np.array(pointing), power / power.mean(axis=0)


def _show_disc(probe: Probe) -> float:
    """Defocus spreads the light over a disc without steep slopes. Returns its radius in λf/R."""
    geometry = probe.state.system.geometry
    sensor_width = min(geometry.camera_shape) / geometry.camera_px_per_unit
    radius = min(sensor_width / 8, geometry.pupil_radius_px / 12, 5.0)
    x, y = geometry.axes(radii=np.max(geometry.slm_shape))
    probe.show_phase(np.pi * radius * (x**2 + y[:, None] ** 2))
    return radius


def _measure_gain(
    probe: Probe, center: Array, dark: Dark, span: float, nonlinearity: tuple[float, float], filling_ms: float
) -> PhotonTransfer:
    # The disc's defocus may cancel the bench's own, so its exposure is found from below too.
    exposure_ms = probe.set_exposure(filling_ms / 10)
    window = _around(probe, center, _show_disc(probe) + _SPOT_HALF_WIDTH)
    for _ in range(2):
        peak = np.nanmax(_signal(probe, 1, window, dark, np.inf))
        exposure_ms = probe.set_exposure(exposure_ms * min(0.7 * span / max(peak, 1), 20))
    stacks = []
    for factor in (1.3, 5):
        probe.progress("camera: gain", 0.7 + 0.04 * factor)
        probe.set_exposure(factor * exposure_ms)
        stacks.append(linearised(_signal(probe, _GAIN_FRAMES, window, dark, span), nonlinearity))
    variance = part(dark.variance_adu2, moved(window, -corner(probe.region)))
    return steadied_transfer(stacks, variance, span, probe.state.sensor.excess_noise_factor)


def _gain_warnings(transfer: PhotonTransfer | None, stated: float | None) -> list[str]:
    if transfer is None:
        return []
    error, measured = transfer.relative_error, transfer.gain_adu_per_e
    if stated is None:
        return [f"The gain is uncertain by {error:.0%}, and σ by half of that."] * (error > 0.05)
    if abs(np.log(measured / stated)) > 0.15 + 3 * error:
        return [
            f"The stated gain is used, but the noise shows {measured:.3g} ADU/e-, so σ would be wrong. "
            "Correct gain_adu_per_e or excess_noise_factor in [camera], or remove the gain."
        ]
    return []
