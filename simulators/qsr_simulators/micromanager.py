"""The simulated bench as Micro-Manager Python devices, so that the real driver can be run against it."""

import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import DTypeLike
from pymmcore_plus.experimental.unicore import Device, ShutterDevice, SimpleCameraDevice, SLMDevice

from qsr_lab.arrays import Array, Shape, Vector
from qsr_lab.bench.loading import load_bench
from qsr_lab.bench.settings import Bench
from qsr_lab.optics.encoding import level_dtype
from qsr_simulators import SimulatedBench
from qsr_simulators.truth import read_truth


def write_config(config: Path, bench_file: Path, pair: Vector | None = None) -> Path:
    """Write a .cfg whose camera, SLM and shutter are those of the simulated `bench_file`.

    `pair` replaces the file's own. It is also the camera's property Pair, as "x y z".
    """
    roles = ["Camera", "SLM", *(["Shutter"] if read_truth(load_bench(bench_file)).shutter else [])]
    # A .cfg has no way to quote a comma, and no stated encoding.
    source = quote(bench_file.resolve().as_posix(), safe="/: ")
    lines = [
        *(f"pyDevice,{role},{__name__},Simulated{role}" for role in roles),
        *(f"Property,{role},BenchFile,{source}" for role in roles),
        "Property,Core,Initialize,1",
        *(f"Property,Core,{role},{role}" for role in roles),
        *([f"Property,Camera,Pair,{' '.join(map(str, pair))}"] if pair is not None else []),
    ]
    config.write_text("".join(f"#py {line}\n" for line in lines), encoding="ascii")
    return config


class _Served:
    def __init__(self, path: str) -> None:
        self.bench: Bench = load_bench(path)
        self.simulated = SimulatedBench(self.bench, real_time=True)


# Micro-Manager builds each device alone, so they find their common bench by its file's name.
_served: WeakValueDictionary[str, _Served] = WeakValueDictionary()
_served_lock = threading.Lock()


class _BenchDevice(Device):
    _bench: _Served

    def __init__(self) -> None:
        super().__init__()
        self.register_property("BenchFile", default_value="", is_pre_init=True)

    def initialize(self) -> None:
        path = unquote(self.get_property_value("BenchFile"))
        with _served_lock:
            self._bench = _served[path] = _served.get(path) or _Served(path)

    def shutdown(self) -> None:
        # The next core starts afresh, from the file as it is then.
        with _served_lock:
            _served.pop(unquote(self.get_property_value("BenchFile")), None)


class SimulatedCamera(_BenchDevice, SimpleCameraDevice):
    def initialize(self) -> None:
        super().initialize()
        bit_depth = self._bench.simulated.camera.bit_depth
        self.register_property("BitDepth", default_value=bit_depth, is_read_only=True)
        self.register_property("Pair", default_value="", setter=SimulatedCamera._set_pair)

    def sensor_shape(self) -> Shape:
        return self._bench.simulated.camera.shape

    def dtype(self) -> DTypeLike:
        return np.uint16

    def get_exposure(self) -> float:
        return self._bench.simulated.camera.exposure_ms

    def set_exposure(self, exposure: float) -> None:
        self._bench.simulated.camera.set_exposure(float(exposure))

    def get_binning(self) -> int:
        return self._bench.bench.camera.binning

    def snap(self, buffer: Array) -> Mapping[str, Any]:
        buffer[:] = self._bench.simulated.camera.snap()
        return {}

    def _set_pair(self, pair: str) -> None:
        x, y, z = map(float, pair.split())
        self._bench.simulated.set_pair((x, y, z))


class SimulatedSLM(_BenchDevice, SLMDevice):
    _exposure_ms = 0.0

    def shape(self) -> Shape:
        return self._bench.simulated.slm.shape

    def dtype(self) -> DTypeLike:
        return level_dtype(2**self._bench.bench.slm.bits)

    def set_image(self, pixels: Array) -> None:
        self._loaded = pixels

    def display_image(self) -> None:
        self._bench.simulated.slm.show(self._loaded)

    def get_exposure(self) -> float:
        return self._exposure_ms

    def set_exposure(self, interval_ms: float) -> None:
        self._exposure_ms = interval_ms


class SimulatedShutter(_BenchDevice, ShutterDevice):
    _is_open = False

    def initialize(self) -> None:
        super().initialize()
        self.set_open(False)

    def get_open(self) -> bool:
        return self._is_open

    def set_open(self, open: bool) -> None:
        self._is_open = open
        if shutter := self._bench.simulated.shutter:
            shutter.set_open(open)
