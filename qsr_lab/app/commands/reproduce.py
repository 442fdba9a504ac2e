"""`qsr reproduce`: the paper's two figures and their numbers."""

import argparse
import sys
from pathlib import Path
from typing import Any

from qsr_lab.errors import InputError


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
    from qsr_lab.analysis.reproduce import check_settings, curves_csv, points_csv, reproduce
    from qsr_lab.display.paper_figures import axial_figure, lateral_figure
    from qsr_lab.display.progress import progress_line
    from qsr_lab.files.atomic import atomic_write

    folder = arguments.output
    check_settings(arguments.frames, arguments.photons, arguments.seed)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another -o.") from error
    with progress_line() as progress:
        result = reproduce(arguments.frames, arguments.photons, arguments.seed, progress=progress)
    tables = {
        "figure1.csv": points_csv(result.lateral),
        "figure2.csv": points_csv(result.axial),
        "curves.csv": curves_csv(result),
    }
    for name, text in tables.items():
        with atomic_write(folder / name) as file:
            file.write(text.encode())
        print(folder / name)
    for name, draw in (("figure1.png", lateral_figure), ("figure2.png", axial_figure)):
        with atomic_write(folder / name) as file:
            draw(result).savefig(file, format="png", dpi=130)
        print(folder / name)
    points = [point for series in (*result.lateral, *result.axial) for point in series.points]
    missing = sum(point.frames_without_estimate for point in points)
    print(
        f"{missing} of {len(points) * result.frames} frames gave no estimate"
        + ("; variance and bias are those of the others (see frames_without_estimate)." if missing else "."),
        file=sys.stderr,
    )
