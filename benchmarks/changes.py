"""Changes an everyday bench after its calibration, and reports whether each change is followed or flagged.

    python benchmarks/changes.py [--bench CALIBRATED.toml] [--frames 100] [--pair X Y Z] [KIND ...]

Without --bench it first calibrates a seeded everyday bench, from the file that `qsr init` writes.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from measuring import verdict

import qsr_lab
from bumps import PAIR, outcome
from everyday import everyday_flaws
from qsr_lab.bench.loading import parse_bench
from qsr_lab.bench.template import bench_template
from qsr_lab.instrument.run import prepare_run

SIZES = {
    "none": (0,),
    "pupil": (0.002, 0.005, 0.01, 0.03, 0.1),
    "Z4": (0.1, 0.25, 0.5),
    **{f"Z{j}": (0.02, 0.05, 0.1, 0.3) for j in range(5, 16)},
    "gain": (0.25, 0.7, 1.1, 1.4, 4),
    "bandwidth": (1, 2, 3, 5, 10),
    "ratio": (0.9, 0.8, 0.6, 0.3, 0.1, 0.02),
    "phase range": (-0.2, -0.1, -0.05, -0.02, 0.05),
}
"""Pupil shifts are of its diameter, aberrations in radians RMS, and bandwidths are added in quadrature."""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kinds", nargs="*", default=list(SIZES), metavar="KIND")
    parser.add_argument("--bench", type=Path)
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--pair", nargs=3, type=float, default=PAIR)
    arguments, met = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        path = arguments.bench or Path(folder) / "bench.toml"
        if not arguments.bench:
            parse_bench(bench_template()).replace(simulation=everyday_flaws(100)).save(path)
            qsr_lab.calibrate(path)
        bench = qsr_lab.load_bench(path)
        setup = prepare_run(bench)
    for kind in arguments.kinds:
        for size in SIZES[kind]:
            found = outcome(bench, setup, kind, size, arguments.frames, tuple(arguments.pair))
            statuses = ", ".join(f"{count} {status}" for status, count in found.statuses.most_common())
            text = (
                f"{kind:<12}{size:<6} error {found.error.round(4)}  {statuses}; covered {found.covered:.0%}"
            )
            # Three binomial σ below 95%.
            least = 0.95 - 0.65 / max(found.statuses["ok"], 1) ** 0.5
            met.append(
                verdict(text + "; joint wrong" * (not found.joint_is_honest), not found.covered < least)
            )
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
