"""Micro-Manager Python devices as a user would write them: minimal, talkative, sometimes broken."""

import threading
import time

import numpy as np
from pymmcore_plus.experimental.unicore import ShutterDevice, SimpleCameraDevice, SLMDevice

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
