"""The first look at a camera of which nothing is known: finds the light and the saturation level.

Both are approached from below, since light far past saturation ages a sensitive camera.
"""

import numpy as np

from qsr_calibration.probe import Probe, Window, eroded
from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.encoding import level_dtype

_SEARCH_STEP, _SATURATION_STEP = 4.0, 1.6


def show_blank(probe: Probe) -> None:
    """Level 0 everywhere has no phase wraps for the SLM's flicker to disturb."""
    probe.show(np.zeros(probe.rig.slm.shape, dtype=level_dtype(len(probe.state.system.curve.phases))))


def show_disc(probe: Probe) -> float:
    """Defocus spreads the light over a disc without steep slopes. Returns its radius in λf/R."""
    geometry = probe.state.system.geometry
    sensor_width = min(geometry.camera_shape) / geometry.camera_px_per_unit
    radius = min(sensor_width / 8, geometry.pupil_radius_px / 12, 5.0)
    x, y = geometry.axes(radii=np.max(geometry.slm_shape))
    probe.show_phase(np.pi * radius * (x**2 + y[:, None] ** 2))
    return radius


def find_light(probe: Probe) -> Array:
    """The beam's brightest pixel. Leaves the first exposure at which it stands well clear of the noise."""
    exposure_ms = probe.set_shortest_exposure()
    while True:
        probe.progress("camera: finding the light", 0)
        frame = probe.rig.camera.snap()
        light, sample = eroded(frame), _sample(frame)
        if float(light.max()) - np.median(sample) > 25 * _noise(sample):
            return np.mean(np.argwhere(light == light.max()), axis=0)
        # A sensor that is saturated all over is featureless too.
        if is_flooded := bool(np.median(sample) == frame.max() > 0 and sample.min() == frame.max()):
            is_flooded = frame.max() >= 0.2 * probe.state.sensor.saturation_adu
        if is_flooded or (longer_ms := probe.set_exposure(_SEARCH_STEP * exposure_ms)) <= exposure_ms:
            remedy = "turn on one source, open the beam path and aim it at the sensor."
            if is_flooded:
                remedy = "every pixel has the same value. Dim the light, or check the camera."
            elif exposure_ms == probe.bench.camera.max_exposure_ms:
                remedy += " If it is on, brighten it or raise max_exposure_ms."
            raise CalibrationError(f"No light shows on the camera at {exposure_ms:g} ms: {remedy}")
        exposure_ms = longer_ms


def shows_light(frame: Array) -> bool:
    sample = _sample(frame)
    return bool(eroded(frame).max() - np.median(sample) > 8 * _noise(sample))


def reading_step(lit: Array) -> int:
    """The ADU between possible readings: 16 where 12 bits are shifted to the top of 16."""
    levels = np.unique(lit[lit < lit.max()]).astype(np.int64)
    step = int(np.gcd.reduce(np.diff(levels))) if len(levels) > 10 else 1
    return step & -step


def find_saturation(probe: Probe, spot: Window, offset: float, is_hot: Array) -> tuple[float | None, float]:
    """Just under the level at which the spot stops growing, which the bit depth may not tell.

    Also returns the exposure that takes its peak there. The level is None if the light is too weak.
    """
    exposure_ms, ceiling = probe.rig.camera.exposure_ms, probe.state.sensor.saturation_adu - offset

    def take() -> Array:
        return np.where(is_hot, 0, probe.stack(1, spot)[0] - offset)

    before, filling_ms = take(), exposure_ms
    while (top := float(before.max())) < ceiling:
        probe.progress("camera: saturation", 0.3)
        longer_ms = probe.set_exposure(_SATURATION_STEP * exposure_ms)
        if longer_ms < 1.3 * exposure_ms:
            # The camera's exposures may come in coarse steps.
            longer_ms = probe.set_exposure(_SATURATION_STEP**2 * exposure_ms)
        if longer_ms < 1.3 * exposure_ms:
            return None, exposure_ms * ceiling / max(top, 1)
        # The spot's flanks tell how much more light there was, whatever the source did.
        after, is_flank, is_full = take(), (before > 0.05 * top) & (before < 0.4 * top), before > 0.9 * top
        growth = after[is_flank].sum() / before[is_flank].sum() if is_flank.any() else longer_ms / exposure_ms
        rise = after[is_full].mean() / before[is_full].mean()
        if growth > 1.2 and rise < growth**0.25 and _is_plateau(before, after, take()):
            return offset + 0.98 * float(np.percentile(after[is_full], 2)), min(filling_ms, exposure_ms)
        filling_ms = exposure_ms * min(float(after.max()) / max(top, 1), longer_ms / exposure_ms)
        before, exposure_ms = after, longer_ms
    return offset + 0.98 * ceiling, filling_ms


def _is_plateau(before: Array, after: Array, again: Array) -> bool:
    """A few photons can fail to grow by chance, but saturated pixels also lose their shot noise."""
    is_top = before >= min(0.7 * before.max(), np.sort(before, axis=None)[-5])
    return bool(np.median(np.abs(after - again)[is_top]) < 0.03 * np.median(after[is_top]))


def _sample(frame: Array) -> Array:
    step = max(round(np.sqrt(frame.size) / 128), 1)
    return frame[::step, ::step].astype(np.float32)


def _noise(sample: Array) -> float:
    return 1 + float(np.median(np.abs(np.diff(sample, axis=1))))
