"""`qsr reproduce`: the paper's two figures and their numbers."""

import argparse
import sys
from pathlib import Path
from typing import Any


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "reproduce",
        help="draw the paper's two figures and write their numbers",
        description="Draw the two figures of Yu and Prasad (2018) from a seeded simulation, and write "
        "figure1 and figure2 as PNG and CSV, and the bounds' curves as curves.csv.",
    )
    add = parser.add_argument
    add("-o", "--output", metavar="DIR", type=Path, required=True, help="folder to write to")
    add("--frames", type=int, default=20_000, metavar="N", help="frames at each point (default 20000)")
    add("--photons", type=float, default=1e6, metavar="M", help="photons in each frame (default 1e6)")
    add("--seed", type=int, default=0, help="seed of the simulation (default 0)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from qsr_lab.app.reproduce import FILES, reproduce
    from qsr_lab.display.progress import progress_line

    folder = arguments.output
    with progress_line() as progress:
        result = reproduce(
            folder, frames=arguments.frames, photons=arguments.photons, seed=arguments.seed, progress=progress
        )
    print(*(folder / name for name in FILES), sep="\n")
    points = [point for series in (*result.lateral, *result.axial) for point in series.points]
    missing = sum(point.frames_without_estimate for point in points)
    print(
        f"{missing} of {len(points) * result.frames} frames gave no estimate"
        + ("; variance and bias are those of the others (see frames_without_estimate)." if missing else "."),
        file=sys.stderr,
    )
