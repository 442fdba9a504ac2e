"""Your own device.

A camera driver for an SDK that can only take single frames. `driver = "own_device:MyCamera"` finds this
file if it lies beside the bench file, or is installed. `PretendSdk` stands in for the vendor's module.
"""

import time

import numpy as np

import qsr_lab


class PretendSdk:
    def __init__(self, serial):
        self.exposure_us, self._noise = 10_000, np.random.default_rng(serial)

    def grab(self):
        time.sleep(self.exposure_us / 1e6)
        return self._noise.poisson(100, (512, 512)).astype(np.uint16)


class MyCamera:
    shape, bit_depth = (512, 512), 12

    def __init__(self, serial):  # The bench file's `options`.
        self._sdk = PretendSdk(serial)

    @property
    def exposure_ms(self):
        return self._sdk.exposure_us / 1e3

    def set_exposure(self, exposure_ms):
        self._sdk.exposure_us = max(round(1e3 * exposure_ms), 1)

    def snap(self):
        return self._sdk.grab()  # A new array each time: copy it if the SDK reuses its buffer.

    def start(self):
        self._taken, self._started_s = 0, time.perf_counter()

    def read(self, timeout_s):
        pixels, self._taken = self.snap(), self._taken + 1
        return qsr_lab.Frame(pixels, self._taken - 1, time.perf_counter() - self._started_s)

    def stop(self):
        pass

    def close(self):
        pass


if __name__ == "__main__":
    bench = qsr_lab.demo_bench().replace(camera={"driver": "own_device:MyCamera", "options": {"serial": 7}})
    camera = qsr_lab.check_bench(bench, contract=True)["camera"]
    print(camera)
    assert camera["ok"]
