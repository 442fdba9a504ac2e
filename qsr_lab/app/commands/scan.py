"""`qsr scan`."""

import argparse
import csv
import json
import sys
from pathlib import Path
from typing import Any

from qsr_lab.app.commands.arguments import add_bench, count, positive
from qsr_lab.display.progress import progress_line
from qsr_lab.errors import InputError
from qsr_lab.estimation.result import ADVICE


def register(commands: Any) -> None:
    if "scan" in commands.choices:
        return
    scan = commands.add_parser("scan", help="measured against set separation, with one source")
    add_bench(scan)
    scan.add_argument("--axes", metavar="XYZ", type=str.lower, help="which axes (default: all)")
    scan.add_argument("--to", type=positive, default=0.2, metavar="L", help="the largest l (default: 0.2)")
    scan.add_argument("--points", type=count, default=9, metavar="N", help="on each axis (default: 9)")
    scan.add_argument("--frames", type=count, default=10, metavar="N", help="at each of ±l (default: 10)")
    scan.add_argument("--stage", action="store_true", help="move the source by the stages, not by the SLM")
    scan.add_argument("-o", "--output", type=Path, metavar="FILE", help="the plot (default: BENCH.scan.png)")
    scan.add_argument("--json", action="store_true", help="print one JSON line a point instead of CSV")
    scan.set_defaults(run=_scan)


def _scan(arguments: argparse.Namespace) -> int:
    from qsr_calibration.scan.plot import scan_figure
    from qsr_lab.app.scan import scan
    from qsr_lab.files.atomic import atomic_write

    output = arguments.output or arguments.bench.with_suffix(".scan.png")
    if output.suffix.lower() not in (".png", ".pdf", ".svg") or not output.parent.is_dir():
        raise InputError(
            f"Cannot save the plot as {output}. Give a .png, .pdf or .svg in a folder that exists."
        )
    options = {name: getattr(arguments, name) for name in ("to", "points", "frames", "stage")}
    with progress_line() as progress:
        points = scan(arguments.bench, arguments.axes, progress=progress, **options)
    names = ["lx", "ly", "lz", "sigma_lx", "sigma_ly", "sigma_lz", "status"]
    names += [f"l{axis}_{end}" for end in ("low", "high") for axis in "xyz"]
    rows = [
        {"axis": p.axis, "set_l": p.set_l} | {name: p.estimate.as_dict()[name] for name in names}
        for p in points
    ]
    if arguments.json:
        print("\n".join(json.dumps({name: _short(value) for name, value in row.items()}) for row in rows))
    else:
        writer = csv.DictWriter(sys.stdout, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: _short(value) for name, value in row.items()} for row in rows)
    with atomic_write(output) as file:
        scan_figure(points).savefig(file, format=output.suffix[1:].lower(), dpi=130)
    print(f"The plot is in {output}.", file=sys.stderr)
    if all(row["lx"] is None for row in rows):
        print(f"error: No point has an estimate. {ADVICE[points[0].estimate.status]}", file=sys.stderr)
        return 1
    return 0


def _short(value: object) -> object:
    """Six digits are far more than any σ here supports."""
    return float(f"{value:.6g}") if isinstance(value, float) else value
