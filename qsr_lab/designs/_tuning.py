"""What tuned designs share: the light path and the detection that a run will have."""

from dataclasses import replace

import numpy as np

from qsr_lab.bench.sections import BenchSettings
from qsr_lab.bench.state import BenchState, stated_source
from qsr_lab.optics.light_path import LightPath
from qsr_lab.planning.bound import Detection

_FINEST_PX_PER_UNIT, _WIDEST_PX = 8, 64


def conditions(
    bench: BenchSettings, state: BenchState, photons: float, radius: float
) -> tuple[LightPath, Detection]:
    """`photons` reach the SLM in a frame, and pixels are read within `radius` λf/R."""
    sensor, readout, unit_px = state.sensor, bench.readout, state.system.geometry.camera_px_per_unit
    variance = float(np.mean(np.square(sensor.read_noise_e)) + sensor.rounding_variance_e2)
    variance += sensor.excess_noise_factor**2 * sensor.background_e(bench.camera.exposure_ms)
    # Very fine pixels are read in blocks.
    block = max(int(unit_px / _FINEST_PX_PER_UNIT), 1)
    # During calibration the state has the calibration's source.
    return replace(state.system, source=stated_source(bench)), Detection(
        photons,
        block / unit_px,
        block**2 * variance,
        min(radius, _WIDEST_PX / unit_px),
        readout.track_centroid,
        readout.track_focus,
        sensor.excess_noise_factor,
        bench.sources.axes,
    )
