"""Pairs of beads, and one bead, on everyday benches, with their size stated and fitted.

    python benchmarks/beads.py [--benches 10] [--frames 100]

The benches take turns: spheres and Gaussians, calibrated on a point and on a bead of size 0.04.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import verdict

import qsr_lab
from benches import SMALL, Trials, columns, merged, write_bench
from everyday import everyday_flaws
from qsr_lab.instrument.run import prepare_run
from qsr_lab.readout.pooling import Pool
from qsr_lab.readout.readout import Readout

FOLLOWING = {
    "hologram": {"focus_channel": True},
    "readout": {"pixels": "all", "track_centroid": True, "track_focus": True},
}
PAIR, SIZES, AXIAL_SIZE, LARGEST_BIAS = (0.08, 0.05, 0.15), (0.08, 0.08, 0.05), 0.03, (0.002, 0.002, 0.005)
RUN = 5
"""Frames of one bead in each joint estimate."""


def judge(readout: Readout, pairs: list, singles: list) -> tuple[np.ndarray, float, float, float]:
    """The bias, the shares of intervals that hold and of runs that reach zero, and a frame's CPU time."""
    for _ in range(2):
        started = time.thread_time()
        estimates = [readout.estimate(frame) for frame in pairs]
    took_s = (time.thread_time() - started) / len(pairs)
    held = np.mean([np.less_equal(e[8:11], PAIR) & np.less_equal(PAIR, e[11:14]) for e in estimates])
    reaches_zero = []
    for first in range(0, len(singles), RUN):
        pool = Pool(readout)
        for frame in singles[first : first + RUN]:
            pool.add(readout.values(frame))
        reaches_zero.append(pool.estimate()[8:11] == (0, 0, 0))
    return np.nanmean(columns(estimates), axis=0) - PAIR, held, np.mean(reaches_zero), took_s


def one_bench(folder: Path, seed: int, count: int) -> list[bool]:
    size, shape, calibration = SIZES[seed % 3], ("sphere", "gaussian")[seed % 2], 0.04 * (seed // 2 % 2)
    sources = {"size": size, "axial_size": AXIAL_SIZE, "calibration_size": calibration}
    truth = everyday_flaws(seed) | sources | {"source_shape": shape}
    base = merged(SMALL, **FOLLOWING, sources=sources, simulation=truth)
    qsr_lab.calibrate(write_bench(folder, base))
    trials, met, times_s = Trials(folder / "bench.toml"), [], []
    pairs, singles = (list(trials.frames(l, count)) for l in (PAIR, (0, 0, 0)))
    fitting = prepare_run(qsr_lab.load_bench(write_bench(folder, base, sources={"size": "fit"})))
    for name, readout in (("stated", trials.setup.readout), ("fitted", fitting.readout)):
        bias, held, reaches_zero, took_s = judge(readout, pairs, singles)
        times_s.append(took_s)
        text = (
            f"bench {seed}, {shape} {size}, calibrated on {calibration}, {name}: bias {bias.round(4)}; "
            f"{held:.1%} hold; one bead reaches zero in {reaches_zero:.0%}; "
            f"{took_s / times_s[0]:.2f} of the time"
        )
        met.append(
            verdict(text, (np.abs(bias) <= LARGEST_BIAS).all() and held >= 0.93 and reaches_zero >= 0.9)
        )
    return met


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("--benches", type=int, default=10)
    parser.add_argument("--frames", type=int, default=100)
    arguments, met = parser.parse_args(), []
    for seed in range(arguments.benches):
        with tempfile.TemporaryDirectory() as folder:
            met += one_bench(Path(folder), seed, arguments.frames)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
