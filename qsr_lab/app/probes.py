"""What `qsr check` does with each open device. A probe notes what it finds before it raises."""

import math
import time
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from qsr_drivers.contract import streaming
from qsr_drivers.cooling import temperatures_c
from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.device_settings import CameraSettings, SlmSettings
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.acquisition import loss_detection
from qsr_lab.devices.camera_settings import camera_settings
from qsr_lab.devices.protocols import SLM, Camera, PowerMeter
from qsr_lab.errors import CalibrationError, DeviceError, QsrWarning
from qsr_lab.optics.encoding import level_dtype

if TYPE_CHECKING:
    from qsr_lab.instrument.run import Instrument

Findings = dict[str, Any]
_MOST_FRAMES = 20
_LONGEST_STREAM_S = 1.0


def probe_slm(slm: SLM, settings: SlmSettings, found: Findings) -> None:
    bits = getattr(slm, "bits", settings.bits)
    found.update(shape=list(slm.shape), bits=bits, screen=getattr(slm, "screen_name", None))
    if bits > settings.bits:
        _warn(
            f"Only {2**settings.bits} of the SLM's {2**bits} levels are used. Write bits = {bits} in [slm]."
        )
    slm.show(np.zeros(slm.shape, level_dtype(2**settings.bits)))


def probe_camera(camera: Camera, settings: CameraSettings, found: Findings) -> Array:
    """Returns its last frame."""
    exposure_ms, bit_depth = float(camera.exposure_ms), int(settings.bit_depth or camera.bit_depth)
    found.update(shape=list(camera.shape), bit_depth=bit_depth, exposure_ms=exposure_ms)
    temperatures = temperatures_c(camera)
    found["temperature_c"] = float(temperatures[0]) if temperatures else None
    found["settings"] = camera_settings(camera)
    if settings.roi:
        found["roi_in_software"] = bool(getattr(camera, "crops", False))
    # A stream and not a snap, since only a stream can time out on every driver.
    with streaming(camera) as stream:
        first = next(stream)
        deadline = time.perf_counter() + _LONGEST_STREAM_S
        for received, last in enumerate(stream, start=2):  # noqa: B007
            if received == _MOST_FRAMES or time.perf_counter() > deadline:
                break
    exposures, duration_s = int(last.number - first.number), float(last.timestamp_s - first.timestamp_s)
    lost = max(exposures + 1 - received, 0)
    found.update(frames_per_s=exposures / duration_s if duration_s > 0 else None, lost_frames=lost)
    found["loss_detection"] = loss_detection(camera)
    if lost:
        _warn(f"{lost} of {exposures + 1} frames were lost. Use a smaller roi or a longer exposure.")
    _probe_pixels(last.pixels, bit_depth, settings.saturation_adu, found)
    return last.pixels


def probe_power_meter(meter: PowerMeter | None, found: Findings) -> None:
    watts = float(meter.read_watts()) if meter else math.nan
    found.update(identity=getattr(meter, "identity", None), power_w=watts if math.isfinite(watts) else None)
    if not math.isfinite(watts):
        _warn("The power meter is over range. Attenuate its beam.")


def probe_hologram(
    bench: Bench, slm_shape: Shape, camera_shape: Shape, camera: Camera | None, found: Findings
) -> "Instrument | None":
    """The instrument that a run would use, or the nominal one if its calibration is out of date."""
    from qsr_lab.bench.calibration import check_camera
    from qsr_lab.bench.calibration_file import stored_calibration
    from qsr_lab.bench.state import check_planes, nominal_state
    from qsr_lab.designs import design_of
    from qsr_lab.instrument.plan import plan_hologram
    from qsr_lab.instrument.run import Instrument, load_instrument

    found["pupil_radius_px"] = bench.pupil_radius_px
    found["camera_px_per_unit"] = bench.camera_px_per_unit
    bit_depth = camera.bit_depth if camera else None
    state = nominal_state(bench, slm_shape, camera_shape, bit_depth)
    for walk in state.system.walks:
        found["fresnel_number"] = float(1 / walk)
    for advice in check_planes(state.system, bench.optics):
        _warn(advice)
    if design_of(bench).tuning and (mask := bench.hologram.mask) and not mask.exists():
        found["calibration"] = "none"
        _warn(f"{mask.name} does not exist yet. `qsr calibrate --design X Y Z` makes it.")
        return None
    try:
        if camera:
            check_camera(stored_calibration(bench), camera_settings(camera))
        instrument = load_instrument(bench, slm_shape, camera_shape, bit_depth)
    except CalibrationError as error:
        found["calibration"] = "out of date"
        _warn(str(error))
        return Instrument(bench, state, plan_hologram(bench, state))
    found["calibration"] = "none" if instrument.measured is None else "current"
    return instrument


def probe_spots(instrument: "Instrument", pixels: Array, found: Findings) -> None:
    from qsr_lab.app.spot_probe import spot_fill

    saturation_adu, is_placed = instrument.state.sensor.saturation_adu, instrument.measured is not None
    found["spot_fill"] = spot_fill(pixels, saturation_adu, instrument.layout, is_placed)


def _probe_pixels(pixels: Array, bit_depth: int, saturation_adu: float | None, found: Findings) -> None:
    if not np.isfinite(pixels).all():
        raise DeviceError("The camera's frames hold NaN or infinity. Choose an integer pixel type.")
    low, high = pixels.min().item(), pixels.max().item()
    bits_used = int(np.bitwise_or.reduce(pixels, axis=None)) if pixels.dtype.kind == "u" else 0
    # In a frame that varies, low bits that are never set mean shifted data.
    shift = (bits_used & -bits_used).bit_length() - 1 if bits_used and len(np.unique(pixels)) > 4 else 0
    full_scale = 2**bit_depth - 2**shift
    saturated = int(np.count_nonzero(pixels >= (saturation_adu or full_scale)))
    found.update(dtype=str(pixels.dtype), min_adu=low, max_adu=high, saturated_pixels=saturated)
    if saturation_adu is None and high >= 2**bit_depth:
        depth = max(bit_depth + shift, int(high).bit_length())
        raise DeviceError(
            f"Pixels reach {high:g}, more than {bit_depth} bits can hold, so saturation would be misjudged. "
            f"Write bit_depth = {depth} and saturation_adu = {2**depth - 2**shift} in [camera]."
        )
    if saturation_adu is None and shift:
        _warn(
            f"The lowest {shift} bits are always 0: the data are shifted, and saturate below full scale. "
            f"Write saturation_adu = {full_scale} in [camera]."
        )
    if low == high:
        _warn(f"Every pixel reads {low:g}, without any noise. Check the camera's mode, offset and exposure.")


def _warn(message: str) -> None:
    warnings.warn(message, QsrWarning, stacklevel=2)
