"""Reads the rows of a table whose layout is known. Every row is read, reported or refused."""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array, Progress
from qsr_lab.errors import InputError
from qsr_lab.files.tables.layout import Layout, count_numbers, header_cells, name_key
from qsr_lab.files.tables.numbers import NumberReader
from qsr_lab.files.tables.rows import DELIMITERS, Source, records, shown, trimmed
from qsr_lab.files.tables.units import ANALOGUE, COUNT, LENGTH, NO_UNIT, RATE

_CELLS_PER_BLOCK = 80_000
_MOST_COMMENTS = 5000
_UNIT_CELL = re.compile(rf"[(\[]?(?:{COUNT}|{RATE}|{ANALOGUE}|{LENGTH}|{NO_UNIT})[)\]]?", re.IGNORECASE)
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|somme|Σ|mean|average|avg|median|std|stdev|min|max|all)\W*",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers of a table, and where they stood."""

    values: Array
    """(rows, columns) of finite floats."""
    rows: Array
    """The line of the file that each row came from, counted from 1."""
    names: tuple[str, ...]
    """What messages call each column."""


def read_body(
    source: Source,
    layout: Layout,
    notes: list[str],
    comments: list[tuple[int, str]],
    progress: Progress,
) -> Table:
    """Adds to `notes` what the user should know, and to `comments` the numbered comments among the rows."""
    header, columns = layout.header, layout.columns
    names = tuple(header[i] if header and header[i].isprintable() else str(i + 1) for i in columns)
    reader = NumberReader(names, source.decimal)
    commented: list[int] = []

    def on_comment(number: int, line: str) -> None:
        _refuse_new_header(number, line, layout)
        if len(comments) < _MOST_COMMENTS:
            comments.append((number, line))
        if count_numbers(header_cells(line, layout.delimiter)) >= max(2, len(columns) - 1):
            commented.append(number)

    blocks: list[Array] = []
    lines: list[int] = []
    wanted: list[str] = []
    last: deque[tuple[int, list[str]]] = deque(maxlen=10)
    for number, cells in records(source.lines(), layout.delimiter, layout.first_row, on_comment):
        if len(cells) != layout.width or not cells[columns[0]].lstrip("-")[:1].isdigit():
            if _repeats_header(cells, layout, at_top=not last):
                continue
            cells = _fitted(number, cells, layout, names)
        if len(wanted) >= _CELLS_PER_BLOCK:
            reader.add(wanted, lines)
            blocks.append(np.array(lines))
            lines, wanted = [], []
            progress("Reading the table", min(number / source.line_count, 1))
        lines.append(number)
        wanted += [cells[i] for i in columns]
        last.append((number, cells))
    if not lines:
        raise InputError("there are no rows of numbers under the header. Is it the right file?")
    reader.add(wanted, lines)
    if commented:
        notes.append(f"left out {len(commented)} commented row(s) of numbers, from row {commented[0]}.")
    table = Table(reader.finish(layout.delimiter, notes), np.concatenate([*blocks, lines]), names)
    return _without_totals(table, last, notes)


def _repeats_header(cells: list[str], layout: Layout, at_top: bool) -> bool:
    """The header again, as in files joined end to end, or a row of units right under it."""
    if not layout.header:
        return False
    units = [cells[i].strip() if i < len(cells) else "" for i in layout.columns]
    if at_top and any(units) and all(_UNIT_CELL.fullmatch(unit) for unit in units if unit):
        return True
    return [cell.lstrip("\ufeff") for cell in trimmed(cells)] == list(layout.header)


def _refuse_new_header(number: int, line: str, layout: Layout) -> None:
    if not layout.header:
        return
    keys = [name_key(layout.header[i]) for i in sorted(layout.columns)]
    known = set(keys)
    for delimiter in DELIMITERS:
        named = [key for key in map(name_key, header_cells(line, delimiter)) if key in known]
        if named != keys and sorted(named) == sorted(keys):
            raise InputError(f"row {number} puts the columns in a new order. Split the file there.")


def _fitted(number: int, cells: list[str], layout: Layout, names: Sequence[str]) -> list[str]:
    """The row's cells, as many as the table has columns."""
    filled = trimmed(cells)
    if len(filled) > layout.width:
        raise InputError(
            f"row {number} has {len(filled)} cells where the table has {layout.width} columns. Remove the "
            "extra cells, and look for a separator inside a number (1,234 or 1 234) or a note."
        )
    if len(cells) < layout.least_width:
        missing = [name for i, name in zip(layout.columns, names, strict=True) if i >= len(cells)]
        raise InputError(
            f"row {number} has {len(cells)} of {layout.width} cells"
            + (f", and none for column {missing[0]}" if missing else "")
            + f": {shown(layout.delimiter.join(cells))}. Complete it, or start it with # if it is not data."
        )
    return filled + [""] * (layout.width - len(filled))


def _without_totals(table: Table, last: Sequence[tuple[int, list[str]]], notes: list[str]) -> Table:
    values = table.values
    with np.errstate(over="ignore", invalid="ignore"):
        total = values[:-1].sum(axis=0)
        sums_up = len(values) > 1 and total.any() and np.allclose(values[-1], total, rtol=1e-9, atol=0)
    labelled = [
        (row, cell.strip()) for row, cells in last for cell in cells if _SUMMARY.fullmatch(cell.strip())
    ]
    if sums_up and [row for row, _ in labelled] == [table.rows[-1]]:
        notes.append(f"row {table.rows[-1]} holds the columns' totals and was left out.")
        return Table(values[:-1], table.rows[:-1], table.names)
    # A word that every row has is a setting, such as gain = max.
    if 0 < len(dict(labelled)) < len(last):
        row, label = labelled[0]
        raise InputError(
            f"row {row} is labelled {shown(label)}, like a summary of other rows. "
            "Delete the row, or change the label if it is a measurement."
        )
    # A few photons add up so by chance.
    if sums_up and len(values) > 2 and np.abs(total).sum() > 50:
        notes.append(f"row {table.rows[-1]} is the sum of all rows above. Delete it if it is a totals row.")
    return table
