"""Streams 256 × 256 frames through Micro-Manager as fast as the device gives them, and estimates every one.

    python benchmarks/micromanager.py [--seconds 60]

Two cameras are run. The C++ DemoCamera loads the core's buffer, but its test pattern is no hologram's image.
A Python device replays frames of the simulated bench, so each of those takes a full fit. The peer is a bare
pymmcore-plus loop that pops the same device's frames and does nothing with them.
"""

import argparse
import itertools
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
from pymmcore_plus.experimental.unicore import SimpleCameraDevice

import qsr_lab
from qsr_drivers.micromanager import load_core
from qsr_lab.bench.loading import parse_bench
from qsr_lab.bench.state import nominal_state
from qsr_lab.instrument.plan import plan_hologram
from qsr_simulators import SimulatedBench

SHAPE = (256, 256)
PEER_SECONDS = 5.0
MOST_GROWTH_MB = 20.0
BENCH = """
optics = {{ wavelength_nm = 633, focal_length_mm = 75, pupil_radius_mm = 1.28 }}
slm = {{ driver = "simulated", shape = [512, 512], pitch_um = 8, settle_ms = 0 }}
readout = {{ assume_nominal = true }}
simulation = {{ photons_per_ms = 4e7 }}
[camera]
{driver}
shape = [256, 256]
pitch_um = 6.5
exposure_ms = {exposure_ms}
bit_depth = 16
gain_adu_per_e = 1
offset_adu = 100
read_noise_e = 1.4
"""
CONFIGS = {
    "C++ DemoCamera": (
        "Device,Camera,DemoCamera,DCam\nProperty,Core,Initialize,1\nProperty,Core,Camera,Camera\n"
        "Property,Camera,OnCameraCCDXSize,256\nProperty,Camera,OnCameraCCDYSize,256\n"
        "Property,Camera,PixelType,16bit\n"
    ),
    "Python replay": (
        f"#py pyDevice,Camera,{__name__},ReplayCamera\n"
        "#py Property,Core,Initialize,1\n#py Property,Core,Camera,Camera\n"
    ),
}
EXPOSURE_MS = {"C++ DemoCamera": 0.01, "Python replay": 0.25}


class ReplayCamera(SimpleCameraDevice):
    """Runs free like a sensor: a frame is due every exposure, whether or not the last was fetched."""

    _exposure_ms = 1.0

    def initialize(self) -> None:
        bench = parse_bench(BENCH.format(driver='driver = "simulated"', exposure_ms=1))
        simulated = SimulatedBench(bench)
        state = nominal_state(bench, simulated.slm.shape, SHAPE)
        simulated.slm.show(state.system.levels(plan_hologram(bench, state)))
        self._frames = itertools.cycle([simulated.camera.snap() for _ in range(100)])
        self._due = 0.0

    def sensor_shape(self) -> tuple[int, int]:
        return SHAPE

    def dtype(self) -> type:
        return np.uint16

    def get_exposure(self) -> float:
        return self._exposure_ms

    def set_exposure(self, exposure: float) -> None:
        self._exposure_ms = exposure

    def snap(self, buffer: np.ndarray) -> dict:
        self._due = (self._due or time.perf_counter()) + self._exposure_ms / 1e3
        time.sleep(max(self._due - time.perf_counter(), 0))
        buffer[:] = next(self._frames)
        return {}


def peer_rate(config: Path, exposure_ms: float, seconds: float) -> float:
    with load_core(config) as core:
        mmc, popped = core.mmc, 0
        mmc.setExposure(exposure_ms)
        mmc.startContinuousSequenceAcquisition(0)
        started = time.perf_counter()
        while time.perf_counter() - started < seconds:
            if mmc.getRemainingImageCount():
                mmc.popNextImage()
                popped += 1
            else:
                time.sleep(0.0005)
        mmc.stopSequenceAcquisition("Camera")
    return popped / seconds


def stream(name: str, folder: Path, seconds: float) -> bool:
    config, bench = folder / "rig.cfg", folder / "bench.toml"
    config.write_text(CONFIGS[name])
    driver = 'driver = "micromanager"\nconfig = "rig.cfg"'
    bench.write_text(BENCH.format(driver=driver, exposure_ms=EXPOSURE_MS[name]))
    process, statuses, memory_mb = psutil.Process(), Counter(), []
    with closing(qsr_lab.run(bench)) as estimates:
        for last in estimates:
            statuses[last.status] += 1
            if last.timestamp_s >= len(memory_mb) * seconds / 60:
                memory_mb.append(process.memory_info().rss / 1e6)
            if last.timestamp_s >= seconds:
                break
    rate, peer = statuses.total() / last.timestamp_s, peer_rate(config, EXPOSURE_MS[name], PEER_SECONDS)
    early, late = np.median(memory_mb[5:15]), np.median(memory_mb[-10:])
    print(f"{name}, {last.timestamp_s:.0f} s")
    print(f"  estimated {statuses.total()} of {last.frame + 1}, lost {last.lost_frames}: {dict(statuses)}")
    print(f"  {rate:.0f} frames/s, {rate / peer:.2f} times the bare loop's {peer:.0f}")
    print(f"  memory {early:.0f} MB early, {late:.0f} MB at the end, {max(memory_mb):.0f} MB at most")
    return last.lost_frames == 0 and late - early < MOST_GROWTH_MB


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60.0, help="for each camera")
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as folder:
        passed = [stream(name, Path(folder), seconds) for name in CONFIGS]
    print("None lost, memory flat." if all(passed) else "MISSED: frames were lost or memory grew.")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
