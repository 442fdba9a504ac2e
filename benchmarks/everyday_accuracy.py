"""Calibrates seeded random everyday benches from the file that `qsr init` writes, and judges their readings.

    python benchmarks/everyday_accuracy.py [--benches 30] [--scenes 10] [--direct 6] [--quick 6] [--small]

docs/accuracy.md defines the figures. With --keep FOLDER, calibrations found in that folder are used again.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from measuring import verdict

import everyday_trials as trials
import qsr_lab

LATERAL, AXIAL = 0.002, 0.005
WORST = {
    **{f"{name}: bias": (LATERAL, AXIAL) for name in trials.CONDITIONS},
    **{f"{name}: joint error": (LATERAL, AXIAL) for name in trials.CONDITIONS},
    **{f"{name}: not ok": (0.05,) for name in trials.CONDITIONS},
    **{f"{name}: scatter / σ - 1": (0.2,) for name in trials.CONDITIONS},
    "one source as a pair: upper end": (0.025, 0.07),
    **{f"{name}: bias": (LATERAL, AXIAL) for name in trials.SCENES},
    **{f"{name}: scatter / σ - 1": (0.2,) for name in trials.SCENES},
    "axial pair, cz = 0.08: lateral reading": (np.inf,),
    "ratio fitted: error of the ratio": (0.05,),
    "direct: bias": (0.003, 0.01),
    "direct: scatter / σ - 1": (0.2,),
    "quick: bias": (LATERAL, AXIAL),
    "quick: not ok": (0.05,),
    "quick: share of the patterns": (0.1,),
    "independent: bias": (LATERAL, AXIAL),
    "independent: not ok": (0.05,),
    "independent: scatter / σ - 1": (0.2,),
    "independent: joint intervals that miss": (1,),
    "independent: one source's upper end": (0.025, 0.07),
}
"""Limits on the worst bench. Where there are two, they are lateral and axial."""
COVERAGE = (0.92, 0.99)


def judge(seed: int, folder: Path, arguments: argparse.Namespace) -> dict[str, list]:
    """Each figure of one bench; nothing if it does not calibrate."""
    number = seed - arguments.first
    try:
        bench = trials.calibrated(folder / str(seed), seed, arguments.small)
        figures = trials.conditions(bench) | trials.one_source_as_pair(bench)
        if number < arguments.scenes:
            figures |= trials.scenes(bench)
        if number < arguments.direct:
            figures |= trials.direct(bench)
        if number < arguments.quick:
            figures |= trials.quick(bench)
        if number < arguments.independent:
            figures |= trials.independent(folder / str(seed) / "independent", seed)
    except qsr_lab.QsrError as error:
        print(f"Bench {seed}: {error}", flush=True)
        return {}
    (folder / str(seed) / "figures.json").write_text(json.dumps(figures), encoding="utf-8")
    print(f"Bench {seed}: bias", *(f"{bias:.5f}" for bias in figures["as calibrated: bias"]), flush=True)
    return figures


def report(results: list[dict[str, list]]) -> bool:
    benches = [figures for figures in results if figures]
    met = [verdict(f"{len(benches)} of {len(results)} benches calibrate", len(benches) == len(results))]
    if not benches:
        return False
    for name, limits in WORST.items():
        if rows := [figures[name] for figures in benches if name in figures]:
            median, worst = np.median(rows, axis=0), np.max(rows, axis=0)
            text = f"{name} ({len(rows)}): median {_listed(median)}; worst {_listed(worst)}"
            met.append(verdict(text, bool((worst <= limits).all())))
    at_zero = sum(figures["one source as a pair: reaches zero"][0] for figures in benches)
    met.append(
        verdict(f"One source's joint intervals all reach zero on {at_zero}", at_zero >= 0.9 * len(results))
    )
    for kind in ("frames", "joint"):
        for group in ("pairs", "at and near zero", ""):
            names = [name for name in benches[0] if name.endswith(f"{group}: {kind} covered")]
            shares = np.reshape([figures[name] for figures in benches for name in names], (-1, 3))
            by_axis = _listed(shares.mean(axis=0))
            text = f"Coverage, {kind}, {group or 'all'}: {shares.mean():.1%} (x, y, z: {by_axis})"
            met.append(verdict(text, bool(group) or COVERAGE[0] <= shares.mean() <= COVERAGE[1]))
    return all(met)


def _listed(numbers: np.ndarray) -> str:
    return ", ".join(f"{number:.3g}" for number in numbers)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--benches", type=int, default=30)
    parser.add_argument("--first", type=int, default=200, help="seed")
    parser.add_argument("--scenes", type=int, default=10, help="benches also tried with other sources")
    parser.add_argument("--direct", type=int, default=6, help="benches also calibrated as a plain camera")
    parser.add_argument("--quick", type=int, default=6, help="benches also knocked and trimmed")
    parser.add_argument("--independent", type=int, default=8, help="benches on optics of other code")
    parser.add_argument("--small", action="store_true", help="optics with half the pixels each way")
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool,
    ):
        work = partial(judge, folder=arguments.keep or Path(scratch), arguments=arguments)
        results = list(pool.map(work, range(arguments.first, arguments.first + arguments.benches)))
    return 0 if report(results) else 1


if __name__ == "__main__":
    sys.exit(main())
