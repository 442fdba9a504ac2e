"""How often the readers' checks raise a false alarm, and how their memory grows with ten times the data."""

import argparse
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import stack_files
import table_files
from clean_files import stack_alarms, table_alarms
from qsr_lab.files.stacks import open_stack
from qsr_lab.files.tables import read_counts

STACKS = ("lightfield.spe", "kinetic.asc", "joined.pgm", "lzw.tif", "frames.npz", "timelapse.nd2")
TABLES = ("plain.xlsx", "plain.npy", "vectors.npz", "matrix.mat", "v73.mat", "channels.tdms")


def pictures(folder: Path, frames: np.ndarray) -> None:
    folder.mkdir()
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(folder / f"f{number}.png", compress_level=1)


def stream(path: Path) -> int:
    with open_stack(path) as stack:
        for _ in stack.frames:
            pass
    return 0


def table(path: Path) -> int:
    found = read_counts(path)
    return found.values.nbytes + found.rows.nbytes


def peak_mb(read: Callable[[Path], int], path: Path) -> float:
    """Beyond the size of the result, which `read` returns."""
    tracemalloc.start()
    kept = read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - kept) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=1000, help="sound tables, and as many stacks")
    parser.add_argument("--frames", type=int, default=30, help="of 128 × 128 pixels, in the smaller stack")
    parser.add_argument("--rows", type=int, default=20_000, help="in the smaller table")
    arguments, random = parser.parse_args(), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        folder, seeds = Path(name), range(20_000, 20_000 + arguments.files)
        for kind, alarms in [
            ("tables", lambda s: table_alarms(folder / "a.csv", s)),
            ("stacks", stack_alarms),
        ]:
            found = [(seed, alarm[0]) for seed in seeds if (alarm := alarms(seed))]
            print(f"{len(found)} false alarms in {len(seeds)} {kind}", *found, sep="\n")
        frames = random.poisson(200, (10 * arguments.frames, 128, 128)).astype(np.uint16)
        counts = random.poisson([16850, 1800, 650, 600], (10 * arguments.rows, 4))
        cases = [(name, stack_files.WRITERS[name], frames, stream) for name in STACKS]
        cases += [("pictures", pictures, frames, stream)]
        cases += [(name, table_files.WRITERS[name], counts, table) for name in TABLES]
        print("| File | Peak memory (MB) | With ten times the data |\n|---|---|---|")
        for name, write, data, read in cases if len(frames) and len(counts) else ():
            paths = [folder / f"{share}_{name}" for share in ("first", "small", "large")]
            for path, size in zip(paths, (8, len(data) // 10, len(data)), strict=True):
                write(path, data[:size])
            read(paths[0])  # Loads the library.
            print(f"| {name} | {peak_mb(read, paths[1]):.1f} | {peak_mb(read, paths[2]):.1f} |", flush=True)


if __name__ == "__main__":
    main()
