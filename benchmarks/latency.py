"""Runs the camera and slm steps on everyday benches whose SLM is late by a time that varies.

    python benchmarks/latency.py [--benches 10]

No wait is stated. The error is the phase curve's, against the simulator's truth.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import verdict

import qsr_lab
from everyday import everyday_flaws
from latencies import LATENCIES, curve_error, with_latency
from some_steps import calibrated


def judge(kind: str, seed: int) -> tuple[float, float, float, float]:
    """The curve's RMS error, that of its range, that of the flicker, and the wait."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            result = calibrated(
                Path(folder), "slm", everyday_flaws(seed), with_latency(LATENCIES[kind], seed)
            )
        except qsr_lab.CalibrationError as error:
            print(kind, seed, error)
            return np.inf, np.inf, np.inf, np.nan
    step, truth = result.steps["slm"], result.simulated.truth
    rms, scale = curve_error(step.arrays["phases"], truth)
    return rms, abs(scale), abs(step.values["flicker"] - truth.flicker), result.state.settle_ms


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--benches", type=int, default=10, help="of each kind of latency")
    benches, met = parser.parse_args().benches, []
    for number, kind in enumerate(LATENCIES):
        rms, scale, flicker, wait_ms = np.transpose([judge(kind, 100 * number + n) for n in range(benches)])
        text = (
            f"{kind}: worst curve error {rms.max():.4f} rad RMS, range {scale.max():.1%}, "
            f"flicker {flicker.max():.1%}; waits {np.nanmin(wait_ms):.0f} to {np.nanmax(wait_ms):.0f} ms"
        )
        met.append(verdict(text, rms.max() < 0.01 and scale.max() < 0.02))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
