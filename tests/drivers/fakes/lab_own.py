"""Devices as a user would plug them in, with flaws on request."""

import math

import numpy as np

from qsr_lab.devices.protocols import Frame

events = []


class Shutter:
    def set_open(self, is_open):
        events.append("shutter opened" if is_open else "shutter closed")


class Camera:
    bit_depth, exposure_ms = 12, 1.0

    def __init__(self, shape=(512, 512), flaw=None):
        self.shape, self.flaw, self.shutter, self.number = tuple(shape), flaw, Shutter(), -1
        self.random = np.random.default_rng(0)
        self.buffer = np.zeros(shape, np.uint16)
        self.bit_depth = 16 if flaw == "shifted, says 16" else 12

    def set_exposure(self, exposure_ms):
        if self.flaw == "whole milliseconds":
            self.exposure_ms = math.ceil(exposure_ms)
        elif self.flaw == "refuses under 0.1 ms" and exposure_ms < 0.1:
            raise ValueError("invalid exposure")
        elif self.flaw != "automatic exposure":
            self.exposure_ms = exposure_ms

    def snap(self):
        if self.flaw == "broken":
            raise ZeroDivisionError("vendor library bug")
        self.buffer[:] = self.random.integers(0, 4096, self.shape)
        if self.flaw in ("shifted", "shifted, says 16"):
            self.buffer <<= 4
        return self.buffer if self.flaw == "one buffer" else self.buffer.copy()

    def start(self):
        if self.flaw != "old frames":
            self.number = -1

    def read(self, timeout_s):
        self.number += 1
        return None if self.flaw == "silent" else Frame(self.snap(), self.number, self.number * 0.01)

    def stop(self):
        pass

    def close(self):
        events.append("camera closed")
        if self.flaw == "will not close":
            raise OSError("handle lost")


class Slm:
    def __init__(self, shape=(512, 512)):
        self.shape = shape

    def show(self, levels):
        print("showing")

    def close(self):
        events.append("slm closed")


class Stage:
    position = 0.0

    def position_mm(self):
        return self.position

    def move_to(self, position_mm):
        if position_mm == 0.13:
            raise OSError("following error")
        self.position = position_mm

    def stop(self):
        events.append("stage stopped")

    def close(self):
        events.append("stage closed")
