"""The camera step: offset, read noise, gain, hot pixels, saturation and stray light."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from qsr_calibration.dark import Dark, analyse_dark
from qsr_calibration.photon_transfer import PhotonTransfer, photon_transfer
from qsr_calibration.probe import Probe, despeckled
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.errors import CalibrationError

_DARK_FRAMES = 24
_SHUTTER_S = 0.2


def calibrate_camera(probe: Probe) -> StepResult:
    stated, warnings = probe.bench.camera, []
    probe.show_phase(np.zeros(1))
    lit_exposure_ms = _find_light(probe)
    probe.progress("camera: dark frames", 0.2)
    with _beam_blocked(probe):
        short_ms = probe.set_exposure(min(stated.exposure_ms, lit_exposure_ms) / 1000)
        short = probe.stack(_DARK_FRAMES)
        long_ms = probe.set_exposure(stated.exposure_ms)
        dark = analyse_dark(short, short_ms, probe.stack(_DARK_FRAMES), long_ms)
    if dark.shows_beam:
        warnings.append("The beam was not blocked, so stray light and offsets of single pixels are rough.")
    if (short == 0).mean() > 0.02:
        warnings.append("Dark frames are clipped at 0, which biases weak signals. Raise the camera's offset.")
    offset = dark.offset_adu if stated.offset_adu is None else stated.offset_adu

    probe.progress("camera: saturation", 0.5)
    saturation = stated.saturation_adu or _find_saturation(probe, lit_exposure_ms, float(np.median(offset)))
    if saturation is None:
        saturation = probe.state.sensor.saturation_adu
        warnings.append("The light is too weak to saturate the camera, so its bit depth is taken on trust.")
    sensor = replace(
        probe.state.sensor, offset_adu=offset, saturation_adu=saturation, bad_pixels=dark.hot_pixels
    )
    probe.state = replace(probe.state, sensor=sensor)

    probe.progress("camera: gain", 0.7)
    transfer = None if stated.gain_adu_per_e else _measure_gain(probe, dark, short)
    gain = transfer.gain_adu_per_e if transfer else sensor.gain_adu_per_e
    if transfer and transfer.relative_error > 0.05:
        warnings.append(f"The gain is uncertain by {transfer.relative_error:.0%}, and σ by half of that.")
    # The estimator adds the noise of rounding to whole ADU itself.
    measured_noise = np.sqrt(np.maximum(dark.variance_adu2 - 1 / 12, 0)) / gain
    read_noise = measured_noise if stated.read_noise_e is None else stated.read_noise_e

    maps = {"offset_adu": offset, "read_noise_e": read_noise, "glow_adu_per_ms": dark.glow_adu_per_ms}
    values = {
        "gain_adu_per_e": gain,
        "offset_adu": float(np.median(offset)),
        "read_noise_e": float(np.sqrt(np.mean(np.square(read_noise)))),
        "saturation_adu": float(saturation),
        "stray_e_per_ms": max(dark.stray_adu_per_ms, 0) / gain,
    }
    arrays = {name: np.asarray(values_) for name, values_ in maps.items() if np.ndim(values_)}
    arrays |= {"hot_pixels": dark.hot_pixels, "transfer": transfer.points if transfer else np.empty((0, 2))}
    summary = (
        "gain {gain_adu_per_e:.4g} ADU/e-, offset {offset_adu:.1f} ADU, read noise {read_noise_e:.2f} e-, "
        "saturation {saturation_adu:.0f} ADU, stray light {stray_e_per_ms:.2g} e-/ms"
    ).format(**values)
    return StepResult(f"{summary}, {len(dark.hot_pixels)} hot pixels", values, arrays, tuple(warnings))


def _find_light(probe: Probe) -> float:
    """An exposure at which the beam stands well clear of the noise."""
    exposure_ms = probe.set_exposure(probe.bench.camera.exposure_ms)
    while True:
        first, second = probe.stack(2)
        noise = 1 + np.median(np.abs(first - second))
        if despeckled(first).max() - np.median(first) > 30 * noise:
            return exposure_ms
        # A sensor that is saturated all over is featureless too.
        is_flooded = np.median(first) == first.max() > 0
        changed_ms = probe.set_exposure(exposure_ms / 10 if is_flooded else exposure_ms * 10)
        if changed_ms == exposure_ms or (changed_ms < exposure_ms) != is_flooded:
            remedy = (
                "every pixel has the same value. Dim the light, or check the camera."
                if is_flooded
                else "turn on one source, open the beam path and aim it at the sensor."
            )
            raise CalibrationError(f"No light shows on the camera at {exposure_ms:g} ms: {remedy}")
        exposure_ms = changed_ms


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


def _find_saturation(probe: Probe, exposure_ms: float, offset: float) -> float | None:
    """Just under the level at which the zero order stops growing. The bit depth may not tell it."""
    exposure_ms = probe.set_exposure(exposure_ms)
    before = probe.stack(1)[0] - offset
    while (longer_ms := probe.set_exposure(3 * exposure_ms)) > 1.5 * exposure_ms:
        after, top = probe.stack(1)[0] - offset, despeckled(before).max()
        if despeckled(after).max() < 1.15 * top:
            is_full = np.minimum(before, despeckled(before)) > 0.9 * top
            return offset + 0.98 * float(np.percentile(after[is_full], 2))
        before, exposure_ms = after, longer_ms
    return None


def _measure_gain(probe: Probe, dark: Dark, short: Array) -> PhotonTransfer:
    geometry, sensor = probe.state.system.geometry, probe.state.sensor
    # Defocus spreads the light over a disc, a quarter of the sensor across, without steep slopes.
    radius = min(min(geometry.camera_shape) / geometry.camera_px_per_unit / 8, geometry.pupil_radius_px / 12)
    x, y = geometry.axes(radii=np.max(geometry.slm_shape))
    probe.show_phase(np.pi * radius * (x**2 + y[:, None] ** 2))
    probe.expose(fill=0.6)
    base_ms, stacks = probe.rig.camera.exposure_ms, []
    for factor in (0.5, 1.5, 5, 20):
        probe.set_exposure(factor * base_ms)
        stacks.append(probe.stack(4))
        stacks[-1][:, dark.hot_pixels[:, 0], dark.hot_pixels[:, 1]] = 0
    return photon_transfer(stacks, [short], sensor.saturation_adu, sensor.excess_noise_factor)
