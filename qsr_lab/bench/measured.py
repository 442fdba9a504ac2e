"""Replaces nominal values by measured ones."""

from dataclasses import replace

import numpy as np

from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.calibration import Calibration, StepResult
from qsr_lab.bench.device_settings import SlmSettings
from qsr_lab.bench.state import BenchState
from qsr_lab.bench.stored_path import measured_path
from qsr_lab.extraction.sensor import Sensor


def measured_state(slm: SlmSettings, state: BenchState, calibration: Calibration) -> BenchState:
    """`state` is the nominal one; steps that are missing from `calibration` leave their part of it."""
    shape = state.system.geometry.camera_shape
    if step := calibration.get("camera"):
        rows, columns = step.values.get("region") or [(0, size) for size in shape]
        region = (slice(*rows), slice(*columns))
        sensor = _sensor(state.sensor, step, region, shape)
        state = replace(state, sensor=sensor, region=region)
    if step := calibration.get("slm"):
        settle_ms = max(step.values["settle_ms"], slm.settle_ms or 0)
        state = replace(state, settle_ms=settle_ms, stale_frames=step.values["stale_frames"])
    if "geometry" in calibration:
        state = replace(state, is_measured=True)
    if (step := calibration.get("wavefront")) and "hot_pixels" in step.arrays:
        bad_pixels = np.vstack([state.sensor.bad_pixels, step.arrays["hot_pixels"]])
        state = replace(state, sensor=replace(state.sensor, bad_pixels=bad_pixels))
    return replace(state, system=measured_path(state.system, calibration))


def _sensor(nominal: Sensor, step: StepResult, region: tuple[slice, slice], shape: Shape) -> Sensor:
    def whole(name: str, typical: float) -> Array | float:
        """Maps are measured only where there is light."""
        if name not in step.arrays:
            return typical
        if step.arrays[name].shape == shape:
            return step.arrays[name]
        values = np.full(shape, typical, dtype=np.float32)
        values[region] = step.arrays[name]
        return values

    return replace(
        nominal,
        gain_adu_per_e=step.values["gain_adu_per_e"],
        offset_adu=whole("offset_adu", step.values["offset_adu"]),
        read_noise_e=whole("read_noise_e", step.values["read_noise_e"]),
        saturation_adu=step.values["saturation_adu"],
        glow_adu_per_ms=whole("glow_adu_per_ms", 0.0),
        bad_pixels=np.vstack([nominal.bad_pixels, step.arrays["hot_pixels"]]),
        nonlinearity=tuple(step.values.get("nonlinearity", (0.0, 0.0))),
        excess_noise_factor=step.values.get("excess_noise_factor", nominal.excess_noise_factor),
        clock_induced_e=step.values.get("clock_induced_e", 0.0),
        dark_e_per_ms=step.values.get("stray_e_per_ms", 0.0),
    )
