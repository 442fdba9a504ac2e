"""Writes estimates as CSV or JSON lines, under the names that they have everywhere."""

import csv
import json
import math
import re
from collections.abc import Callable, Sequence
from typing import TextIO

from qsr_lab.estimation.result import Estimate

RowWriter = Callable[[Estimate, str], None]
"""Takes an estimate, and the user's note on its frame."""

_SIGNS, _COUNTS, _TIME = map(Estimate._fields.index, ("signs", "counts", "time"))
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@＝＋－＠])')
"""Where a cell would begin as a formula. Spreadsheets in many countries split at semicolons."""


def json_writer(stream: TextIO) -> RowWriter:
    def write(estimate: Estimate, note: str) -> None:
        print(json.dumps(estimate.as_dict() | ({"note": note} if note else {})), file=stream, flush=True)

    return write


def csv_writer(stream: TextIO, labels: Sequence[str]) -> RowWriter:
    """Writes the header at once. `counts` becomes a column for each channel."""
    writer, names = csv.writer(stream, lineterminator="\n"), list(Estimate._fields)
    names[_COUNTS : _COUNTS + 1] = [_as_text(f"counts_{label}") for label in labels]
    writer.writerow([*names, "note"])

    def write(estimate: Estimate, note: str) -> None:
        cells: list[object] = [*estimate, note and _as_text(note)]
        # A spreadsheet would take "+-+" for a formula.
        cells[_SIGNS] = " ".join(axis + sign for axis, sign in zip("xyz", estimate.signs, strict=False))
        cells[_TIME] = _as_text(estimate.time)
        cells[_COUNTS : _COUNTS + 1] = estimate.counts
        writer.writerow(
            ["" if isinstance(cell, float) and not math.isfinite(cell) else cell for cell in cells]
        )

    return write


def printable(text: str) -> str:
    """A file's text must not steer the terminal."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else " " for character in text)


def _as_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a cell."""
    return _FORMULA.sub(r"\1'", printable(text))
