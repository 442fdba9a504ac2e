"""The simulated bench: sources, shutter, SLM and camera, joined by diffraction."""

import dataclasses
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qsr_lab.arrays import Array, Vector
from qsr_lab.bench.settings import Bench
from qsr_simulators.camera import SimulatedCamera
from qsr_simulators.clock import SimulatedClock
from qsr_simulators.optics import Optics
from qsr_simulators.slm import SimulatedSLM
from qsr_simulators.sources import emitters
from qsr_simulators.truth import Truth, read_truth
from qsr_simulators.unsteadiness import Moment, Unsteadiness

_STILL = (0.0, 0.0, 0.0)
_OF_THE_SOURCES = (
    *("pair", "centroid", "swing", "centroid_drift_per_s", "further_source_share"),
    *("bandwidth_nm", "emitter", "size", "axial_size"),
)
"""What differs while calibrating."""
_PHOTON_ENERGY_J_NM = 1.98644586e-16
_DEFAULT_SHAPE = (512, 512)


class SimulatedShutter:
    is_open = True

    def set_open(self, is_open: bool) -> None:
        self.is_open = is_open


class SimulatedBench:
    """Set from the bench file's [simulation] section. Its sources may be moved while it runs.

    Args:
        bench: Its [simulation] section says how the devices really behave.
        real_time: Whether the SLM's lag and the exposures pass on the wall clock.

    Attributes:
        moment: The pointing, power and depth of modulation in the last frame that had light.
    """

    def __init__(self, bench: Bench, real_time: bool = False) -> None:
        self._bench, self._truth = bench, read_truth(bench)
        slm_shape, camera_shape = (
            bench.slm.shape or _DEFAULT_SHAPE,
            bench.camera.frame_shape or _DEFAULT_SHAPE,
        )
        self.clock = SimulatedClock(real_time)
        self.slm = SimulatedSLM(slm_shape, bench.slm.bits, self._truth.lag_ms, self.clock, self._truth.seed)
        self.slm.lag_spread_ms = self._truth.lag_spread_ms
        self._optics = Optics(bench, self._truth, slm_shape, camera_shape)
        self.camera = SimulatedCamera(
            bench, camera_shape, self._light, self.clock, self._truth.random("camera noise")
        )
        self.camera.follow(self._truth, self._optics.lit)
        self.shutter = SimulatedShutter() if self._truth.shutter else None
        self._stage_offset = np.zeros(3)
        self._unsteadiness, self.moment = Unsteadiness(self._truth), Moment()
        self._last_scene: tuple[Array | None, list[object], Array] = (None, [], np.empty(0))

    @property
    def truth(self) -> Truth:
        """How the bench behaves now."""
        return self._truth

    def change(self, **keys: Any) -> None:
        """Alter the bench, as time or a knock would. What is drawn from the seed stays as it is.

        Args:
            **keys: Any keys of [simulation], with their new values.
        """
        plain = json.loads(json.dumps(keys, default=lambda value: value.tolist()))
        checked = read_truth(dataclasses.replace(self._bench, simulation=plain))
        self._truth = truth = dataclasses.replace(self._truth, **{key: getattr(checked, key) for key in keys})
        self._optics = Optics(self._bench, truth, self.slm.shape, self.camera.shape)
        self._last_scene, self.slm.lag_ms = (None, [], np.empty(0)), truth.lag_ms
        self.slm.lag_spread_ms = truth.lag_spread_ms
        self.camera.follow(truth, self._optics.lit)

    @property
    def pair(self) -> Vector:
        """The true l."""
        return self._truth.pair

    def set_pair(self, l: Vector) -> None:
        """Move the sources apart.

        Args:
            l: Half their separation (x, y, z), in λ/NA and nλ/NA².
        """
        self._truth = dataclasses.replace(self._truth, pair=l)

    def set_centroid(self, centroid: Vector) -> None:
        """Move the sources together.

        Args:
            centroid: Their midpoint (x, y, z), in λ/NA and nλ/NA².
        """
        self._truth = dataclasses.replace(self._truth, centroid=centroid)

    def use_one_source(self) -> None:
        """Hold one source on the axis, as a user does for calibration."""
        truth = self._truth
        pair = truth.pair if truth.second_source_in_calibration else _STILL
        self._truth = dataclasses.replace(
            truth,
            pair=pair,
            centroid=_STILL,
            swing=_STILL,
            centroid_drift_per_s=_STILL,
            further_source_share=0.0,
        )
        if (size := truth.calibration_size) is not None and size != truth.size:
            self.change(size=size, axial_size=truth.axial_size * (size / truth.size if truth.size else 1))
        if truth.calibration_bandwidth_nm not in (None, truth.bandwidth_nm):
            self.change(bandwidth_nm=truth.calibration_bandwidth_nm)
        if truth.calibration_emitter not in (None, truth.emitter):
            self.change(emitter=truth.calibration_emitter)

    @contextmanager
    def one_source(self) -> Iterator[None]:
        """Hold one source on the axis for a while.

        Returns:
            A context manager, which puts the sources back at its end.
        """
        before = {name: getattr(self._truth, name) for name in _OF_THE_SOURCES}
        self.use_one_source()
        try:
            yield
        finally:
            self.change(**before)

    def set_stage_offset(self, axis: str, units: float) -> None:
        """Move the sources together, as a stage does.

        Args:
            axis: "x", "y" or "z".
            units: From the stage's home, in λ/NA or nλ/NA².
        """
        self._stage_offset["xyz".index(axis)] = units

    def power_w(self) -> float:
        """What a power meter in the beam reads.

        Returns:
            Watts, or 0 behind a closed shutter.
        """
        rate_per_s = 1e3 * self._truth.photons_per_ms * self.moment.power * self._is_lit
        return rate_per_s * _PHOTON_ENERGY_J_NM / self._bench.optics.wavelength_nm

    def expected_image(self, levels: Array, time_s: float = 0.0) -> Array:
        """The light on the camera, without noise, wander, jitter, vibration or flicker.

        Args:
            levels: Panel-sized grey levels on the SLM.
            time_s: For sources that swing or drift.

        Returns:
            (rows, columns) of photoelectrons per millisecond.
        """
        image = np.zeros(self.camera.shape, dtype=np.float32)
        image[self._optics.lit] = self._image(levels, time_s, Moment())
        return image

    def expected_frame(self, levels: Array, time_s: float = 0.0) -> Array:
        """`expected_image` as the camera reads it on average, with its pixels' flaws.

        Args:
            levels: Panel-sized grey levels on the SLM.
            time_s: For sources that swing or drift.

        Returns:
            (rows, columns) in ADU, at the camera's present exposure.
        """
        return self.camera.mean_frame(self.expected_image(levels, time_s))

    def _image(self, levels: Array, time_s: float, moment: Moment) -> Array:
        truth = self._truth
        l = truth.pair + np.multiply(truth.swing, math.sin(2 * math.pi * time_s / truth.swing_period_s))
        centroid = truth.centroid + np.multiply(truth.centroid_drift_per_s, time_s) + self._stage_offset
        centroid[:2] += moment.pointing
        last_levels, last_numbers, image = self._last_scene
        numbers: list[object] = [*l, *centroid, moment.depth, moment.vibration, truth.further_source_share]
        if levels is not last_levels or numbers != last_numbers or levels.flags.writeable:
            first, *others = (
                self._optics.image(levels, points, moment.depth, partner)
                for points, partner in emitters(truth, l, centroid, moment)
            )
            image = sum(others, first)
            self._last_scene = (levels, numbers, image)
        return image

    @property
    def _is_lit(self) -> bool:
        return self.shutter is None or self.shutter.is_open

    def _light(self, start_s: float, end_s: float) -> Array | float:
        if not self._is_lit:
            return 0.0
        self.moment = moment = self._unsteadiness.during(self._truth, start_s, end_s)
        first, *others = (
            float(share * moment.power) * self._image(levels, (start_s + end_s) / 2, moment)
            for share, levels in self.slm.shown_between(start_s, end_s)
        )
        return sum(others, first)
