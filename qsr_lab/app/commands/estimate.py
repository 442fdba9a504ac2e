"""`qsr estimate`: places and separations from a table of a sorter's counts."""

import argparse
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsr_lab.errors import InputError

if TYPE_CHECKING:
    from qsr_lab.arrays import Array, Progress
    from qsr_lab.estimation.scans.model import Model
    from qsr_lab.files.scans import Scan
    from qsr_lab.files.tables import Table

Fit = Callable[["Array"], Mapping[str, "Array"]]
_ROWS_PER_BLOCK = 50_000
_NEED_A_SCAN = ("background", "read_noise", "scan_background", "centroid")


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "estimate",
        help="estimate l, or one source's place, from a table of a sorter's counts",
        description="Estimate l, half the separation, from each row of a table of photon counts: those of an "
        "ideal sorter into Z1 to Z4, or with --response those of any sorter or camera. Writes CSV to "
        "standard output, with an empty cell for a number that does not exist.",
    )
    add = parser.add_argument
    table = add("table", metavar="TABLE", type=Path, help="a text table with a column for each channel")
    # If it follows --columns, it is taken from there.
    table.required = False
    add(
        "--photons",
        type=float,
        metavar="M",
        help="photons sent into an ideal, lossless sorter in each frame, if known",
    )
    add(
        "--columns",
        nargs="+",
        metavar="C",
        help="where Z1 to Z4 are: four names, or four positions from 1; with --response, the channels to use",
    )
    add("--decimal", choices=("point", "comma"), help="the decimal mark, where 1,234 could mean either")
    add(
        "--integration-time",
        type=float,
        metavar="SECONDS",
        help="how long each row took, if TABLE holds rates (counts per second)",
    )
    add("--joint", action="store_true", help="write one estimate, from all rows together")
    add = parser.add_argument_group("any sorter").add_argument
    add(
        "--response",
        type=Path,
        metavar="SCAN",
        help="one source's counts at known places: any of the columns x, y and z (or x_um and the like), and "
        "the channels, named as in TABLE. Results are in its unit",
    )
    add("--sources", type=int, choices=(1, 2), default=2, help="one source, or an equal pair (the default)")
    add("--background", type=float, metavar="B", help="one channel's background in one row of TABLE")
    add("--scan-background", type=float, metavar="B", help="the same for SCAN")
    add("--read-noise", type=float, metavar="E", help="one channel's RMS read noise in one row, in photons")
    add(
        "--centroid",
        nargs="+",
        metavar="C",
        help="hold a pair's midpoint here (a number for each axis of SCAN), or 'fit'. By default it is "
        "fitted where the channels show it, and otherwise held at 0",
    )
    parser.set_defaults(run=partial(run, parser=parser))


