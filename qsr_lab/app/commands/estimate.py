"""`qsr estimate`: separations from a table of an ideal sorter's counts."""

import argparse
import sys
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsr_lab.errors import InputError

if TYPE_CHECKING:
    from qsr_lab.arrays import Array
    from qsr_lab.files.tables import Table

_ROWS_PER_BLOCK = 50_000


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "estimate",
        help="estimate l from a table of counts in Z1 to Z4",
        description="Estimate l, half the separation, from each row of a table of an ideal sorter's photon "
        "counts. Writes CSV to standard output, with an empty cell for a number that does not exist.",
    )
    add = parser.add_argument
    add("table", metavar="TABLE", type=Path, help="a text table with the columns Z1, Z2, Z3 and Z4")
    add(
        "--photons",
        type=float,
        metavar="M",
        help="photons sent into a lossless sorter in each frame, if known",
    )
    add("--columns", nargs=4, metavar="C", help="where Z1 to Z4 are: four names, or four positions from 1")
    add("--decimal", choices=("point", "comma"), help="the decimal mark, where 1,234 could mean either")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from qsr_lab.display.progress import progress_line
    from qsr_lab.estimation.ideal import estimate
    from qsr_lab.files.tables import read_counts

    statuses: Counter[str] = Counter()
    with progress_line() as progress:
        table = read_counts(
            arguments.table, columns=arguments.columns, decimal=arguments.decimal, progress=progress
        )
        _check(table, arguments.photons, arguments.table)
        count = len(table.values)
        # In blocks, so that neither the results nor their text have to fit in memory.
        for start in range(0, count, _ROWS_PER_BLOCK):
            if count > _ROWS_PER_BLOCK:
                progress("Estimating", start / count)
            columns = dict(estimate(table.values[start : start + _ROWS_PER_BLOCK], arguments.photons))
            columns["frame"] = columns["frame"] + start
            if start == 0:
                print(",".join(columns))
            sys.stdout.write(_csv_rows(columns))
            statuses.update(columns["status"].tolist())
    if flagged := ", ".join(f"{n} {status}" for status, n in statuses.most_common() if status != "ok"):
        print(f"{count - statuses['ok']} of {count} frames have no estimate: {flagged}.", file=sys.stderr)


def _check(table: "Table", photons: float | None, path: Path) -> None:
    """Refuses a bad row before anything is printed, and by its place in the file."""
    from qsr_lab.estimation.ideal import MAX_COUNT

    if table.values.max() > MAX_COUNT:
        row, column = divmod(int((table.values > MAX_COUNT).argmax()), 4)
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
