"""Calibrates seeded random benches from their nominal values, and reports the worst.

    python benchmarks/calibration.py [--benches 30] [--mild 6] [--jobs 2]

The bias is that of a noise-free frame, at every corner of the range and each mirror image. The scatter is
that of 400 frames at a random separation in the range.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from measuring import verdict

import qsr_lab
from benches import CORNERS, FULL, Trials, columns, random_flaws, write_bench
from qsr_lab.arrays import Array

LIMITS = {
    "lateral bias": (0.003, 0.0015),
    "axial bias": (0.008, 0.004),
    "scatter / σ - 1": (0.2, 0.2),
    "patterns": (1000, 1000),
    "seconds": (180, 180),
}
"""With every flaw, and with only a shifted and rotated camera."""


def judge(seed: int, mild: bool) -> Array:
    """The figures of `LIMITS`, then the lateral and axial systematic error that calibration stated."""
    with tempfile.TemporaryDirectory() as folder:
        path, started = write_bench(Path(folder), FULL, simulation=random_flaws(seed, mild)), time.monotonic()
        try:
            steps = qsr_lab.calibrate(path)
            seconds, trials = time.monotonic() - started, Trials(path)
        except qsr_lab.QsrError as error:
            print(seed, error)
            return np.full(len(LIMITS) + 2, np.inf)
    bias = np.abs([trials.noiseless(l)[2:5] - np.abs(l) for l in CORNERS]).max(axis=0)
    l = np.random.default_rng(seed).uniform((0.04, 0.04, 0.1), (0.15, 0.15, 0.25))
    estimates = trials.estimates(l, 400)
    scatter = np.abs(columns(estimates).std(axis=0) / columns(estimates, "sigma_").mean(axis=0) - 1).max()
    patterns = sum(step.values["patterns"] for step in steps.values())
    stated = np.array(trials.setup.systematic)
    return np.array([bias[:2].max(), bias[2], scatter, patterns, seconds, stated[:2].max(), stated[2]])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--benches", type=int, default=30, help="with every flaw")
    parser.add_argument("--mild", type=int, default=6, help="with only a shifted and rotated camera")
    parser.add_argument("--jobs", type=int, default=2)
    arguments, met = parser.parse_args(), []
    names = [*LIMITS, "stated lateral", "stated axial"]
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        for mild, count in ((False, arguments.benches), (True, arguments.mild)):
            print("Shift and rotation only" if mild else "Every flaw", f"(seed, {', '.join(names)}):")
            rows, seeds = [], range(100, 100 + count)
            for seed, row in zip(seeds, pool.map(judge, seeds, [mild] * count), strict=True):
                rows.append(row)
                print(seed, *(f"{value:9.3g}" for value in row), flush=True)
            for name, column in zip(names, np.transpose(rows), strict=False):
                limit = LIMITS.get(name, (np.inf, np.inf))[mild]
                text = f"  {name}: median {np.median(column):.3g}, worst {column.max():.3g}"
                met.append(verdict(text, column.max() < limit))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
