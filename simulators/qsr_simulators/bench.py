"""The simulated bench: sources, shutter, SLM and camera, joined by diffraction."""

import dataclasses
import math

import numpy as np

from qsr_lab.arrays import Array, Vector
from qsr_lab.bench.settings import Bench
from qsr_lab.errors import InputError
from qsr_simulators.camera import SimulatedCamera
from qsr_simulators.clock import SimulatedClock
from qsr_simulators.optics import Optics
from qsr_simulators.slm import SimulatedSLM
from qsr_simulators.truth import read_truth

_STILL = (0.0, 0.0, 0.0)
_PHOTON_ENERGY_J_NM = 1.98644586e-16
_DEFAULT_SHAPE = (512, 512)


class SimulatedShutter:
    is_open = True

    def set_open(self, is_open: bool) -> None:
        self.is_open = is_open


class SimulatedBench:
    """Set from the bench file's [simulation] section. Its sources may be moved while it runs.

    With `real_time`, the SLM's lag and the exposures pass on the wall clock.
    """

    def __init__(self, bench: Bench, real_time: bool = False) -> None:
        self._bench, self._truth = bench, read_truth(bench)
        slm_shape, camera_shape = (
            bench.slm.shape or _DEFAULT_SHAPE,
            bench.camera.frame_shape or _DEFAULT_SHAPE,
        )
        if max(camera_shape) / bench.camera_px_per_unit > 800:
            raise InputError(
                "The simulator covers at most 800 λf/R. Use a smaller camera shape or a longer lens."
            )
        self.clock = SimulatedClock(real_time)
        self.slm = SimulatedSLM(slm_shape, bench.slm.bits, self._truth.lag_ms, self.clock)
        self.camera = SimulatedCamera(bench, self._truth, camera_shape, self._light, self.clock)
        self.shutter = SimulatedShutter() if self._truth.shutter else None
        self._optics = Optics(bench, self._truth, slm_shape, camera_shape)
        self._stage_offset = np.zeros(3)
        self._last_scene: tuple[Array | None, list[float], Array | float] = (None, [], 0.0)

    @property
    def pair(self) -> Vector:
        return self._truth.pair

    def set_pair(self, l: Vector) -> None:
        self._truth = dataclasses.replace(self._truth, pair=l)

    def set_centroid(self, centroid: Vector) -> None:
        self._truth = dataclasses.replace(self._truth, centroid=centroid)

    def use_one_source(self) -> None:
        """Hold one source on the axis, as a user does for calibration."""
        self._truth = dataclasses.replace(
            self._truth, pair=_STILL, centroid=_STILL, swing=_STILL, centroid_drift_per_s=_STILL
        )

    def set_stage_offset(self, axis: str, units: float) -> None:
        """Move the sources together along "x", "y" or "z"."""
        self._stage_offset["xyz".index(axis)] = units

    def power_w(self) -> float:
        rate_per_s = 1e3 * self._truth.photons_per_ms * self._is_lit
        return rate_per_s * _PHOTON_ENERGY_J_NM / self._bench.optics.wavelength_nm

    def expected_image(self, levels: Array, time_s: float = 0.0) -> Array:
        """Noise-free photoelectrons per millisecond in each pixel, with these levels on the SLM."""
        truth = self._truth
        l = truth.pair + np.multiply(truth.swing, math.sin(2 * math.pi * time_s / truth.swing_period_s))
        centroid = truth.centroid + np.multiply(truth.centroid_drift_per_s, time_s) + self._stage_offset
        last_levels, last_places, image = self._last_scene
        places = [*l, *centroid]
        if levels is not last_levels or places != last_places or levels.flags.writeable:
            photons, ratio = truth.photons_per_ms, truth.brightness_ratio
            sources = [(photons / (1 + ratio), centroid + l), (photons * ratio / (1 + ratio), centroid - l)]
            image = self._optics.image(levels, sources if l.any() else [(photons, centroid)])
            self._last_scene = (levels, places, image)
        return np.asarray(image)

    @property
    def _is_lit(self) -> bool:
        return self.shutter is None or self.shutter.is_open

    def _light(self, start_s: float, end_s: float) -> Array | float:
        if not self._is_lit:
            return 0.0
        shown = self.slm.shown_between(start_s, end_s)
        return sum(
            float(share) * self.expected_image(levels, (start_s + end_s) / 2) for share, levels in shown
        )
