"""Real sources on calibrated everyday benches: named causes, reference runs, p-values and dim frames.

    python benchmarks/sources.py [--benches 10] [--bench CALIBRATED.toml ...] [--size 1] [TRIAL ...]

--size scales the number of draws and runs on each bench.
"""

import argparse
import math
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from measuring import verdict

import qsr_lab
import source_trials as trials
from bumps import PAIR
from everyday_trials import calibrated
from qsr_lab.instrument.run import prepare_run
from sampled import Sampled, covers, numbers


def causes(benches: list[qsr_lab.Bench], size: float) -> list[bool]:
    tallies = {kind: Counter[str]() for kind in trials.DEPARTURES}
    for bench in benches:
        for kind, tally in trials.random_departures(bench, math.ceil(4 * size)).items():
            tallies[kind].update(tally)
    total = sum(tallies.values(), Counter[str]())
    for kind, tally in tallies.items():
        print(f"{kind:<12}", ", ".join(f"{count} {name}" for name, count in tally.items()))
    held, wrong = total["held"] / total["ok"], total["wrong"] / total["named"]
    return [
        verdict(f"`ok` frames that hold the truth: {held:.1%} of {total['ok']}", held >= 0.9),
        verdict(f"Named causes that are wrong: {wrong:.1%} of {total['named']}", wrong <= 0.05),
    ]


def unchanged(benches: list[qsr_lab.Bench], size: float) -> list[bool]:
    statuses = Counter[str]()
    for bench in benches:
        sampled = Sampled(bench)
        for l in (PAIR, (0, 0, 0), (0.1, 0, 0), (0.2, -0.15, 0.2)):
            statuses.update(estimate.status for estimate in sampled.run(l, math.ceil(500 * size))[0])
    return [verdict(f"Unchanged: {dict(statuses)}", statuses["ok"] >= 0.99 * statuses.total())]


def reference(benches: list[qsr_lab.Bench], size: float) -> list[bool]:
    met = []
    for hz in (47, 1000):
        found = [
            trials.with_reference_run(bench, prepare_run(bench), hz, math.ceil(200 * size))
            for bench in benches
        ]
        errors = np.abs([figures["joint error"] for figures in found]).max(axis=0)
        ok, held, zero = (
            np.mean([f[name] for f in found]) for name in ("ok", "held", "one source reaches zero")
        )
        least_p = min(figures["one source's p"] for figures in found)
        text = (
            f"{hz} Hz: worst error {errors.round(4)}, {ok:.1%} ok, {held:.1%} held; one source reaches zero"
        )
        met.append(
            verdict(f"{text} in {zero:.0%}, least p {least_p:.3f}", errors.max() <= 0.002 and zero >= 0.9)
        )
    return met


def p_values(benches: list[qsr_lab.Bench], size: float) -> list[bool]:
    runs = math.ceil(100 * size)
    found = np.array([pool.p_value() for b in benches for _, pool in trials.pools(b, (0, 0, 0), runs, 20)])
    share = (found < 0.05).mean()
    return [
        verdict(
            f"p < 0.05 in {share:.1%} of {len(found)} one-source runs of 20 frames", 0.02 <= share <= 0.07
        )
    ]


def dim(benches: list[qsr_lab.Bench], size: float) -> list[bool]:
    """With 50 photons in a frame. Give it a --bench whose camera is quiet enough to see those."""
    met = []
    for l in ((0.15, 0.1, 0.2), (0, 0, 0)):
        joints, statuses = [], Counter[str]()
        for bench in benches:
            sampled = Sampled(bench)
            read = sampled.expected_image(sampled.setup.levels)[tuple(sampled.setup.readout.pixels.T)]
            faint = sampled.truth.photons_per_ms * 50 / float(read.sum() * bench.camera.exposure_ms)
            dimmed = bench.replace(simulation={"photons_per_ms": faint})
            for estimates, pool in trials.pools(dimmed, l, math.ceil(10 * size), 5000):
                joints.append(pool.estimate())
                statuses.update(estimate.status for estimate in estimates)
        held, ok = covers(joints, l).mean(axis=0), sum(joint.status == "ok" for joint in joints)
        text = f"l = {l}: {held.round(2)} of {len(joints)} joint intervals hold, {ok} ok"
        print(f"Its frames: {dict(statuses)}")
        errors = np.abs(numbers(joints)).mean(axis=0) - l
        met.append(verdict(f"{text}; mean error {errors.round(4)}", held.min() >= 0.9))
    return met


TRIALS = {trial.__name__: trial for trial in (causes, unchanged, reference, p_values, dim)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("trials", nargs="*", default=list(TRIALS), metavar="TRIAL", help=", ".join(TRIALS))
    parser.add_argument("--benches", type=int, default=10)
    parser.add_argument("--bench", type=Path, action="append")
    parser.add_argument("--size", type=float, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        benches = [qsr_lab.load_bench(path) for path in arguments.bench or ()] or [
            calibrated(Path(folder) / str(seed), seed, small=True) for seed in range(arguments.benches)
        ]
        met = [is_met for name in arguments.trials for is_met in TRIALS[name](benches, arguments.size)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
