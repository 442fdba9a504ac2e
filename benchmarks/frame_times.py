"""Times one frame to its estimate, in whichever qsr-lab is imported. `speed.py` runs it.

    python benchmarks/frame_times.py BENCH

For each line on standard input it prints the median of a round, in seconds, and the last estimate's lx.
"""

import sys
import time

import numpy as np

import qsr_lab
from qsr_lab.instrument.run import prepare_run
from qsr_simulators import SimulatedBench

ROUND_S = 0.1

if __name__ == "__main__":
    bench = qsr_lab.load_bench(sys.argv[1])
    setup, simulated = prepare_run(bench), SimulatedBench(bench)
    simulated.slm.show(setup.levels)
    frames = [simulated.camera.snap() for _ in range(50)]
    assert all(setup.readout.estimate(frame).status == "ok" for frame in frames)
    for _ in sys.stdin:
        times, end = [], time.perf_counter() + ROUND_S
        while (started := time.perf_counter()) < end:
            estimate = setup.readout.estimate(frames[len(times) % len(frames)])
            times.append(time.perf_counter() - started)
        print(np.median(times), estimate.lx, flush=True)
