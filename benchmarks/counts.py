"""How often the intervals, tests and checks of `qsr estimate` are right. The truths are closed forms.

python benchmarks/counts.py [--scale 1] [PART ...]
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from measuring import verdict

from count_trials import alarms, clean_table, coverage, dim_joint, holds, ideal_coverage
from qsr_lab import Response, analyze, estimate
from qsr_lab.bench.loading import parse_bench
from qsr_simulators import SimulatedBench
from replay import BENCH, remembered_instruments, setup_of
from scan_sorters import astigmatic_camera, hermite_gauss, line_camera, pair

PHOTONS = (10, 30, 100)


def ideal(scale: float) -> list[bool]:
    """Counts are whole, so coverage jumps from one l to the next. It is averaged over random ones."""
    met, random = [], np.random.default_rng(0)
    for photons in PHOTONS:
        for is_known in (True, False):
            points = random.uniform(0.02, [0.2, 0.2, 0.4], (round(40 * scale), 3))
            trials = [ideal_coverage(l, photons, is_known, 2000, seed) for seed, l in enumerate(points)]
            shown, held = (np.array(column) for column in zip(*trials, strict=True))
            text = f"ideal, {photons} photons, {'known' if is_known else 'unknown'}: {shown.mean():.1%} have "
            text += f"numbers; x, y, z hold {held.mean(axis=0).round(3)}, at worst {held.min():.3f}"
            met.append(verdict(text, 0.93 <= held.mean() <= 0.98))
    return met


def responses(scale: float) -> list[bool]:
    met, random = [], np.random.default_rng(0)
    for sorter in (hermite_gauss, line_camera):
        response = Response.from_function(sorter, 3)
        for photons in PHOTONS:
            l = random.uniform(0.1, 1.5, round(2000 * scale))
            found = estimate(random.poisson(photons * pair(sorter, l)), response=response)
            held = coverage(found, "lx", l)
            text = f"{sorter.__name__}, {photons} photons: {np.isfinite(found.lx).mean():.1%} have numbers"
            met.append(verdict(f"{text}; {held:.1%} hold", 0.93 <= held <= 0.98))
    return met


def dark(scale: float) -> list[bool]:
    met, random, shape = [], np.random.default_rng(0), (round(3000 * scale), 60)
    camera = Response.from_function(line_camera, 3)
    for level, read_noise, stated in ((0.02, 0, 0.02), (0, 1.4, 0), (50, 0, 50), (5, 1, "fit")):
        counts = random.poisson(level, shape) + random.normal(0, read_noise, shape)
        lit = np.mean(
            estimate(counts, response=camera, background=stated, read_noise=read_noise).status != "no_light"
        )
        met.append(
            verdict(f"dark, background {stated}, read noise {read_noise}: {lit:.2%} are lit", lit < 0.01)
        )
    return met


def joint(scale: float) -> list[bool]:
    """5,000 rows of 30 photons on a camera, of which about half show light."""
    met, random, camera = [], np.random.default_rng(0), Response.from_function(line_camera, 2)
    for l in (0.0, 0.4):
        runs = [
            dim_joint(camera, line_camera, l, 30, 5000, random, 0.5, 1.0) for _ in range(round(100 * scale))
        ]
        held, ok = sum(holds(run, "lx", l)[0] for run in runs), sum(run.status[0] == "ok" for run in runs)
        met.append(verdict(f"joint, l = {l}: {held} of {len(runs)} hold, {ok} ok", held >= 0.9 * len(runs)))
    return met


def p_values(scale: float) -> list[bool]:
    def plane(r):
        return astigmatic_camera(np.append(r, 0), 8)

    met, random, line = [], np.random.default_rng(0), Response.from_function(line_camera, 2)
    for name, means, options in (
        ("a line", line_camera(0.1), {"response": line}),
        ("a line, ratio fitted", line_camera(0.1), {"response": line, "brightness_ratio": "fit"}),
        ("two axes", plane([0.1, 0]), {"response": Response.from_function(plane, [1, 1])}),
    ):
        runs = random.poisson(1e5 * means, (round(1000 * scale), len(means)))
        share = np.mean([estimate(run, joint=True, **options).p_value[0] < 0.05 for run in runs])
        met.append(
            verdict(f"one source, {name}: p < 0.05 in {share:.1%} of {len(runs)}", 0.02 <= share <= 0.07)
        )
    return met


def tables(scale: float) -> list[bool]:
    count = round(1000 * scale)
    raised = sum(bool(alarms(*clean_table(np.random.default_rng(seed)))) for seed in range(count))
    return [verdict(f"{raised} alarms on {count} clean tables", not raised)]


def stacks(scale: float) -> list[bool]:
    """Parts of simulated runs from dark to bright, of 1 to 60 frames."""
    random, runs, raised, count = np.random.default_rng(0), [], 0, round(1000 * scale)
    for photons_per_ms in (1e1, 1e3, 1e4, 1e5, 1e6):
        simulated = SimulatedBench(parse_bench(BENCH.replace("1e6", f"{photons_per_ms:g}")))
        simulated.slm.show(setup_of().levels)
        runs.append(np.array([simulated.camera.snap() for _ in range(300)]))
    with tempfile.TemporaryDirectory() as folder, remembered_instruments():
        (bench := Path(folder, "bench.toml")).write_text(BENCH, encoding="utf-8")
        for index in range(count):
            chosen = random.choice(300, random.choice([1, 2, 3, 6, 20, 60]), replace=False)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                analyze(runs[index % len(runs)][chosen], bench)
            raised += bool(caught)
    return [verdict(f"{raised} alarms on {count} clean stacks", not raised)]


PARTS = {part.__name__: part for part in (ideal, responses, dark, joint, p_values, tables, stacks)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--scale", type=float, default=1, help="of the samples' sizes")
    arguments = parser.parse_args()
    sys.exit(not all([met for name in arguments.parts or PARTS for met in PARTS[name](arguments.scale)]))
