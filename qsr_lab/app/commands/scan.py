"""`qsr scan`."""

import argparse
import csv
import json
import math
import sys
from pathlib import Path
from typing import Any

from qsr_lab.app.commands.arguments import add_bench, count, positive
from qsr_lab.display.progress import progress_line
from qsr_lab.errors import InputError
from qsr_lab.estimation.result import ADVICE

_WITH_REPEATS = ("designs", "exposures_ms", "record", "resume", "overwrite")
_FRAMES = 10
_COLUMNS = (
    *("lx", "ly", "lz", "sigma_lx", "sigma_ly", "sigma_lz", "status"),
    *(f"l{axis}_{end}" for end in ("low", "high") for axis in "xyz"),
)


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "scan",
        help="known separations made from one source: accuracy, or with --repeats precision",
        description="Move one source to +l and -l, add the frames, and estimate them as a pair. Plots "
        "measured against set l; with --repeats, the mean squared error times the photon number, with its "
        "bounds.",
    )
    add_bench(parser)
    add = parser.add_argument
    add("--axes", metavar="XYZ", type=str.lower, help="which axes (default: the bench's)")
    add("--to", type=positive, default=0.2, metavar="L", help="the largest l (default: 0.2)")
    add("--points", type=count, default=9, metavar="N", help="on each axis (default: 9)")
    add("--frames", type=count, metavar="N", help=f"at each of ±l, without --repeats (default: {_FRAMES})")
    add("--stage", action="store_true", help="move the source by the stages, not by the SLM")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="the plot: PNG, PDF or SVG (default: BENCH.scan.png)",
    )
    add("--json", action="store_true", help="print one JSON line a point instead of CSV")
    add = parser.add_argument_group("the standard figure").add_argument
    add(
        "--repeats",
        type=count,
        metavar="N",
        help="estimates at each point, each from a frame at +l and at -l",
    )
    add("--designs", nargs="+", action="extend", metavar="NAME", help="to compare (default: the bench's)")
    add(
        "--exposures-ms",
        nargs="+",
        action="extend",
        type=positive,
        metavar="MS",
        help="of one repeat's two frames together (default: the bench's, or less where that saturates)",
    )
    add("--record", type=Path, metavar="FILE", help="keep every frame; an unfinished scan in FILE resumes")
    add("--resume", action="store_true", help="with --record: fail unless there is a scan to resume")
    add("--overwrite", action="store_true", help="replace the recording if it exists")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from qsr_lab.display.saving import check_figure_path

    output = arguments.output or arguments.bench.with_suffix(".scan.png")
    check_figure_path(output)
    if arguments.repeats is not None:
        return _precision(arguments, output)
    if given := [name for name in _WITH_REPEATS if getattr(arguments, name)]:
        raise InputError(f"--{given[0].replace('_', '-')} is for the standard figure. Add --repeats N.")
    return _accuracy(arguments, output)


def _precision(arguments: argparse.Namespace, output: Path) -> int:
    from qsr_calibration.scan.precision import PrecisionScan
    from qsr_calibration.scan.recording import source_of
    from qsr_lab.app.scan import precision_scan
    from qsr_lab.app.scan_output import save_scan, table_text

    record = arguments.record
    if arguments.frames is not None:
        raise InputError("A repeat is one frame at each of ±l. Drop --frames; --exposures-ms sets its light.")
    if arguments.resume and (arguments.overwrite or record is None or not source_of(record).is_file()):
        raise InputError("--resume needs --record with the interrupted scan's file, and no --overwrite.")
    if record and record.resolve() in (output.resolve(), output.with_suffix(".csv").resolve()):
        raise InputError("The recording would be replaced by the figure or its table. Name it like scan.h5.")
    names = ("designs", "exposures_ms", "axes", "to", "points", "stage", "record", "overwrite")
    options = {name: getattr(arguments, name) for name in names}
    so_far: dict[str, PrecisionScan] = {}
    try:
        with progress_line() as progress:
            scan = precision_scan(
                arguments.bench,
                arguments.repeats,
                **options,
                progress=progress,
                on_point=lambda scan: so_far.update(scan=scan),
            )
    except BaseException:
        if so_far:
            print(table_text(so_far["scan"], arguments.json), end="", flush=True)
            then = "The same command resumes it." if record else "With --record FILE a scan can resume."
            print(f"The scan is unfinished. {save_scan(so_far['scan'], output)} {then}", file=sys.stderr)
        raise
    saved = save_scan(scan, output)
    print(table_text(scan, arguments.json), end="")
    print(saved, file=sys.stderr)
    if all(math.isnan(point.mse) for point in scan.points):
        raise InputError(f"No point has an estimate. {ADVICE.get(scan.points[0].status, '')}")
    return 0


def _accuracy(arguments: argparse.Namespace, output: Path) -> int:
    from qsr_calibration.scan.plot import scan_figure
    from qsr_calibration.scan.precision import shortened
    from qsr_lab.app.scan import scan
    from qsr_lab.display.saving import save_figure

    options = {name: getattr(arguments, name) for name in ("to", "points", "stage")}
    with progress_line() as progress:
        points = scan(
            arguments.bench, arguments.axes, frames=arguments.frames or _FRAMES, progress=progress, **options
        )
    rows = [
        {"axis": point.axis, "set_l": shortened(point.set_l)}
        | {name: shortened(getattr(point.estimate, name)) for name in _COLUMNS}
        for point in points
    ]
    if arguments.json:
        print("\n".join(map(json.dumps, rows)))
    else:
        writer = csv.DictWriter(sys.stdout, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    save_figure(scan_figure(points), output, dpi=130)
    print(f"The plot is in {output}.", file=sys.stderr)
    if all(row[f"l{row['axis']}"] is None for row in rows):
        raise InputError(f"No point has an estimate. {ADVICE[points[0].estimate.status]}")
    return 0
