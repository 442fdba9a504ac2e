"""Calibrates everyday benches behind real objectives and pupils, and judges their readings.

    python benchmarks/pupils.py [--benches 10] [--kinds oil dipoles tilted obscured] [--keep FOLDER]
    python benchmarks/pupils.py --bead

docs/accuracy.md defines the figures. With --keep, calibrations found in that folder are used again. --bead
fits the light path to a real bead's stack, which must be in ../shared. Its peer is pyotf's phase retrieval.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import verdict

import qsr_lab
from bead_stack import Z_NM, BeadStack
from real_pupils import KINDS, judged, real_bench

LARGEST_BIAS, LEAST_COVERAGE = (0.001, 0.005), 0.93


def one_kind(kind: str, seeds: range, folder: Path, small: bool) -> bool:
    rows = []
    for seed in seeds:
        try:
            rows.append(judged(real_bench([kind], seed, small).save(folder / f"{kind}{seed}.toml")))
        except qsr_lab.QsrError as error:
            print(error)
            rows.append((np.inf, np.inf, 0, 0))
        print(f"{kind} {seed}:", *(f"{figure:.5f}" for figure in rows[-1]), flush=True)
    (lateral, axial), (ok, covered) = np.max(rows, axis=0)[:2], np.mean(rows, axis=0)[2:]
    return verdict(
        f"{kind}: worst lateral and axial bias {lateral:.5f}, {axial:.5f}; {ok:.1%} ok; {covered:.1%} hold",
        np.less_equal((lateral, axial), LARGEST_BIAS).all() and covered >= LEAST_COVERAGE,
    )


def bead() -> None:
    stack = BeadStack(Path(__file__).resolve().parents[2] / "shared")
    path = stack.fitted()
    errors = stack.placed_nm(path) - Z_NM[1::2]
    print(f"The other planes are placed within {np.sqrt(np.mean(errors**2)):.0f} nm RMS: {errors.round()}")
    ours, theirs = (stack.misfit(images) for images in (stack.predicted(path), stack.retrieved_by_pyotf()))
    print(f"Their misfit is {ours:.1%}, and {theirs:.1%} with pyotf's pupil")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--benches", type=int, default=10, help="of each kind")
    parser.add_argument("--first", type=int, default=400, help="seed")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--full", action="store_true", help="optics with twice the pixels each way")
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--bead", action="store_true")
    arguments = parser.parse_args()
    if arguments.bead:
        bead()
        return 0
    seeds = range(arguments.first, arguments.first + arguments.benches)
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        met = [one_kind(kind, seeds, folder, not arguments.full) for kind in arguments.kinds]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
