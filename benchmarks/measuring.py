"""What the benchmarks share. Importing it makes the tests' simulated benches importable."""

import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from qsr_lab.arrays import Array

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))


def measure(*arguments: object) -> tuple[float, float]:
    """A Python child's peak memory in MB, and its time."""
    started, peak = time.perf_counter(), 0
    child = psutil.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while child.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, child.memory_info().rss)
        time.sleep(0.005)
    if child.returncode:
        raise SystemExit(f"Failed: {arguments}")
    return peak / 1e6, time.perf_counter() - started


def call_times_s(function: Callable, inputs: list, repeats: int) -> Array:
    """Of `repeats` calls that cycle through the inputs, after one to warm up."""
    function(inputs[0])
    times = np.empty(repeats)
    for index in range(repeats):
        argument, started = inputs[index % len(inputs)], time.perf_counter()
        function(argument)
        times[index] = time.perf_counter() - started
    return times


def verdict(text: str, is_met: bool) -> bool:
    print(f"{text}{'' if is_met else '   MISSED'}", flush=True)
    return bool(is_met)
