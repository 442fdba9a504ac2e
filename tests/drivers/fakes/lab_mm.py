"""Micro-Manager Python devices as a user would write them: minimal, talkative, sometimes broken."""

import itertools
import threading
import time

import numpy as np
from pymmcore_plus.experimental.unicore import (
    CameraDevice,
    ShutterDevice,
    SimpleCameraDevice,
    SLMDevice,
    StageDevice,
    XYStageDevice,
)

shown = []
shutter_moves = []
release = threading.Event()
many_taken = threading.Event()


class Camera(SimpleCameraDevice):
    """Every pixel of a frame holds the number of frames taken before it."""

    exposure, taken = 1.0, 0

    def get_exposure(self):
        return self.exposure

    def set_exposure(self, exposure):
        self.exposure = exposure

    def sensor_shape(self):
        return 256, 320

    def dtype(self):
        return np.uint16

    def snap(self, buffer):
        time.sleep(self.exposure / 1e3)
        buffer[:] = self.taken
        self.taken += 1
        if self.taken == 100:
            many_taken.set()


class PatternCamera(Camera):
    def __init__(self):
        super().__init__()
        self.set_property_limits("Exposure", (0.05, 100))
        self.register_property("BitDepth", default_value="12bit", is_read_only=True)

    def snap(self, buffer):
        buffer[:] = np.arange(256)[:, None] * 10 + np.arange(320)


class TalkativeCamera(Camera):
    def initialize(self):
        print("warming up")

    def snap(self, buffer):
        print("click")
        super().snap(buffer)

    def shutdown(self):
        print("goodbye")


class DyingCamera(Camera):
    def snap(self, buffer):
        if self.taken == 3:
            raise OSError("USB cable pulled")
        super().snap(buffer)


class StallingCamera(Camera):
    def snap(self, buffer):
        release.wait()


class AbsentCamera(Camera):
    def initialize(self):
        raise OSError("no camera on the bus")


class Slm(SLMDevice):
    def shape(self):
        return 48, 64

    def dtype(self):
        return np.uint8

    def set_image(self, pixels):
        self.loaded = pixels

    def display_image(self):
        shown.append(self.loaded)

    def get_exposure(self):
        return 0.0

    def set_exposure(self, interval_ms):
        pass


class DeepSlm(Slm):
    def dtype(self):
        return np.uint16


class ColourSlm(Slm):
    def shape(self):
        return 48, 64, 3


class Shutter(ShutterDevice):
    def get_open(self):
        return shutter_moves[-1:] == [True]

    def set_open(self, open):
        shutter_moves.append(open)


class StuckShutter(Shutter):
    def get_open(self):
        return False


class FreeCamera(CameraDevice):
    """Has no ROI of its own. Its cable loses exposures 6, 7 and 20, which only its metadata show."""

    exposure = 1.0
    get_exposure, set_exposure, dtype = Camera.get_exposure, Camera.set_exposure, Camera.dtype

    def shape(self):
        return 64, 80

    def tags(self, number):
        return {}

    def start_sequence(self, n, get_buffer):
        for number in itertools.count():
            if number not in (6, 7, 20):
                get_buffer(self.shape(), self.dtype())[:] = np.arange(64)[:, None] * 100 + np.arange(80)
                yield self.tags(number)
                time.sleep(1e-3)


class CountingCamera(FreeCamera):
    def tags(self, number):
        return {"PVCAM-FrameNr": str(number + 1)}


class StampingCamera(FreeCamera):
    def tags(self, number):
        return {"ElapsedTime-ms": 5000 + 2.5 * number}


class StubbornCamera(Camera):
    """Ignores what it cannot do."""

    exposure = 10.0

    def __init__(self):
        super().__init__()
        self.register_property("Gain", default_value=1, getter=lambda _: 1, setter=lambda *_: None)
        self.register_property("Binning", default_value=1, getter=lambda _: 1, setter=lambda *_: None)

    def set_exposure(self, exposure):
        if 0.5 <= exposure <= 100:
            self.exposure = exposure


class CooledCamera(Camera):
    """With the properties of Andor's adapter. It is cold once it has been asked ten times."""

    def __init__(self):
        super().__init__()
        temperatures = itertools.chain([-10] * 10, itertools.repeat(-69))
        modes = ["Fan off at shutdown", "Fan on at shutdown"]
        self.register_property("CoolerMode", default_value=modes[0], allowed_values=modes)
        self.register_property("CCDTemperatureSetPoint", default_value=-70)
        self.register_property("CCDTemperature", getter=lambda _: next(temperatures))


class Stage(StageDevice):
    """Has a limit switch at 50 µm, and never gets anywhere below 0."""

    position, is_busy, stops = 0.0, False, 0

    def set_position_um(self, val):
        if val == 13:
            raise OSError("following error")
        self.position, self.is_busy = min(val, 50), val < 0

    def get_position_um(self):
        return self.position

    def busy(self):
        return self.is_busy

    def stop(self):
        self.is_busy = False
        Stage.stops += 1

    def home(self):
        pass

    set_origin = home


class NoisyXYStage(XYStageDevice):
    """Reads 0.2 µm too high."""

    position = (0.0, 0.0)

    def set_position_um(self, x, y):
        self.position = (x, y)

    def get_position_um(self):
        return self.position[0] + 0.2, self.position[1] + 0.2

    def home(self):
        pass

    stop = set_origin_x = set_origin_y = home
