"""Writes estimates as CSV or JSON lines, under the names that they have everywhere."""

import csv
import json
import math
from collections.abc import Callable, Sequence
from typing import TextIO

from qsr_lab.estimation.result import Estimate

_SIGNS, _COUNTS = Estimate._fields.index("signs"), Estimate._fields.index("counts")


def json_writer(stream: TextIO) -> Callable[[Estimate], None]:
    return lambda estimate: print(json.dumps(estimate.as_dict()), file=stream, flush=True)


def csv_writer(stream: TextIO, labels: Sequence[str]) -> Callable[[Estimate], None]:
    """Writes the header at once. `counts` becomes a column for each channel."""
    writer, names = csv.writer(stream, lineterminator="\n"), list(Estimate._fields)
    names[_COUNTS : _COUNTS + 1] = [f"counts_{label}" for label in labels]
    writer.writerow(names)

    def write(estimate: Estimate) -> None:
        cells: list[object] = list(estimate)
        # A spreadsheet would take "+-+" for a formula.
        cells[_SIGNS] = " ".join(axis + sign for axis, sign in zip("xyz", estimate.signs, strict=False))
        cells[_COUNTS : _COUNTS + 1] = estimate.counts
        writer.writerow(
            ["" if isinstance(cell, float) and not math.isfinite(cell) else cell for cell in cells]
        )

    return write
