"""Writes a scan's figure and table."""

import argparse
import json
import sys
from pathlib import Path

from qsr_calibration.scan.precision import PrecisionScan, as_row
from qsr_lab.app.scan import read_scan
from qsr_lab.display.progress import progress_line
from qsr_lab.display.saving import save_figure
from qsr_lab.errors import InputError
from qsr_lab.files.atomic import atomic_write

_ANALYZE_OPTIONS = ("run", "file", "json", "output", "plot", "overwrite")


def table_text(scan: PrecisionScan, as_json: bool) -> str:
    return "".join(f"{json.dumps(as_row(point))}\n" for point in scan.points) if as_json else scan.table()


def save_scan(scan: PrecisionScan, figure: Path) -> str:
    """Saves the table beside the figure, and says where they are."""
    table = figure.with_suffix(".csv")
    with atomic_write(table) as file:
        file.write(scan.table().encode())
    save_figure(scan.figure(), figure)
    return f"The figure is in {figure}, and its table in {table.name}."


def analyze_scan(arguments: argparse.Namespace, plot: Path | None) -> None:
    """`qsr analyze` on a scan's recording."""
    path, output, as_json = arguments.file, arguments.output, arguments.json
    given = [name for name, value in vars(arguments).items() if value is not None and value is not False]
    if unused := [name for name in given if name not in _ANALYZE_OPTIONS]:
        raise InputError(f"{path} is a scan, which is analysed whole. Drop --{unused[0].replace('_', '-')}.")
    with progress_line() as progress:
        scan = read_scan(path, progress=progress)
    if not scan.points:
        raise InputError(f"{path} holds no frames. Repeat the scan's command to resume it.")
    if output is None:
        print(table_text(scan, as_json), end="")
    else:
        with atomic_write(output) as file:
            file.write(table_text(scan, as_json or output.suffix.lower() in (".json", ".jsonl")).encode())
    plot = plot or path.with_suffix(".figure.png")
    save_figure(scan.figure(), plot)
    print(f"Saved {', '.join(str(saved) for saved in (output, plot) if saved)}.", file=sys.stderr)
