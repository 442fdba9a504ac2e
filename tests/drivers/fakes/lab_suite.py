"""Subclasses of slmsuite's base classes, written as its own drivers are."""

from functools import cache

import numpy as np
from slmsuite.hardware.cameras.camera import Camera as BaseCamera
from slmsuite.hardware.slms.slm import SLM

from qsr_lab.bench.loading import load_bench
from qsr_simulators import SimulatedBench

opened = []


class Slm(SLM):
    def __init__(self, resolution=(64, 48), bitdepth=8, unplugged=False):
        super().__init__(tuple(resolution), bitdepth=bitdepth, wav_um=0.633, wav_design_um=0.8)
        self.source["phase"] = np.ones(self.shape)
        self.shown, self.closes, self.unplugged = [], 0, unplugged
        opened.append(self)

    def _set_phase_hw(self, display):
        if self.unplugged:
            self.logger.warning("Santec error SLM_NOT_OPEN_MONITOR")
        self.shown.append(display.copy())

    def close(self):
        self.closes += 1


class Camera(BaseCamera):
    """Runs freely: each image was exposed before the one that is asked for. It reuses its buffer."""

    def __init__(self, resolution=(160, 128), **options):
        self.exposure, self.light = 0.01, 0
        self.buffer = np.zeros(tuple(resolution)[::-1], np.uint16)
        self.queued = 0
        super().__init__(tuple(resolution), bitdepth=12, exposure_bounds_s=(1e-4, 1), **options)
        opened.append(self)

    def _get_exposure_hw(self):
        return self.exposure

    def _set_exposure_hw(self, exposure_s):
        self.exposure = exposure_s

    def _get_image_hw(self, timeout_s):
        rows, columns = np.indices(self.buffer.shape)
        self.buffer[:], self.queued = 10 * rows + columns + self.queued, self.light
        return self.buffer

    def close(self):
        pass


class WindowedCamera(Camera):
    """Reads windows whose edges are multiples of 8, rounding down."""

    window = (0, 160, 0, 128)

    def _set_woi_hw(self, woi):
        self.window = tuple(value - value % 8 for value in woi)

    def _get_woi_hw(self):
        return self.window

    def _get_image_hw(self, timeout_s):
        x, width, y, height = self.window
        return super()._get_image_hw(timeout_s)[y : y + height, x : x + width]


@cache
def simulation(path):
    return SimulatedBench(load_bench(path))


class SimulatedSlm(Slm):
    """Has 10 bits, of which the simulated panel shows the top 8."""

    def __init__(self, truth):
        self.bench = simulation(truth)
        super().__init__(self.bench.slm.shape[::-1], bitdepth=10)

    def _set_phase_hw(self, display):
        self.bench.slm.show((display >> 2).astype(np.uint8))


class SimulatedCamera(Camera):
    def __init__(self, truth):
        self.camera = simulation(truth).camera
        super().__init__(self.camera.shape[::-1])
        self.exposure_bounds_s = None

    def _get_exposure_hw(self):
        return self.camera.exposure_ms / 1e3

    def _set_exposure_hw(self, exposure_s):
        self.camera.set_exposure(exposure_s * 1e3)

    def _get_image_hw(self, timeout_s):
        return self.camera.snap()

    def flush(self, timeout_s=1):
        """It exposes on request, so it holds no old frames."""
