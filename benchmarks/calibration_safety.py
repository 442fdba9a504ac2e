"""Damages calibration files at random, and kills recalibrations at random times.

    python benchmarks/calibration_safety.py [--damages 500] [--kills 200]

The recalibrations tune a mask, and their steps are stand-ins, so nearly all their time goes to the files.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from measuring import verdict

import qsr_lab
from benches import write_bench
from qsr_lab.bench.archive import DamagedCalibration, read_archive, write_archive
from qsr_lab.bench.calibration import stale_steps
from qsr_lab.bench.calibration_file import stored_calibration
from stand_in_steps import MASKED, SHAPES, damaged, generations, install, numbers

RELEASED = Path(__file__).parents[1] / "tests" / "released"


def judge_damages(folder: Path, count: int) -> bool:
    path, random, met = folder / "damaged.npz", np.random.default_rng(0), []
    sources = [RELEASED / "5a9fb9a/all.calibration.npz", RELEASED / "e2d4ec1/direct.calibration.npz"]
    write_archive(current := folder / "current.npz", read_archive(sources[-1]))
    for version, source in enumerate([*sources, current], 1):
        content, whole, outcomes = source.read_bytes(), numbers(read_archive(source)), Counter()
        for _ in range(count):
            path.write_bytes(damaged(content, random))
            try:
                outcomes["harmless" if numbers(read_archive(path)) == whole else "changed"] += 1
            except DamagedCalibration:
                outcomes["named"] += 1
        met.append(verdict(f"Version {version}: {dict(outcomes)}", not outcomes["changed"]))
    return all(met)


def recalibrate_for_ever(path: Path, generation: int, started) -> None:
    steps = install(setattr)
    steps.generation = generation
    while True:
        steps.begin_next()
        qsr_lab.calibrate(path, design=(steps.generation, 0, 0))
        started.send(None)


def judge_kills(folder: Path, count: int) -> bool:
    steps, random, outcomes = install(setattr), np.random.default_rng(0), Counter()
    bench = qsr_lab.load_bench(write_bench(folder, **MASKED))
    qsr_lab.calibrate(bench, design=(0, 0, 0))
    # A server that has imported everything starts each child far sooner, where there is one.
    context = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
    context.set_forkserver_preload(["stand_in_steps", "qsr_lab.app.calibrate", "qsr_lab.app.planning"])

    def is_whole() -> bool:
        calibration = stored_calibration(bench)
        found = {*generations(calibration), *np.load(bench.hologram.mask).tolist()}
        return len(found) == 1 and not stale_steps(calibration, bench, *SHAPES)

    for kill in range(count):
        receiver, sender = context.Pipe(duplex=False)
        child = context.Process(target=recalibrate_for_ever, args=(bench.path, 1000 * kill, sender))
        child.start()
        sender.close()
        receiver.recv()
        began = time.perf_counter()
        receiver.recv()
        time.sleep(random.uniform(0, 2) * (time.perf_counter() - began))
        child.kill()
        child.join()
        outcomes["whole" if is_whole() else "broken"] += 1
        if unfinished := sorted(folder.glob("*.unfinished.npz")):
            steps.generation = read_archive(unfinished[0]).shared["camera"].values["generation"]
            qsr_lab.calibrate(bench, resume=True)
            is_new = generations(stored_calibration(bench))[0] == steps.generation
            outcomes["resumed" if is_whole() and is_new else "broken"] += 1
    return verdict(f"{count} kills: {dict(outcomes)}", not outcomes["broken"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--damages", type=int, default=500, help="to each version of the format")
    parser.add_argument("--kills", type=int, default=200)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = [judge_damages(Path(folder), arguments.damages), judge_kills(Path(folder), arguments.kills)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