def run(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    from qsr_lab.display.progress import progress_line

    _check_usage(arguments, parser)
    statuses: Counter[str] = Counter()
    with progress_line() as progress:
        rows, fit, note = (_any_sorter if arguments.response else _ideal_sorter)(arguments, progress)
        # In blocks, so that neither the results nor their text have to fit in memory.
        size = len(rows) if arguments.joint else _ROWS_PER_BLOCK
        for start in range(0, len(rows), size):
            if len(rows) > size:
                progress("Estimating", start / len(rows))
            columns = dict(fit(rows[start : start + size]))
            columns["frame"] = columns["frame"] + start
            if start == 0:
                print(",".join(columns))
            sys.stdout.write(_csv_rows(columns))
            statuses.update(columns["status"].tolist())
    for line in filter(None, [note, *_tally(statuses, arguments)]):
        print(line, file=sys.stderr)


def _check_usage(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    for words in (arguments.columns, arguments.centroid):
        if arguments.table is None and len(words or ()) > 1 and Path(words[-1]).suffix[1:].isalpha():
            arguments.table = Path(words.pop())
    if arguments.table is None and not arguments.response and len(arguments.columns or ()) == 5:
        arguments.table = Path(arguments.columns.pop())
    if arguments.table is None:
        parser.error("the following arguments are required: TABLE")
    if arguments.response:
        if arguments.photons is not None:
            parser.error("--photons is for the ideal sorter. With --response the flux is fitted")
        return
    if arguments.columns and len(arguments.columns) != 4:
        parser.error("argument --columns: expected 4 arguments")
    given = [name for name in _NEED_A_SCAN if getattr(arguments, name) is not None]
    for name in given + ["sources 1"] * (arguments.sources == 1):
        parser.error(f"--{name.replace('_', '-')} needs --response SCAN")


def _ideal_sorter(arguments: argparse.Namespace, progress: "Progress") -> tuple["Array", Fit, str]:
    from qsr_lab.estimation.ideal import estimate, joint_estimate
    from qsr_lab.files.tables import read_counts

    table = read_counts(
        arguments.table,
        columns=arguments.columns,
        decimal=arguments.decimal,
        progress=progress,
        integration_time_s=arguments.integration_time,
    )
    _check(table, arguments.photons, arguments.table)
    fit: Any = joint_estimate if arguments.joint else estimate
    return table.values, partial(fit, photons=arguments.photons), ""


def _any_sorter(arguments: argparse.Namespace, progress: "Progress") -> tuple["Array", Fit, str]:
    from qsr_lab.estimation.response import Response
    from qsr_lab.estimation.scans.estimating import Sorter, checked_rows
    from qsr_lab.files.scans import read_scan, shared_channels
    from qsr_lab.files.tables import read_channels

    channels = arguments.columns or shared_channels(arguments.table, arguments.response)
    scan = read_scan(arguments.response, channels, decimal=arguments.decimal, progress=progress)
    table = read_channels(
        arguments.table,
        scan.channels,
        decimal=arguments.decimal,
        integration_time_s=arguments.integration_time,
        allow_negative=True,
        progress=progress,
    )
    _check(table, None, arguments.table)
    try:
        response = Response.from_scan(
            scan.places,
            scan.counts,
            axes="".join(scan.axes),
            background=arguments.scan_background or 0,
            progress=progress,
        )
    except InputError as error:
        raise InputError(f"{arguments.response}: {error}") from error
    rows = checked_rows(table.values, response)
    centroid = "fit" if arguments.centroid == ["fit"] else arguments.centroid
    sorter = Sorter(
        response, rows, arguments.sources, centroid, arguments.background or 0, arguments.read_noise
    )
    fit = sorter.joint if arguments.joint else sorter.each
    return rows, partial(fit, progress=progress), _described(scan, sorter.model)


def _described(scan: "Scan", model: "Model") -> str:
    """What the table cannot say: the units, and where the centroid was held."""
    stated = {axis: unit for axis, unit in zip(scan.axes, scan.units, strict=True) if unit}
    units = ", ".join(f"{axis} in {unit}" for axis, unit in stated.items())
    held = ", ".join(
        f"{axis} = {model.center['xyz'.index(axis)]:g}"
        for axis in scan.axes
        if not model.fits_centroid["xyz".index(axis)]
    )
    parts = [
        f"Units: {units}." * bool(units),
        "l is half the separation." * (model.count == 2),
        f"The pair's midpoint is held at {held}; see --centroid." * bool(held),
    ]
    return " ".join(filter(None, parts))


def _tally(statuses: Counter[str], arguments: argparse.Namespace) -> list[str]:
    advice = {
        "out_of_range": "A source lies at the edge of the scan or beyond. Scan further.",
        "poor_fit": "Counts do not fit the scan. Check the background, the read noise and the number of "
        "sources, and that they are in photons.",
        "ambiguous": "Several places give these counts; the interval spans them. Add a channel, or cut the "
        "scan to the side on which the source lies.",
        "frames_disagree": "The rows differ by more than their noise, so this is their average.",
    }
    lines = [f"{name}: {text}" for name, text in advice.items() if statuses[name] and arguments.response]
    missing = [(n, name) for name, n in statuses.most_common() if name not in ("ok", "ambiguous")]
    if missing and not arguments.joint:
        flagged = ", ".join(f"{n} {name}" for n, name in missing)
        lines.insert(
            0, f"{sum(n for n, _ in missing)} of {statuses.total()} frames have no estimate: {flagged}."
        )
    return lines


def _check(table: "Table", photons: float | None, path: Path) -> None:
    """Refuses a bad row before anything is printed, and by its place in the file."""
    from qsr_lab.estimation.ideal import MAX_COUNT

    if table.values.max() > MAX_COUNT:
        row, column = divmod(int((table.values > MAX_COUNT).argmax()), len(table.names))
        raise InputError(
            f"{path}: row {table.rows[row]}, column {table.names[column]}: {table.values[row, column]:g} is "
            f"above the limit of {MAX_COUNT:g}. Give numbers of photons."
        )
    if photons is not None and photons > 0:
        totals = table.values.sum(axis=1)
        too_many = totals > photons * (1 + 1e-9)
        if too_many.any():
            row = int(too_many.argmax())
            raise InputError(
                f"{path}: row {table.rows[row]} holds {totals[row]:.12g} counts, more than --photons "
                f"{photons:.12g}. Correct the photon number, or leave it out."
            )


def _csv_rows(columns: Mapping[str, "Array"]) -> str:
    import numpy as np

    pattern = ",".join("%.9g" if values.dtype.kind == "f" else "%s" for values in columns.values()) + "\n"
    cells = [
        (np.where(np.isfinite(values), values, np.nan) if values.dtype.kind == "f" else values).tolist()
        for values in columns.values()
    ]
    return "".join([pattern % row for row in zip(*cells, strict=True)]).replace(",nan", ",")
