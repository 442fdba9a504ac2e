"""Reads tables of numbers as people save them. What is ambiguous is refused or reported, never guessed."""

import re
import warnings
from collections.abc import Callable, Sequence
from itertools import islice
from os import PathLike
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.table_body import Table, read_body
from qsr_lab.files.table_layout import (
    Grid,
    Layout,
    Lines,
    counts_up,
    find_grid,
    header_cells,
    name_key,
    named_layout,
)
from qsr_lab.files.table_rows import filled_lines, is_comment, shown
from qsr_lab.files.text import read_text

__all__ = ["LIMIT_MB", "Table", "read_counts", "read_numbers"]

LIMIT_MB = 200
CHANNELS = ("Z1", "Z2", "Z3", "Z4")
_HEAD_LINES = 1000
_REMEDY = "Name the columns Z1, Z2, Z3 and Z4 in a header, or pick them with --columns."


def read_counts(
    path: str | PathLike[str],
    *,
    columns: Sequence[str | int] | None = None,
    decimal: str | None = None,
    progress: Progress = no_progress,
) -> Table:
    """The counts in Z1 to Z4, one row for each data row of the file.

    `columns` gives the four columns' names, or their positions from 1, where a header does not call them
    Z1 to Z4. `decimal` is "point" or "comma", for a table in which 1,234 could be either.
    """
    wanted = [str(column) for column in (CHANNELS if columns is None else columns)]
    if len(wanted) != 4 or len(set(map(name_key, wanted))) != 4:
        raise InputError("Give four different columns: those of Z1, Z2, Z3 and Z4, in that order.")

    def find_layout(head: Lines, notes: list[str]) -> Layout:
        if all(re.fullmatch(r"[0-9]{1,6}", name) for name in wanted):
            return _chosen_layout(find_grid(head, 4), [int(name) - 1 for name in wanted], notes)
        layout = named_layout(head, wanted, notes)
        if layout is None and columns is not None:
            raise InputError(f"no header has all of {', '.join(map(shown, wanted))}. Check --columns.")
        return layout or _unnamed_counts_layout(find_grid(head, 4), notes)

    table = _read(Path(path), find_layout, decimal, LIMIT_MB, progress)
    negative = np.argwhere(table.values < 0)
    if len(negative):
        row, column = negative[0]
        raise InputError(
            f"{path}: row {table.rows[row]}, column {table.names[column]}: {table.values[row, column]:g} is "
            "negative. Give counts as they were detected, with nothing subtracted."
        )
    return table


def read_numbers(
    path: str | PathLike[str], count: int = 2, *, decimal: str | None = None, limit_mb: float = LIMIT_MB
) -> Array:
    """A table of `count` numeric columns, in the file's order and under any header, as (rows, count)."""

    def find_layout(head: Lines, notes: list[str]) -> Layout:
        grid = find_grid(head, count)
        return _positional_layout(grid, count, f"Save just the {count} columns.", notes)

    return _read(Path(path), find_layout, decimal, limit_mb, no_progress).values


def _read(
    path: Path,
    find_layout: Callable[[Lines, list[str]], Layout],
    decimal: str | None,
    limit_mb: float,
    progress: Progress,
) -> Table:
    text = read_text(path, limit_mb)
    notes: list[str] = []
    try:
        layout = find_layout(list(islice(filled_lines(text), _HEAD_LINES)), notes)
        table = read_body(text, layout, decimal, notes, progress)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for note in notes:
        warnings.warn(f"{path}: {note}", QsrWarning, stacklevel=3)
    return table


def _chosen_layout(grid: Grid, columns: list[int], notes: list[str]) -> Layout:
    if min(columns) < 0 or max(columns) >= grid.width:
        raise InputError(f"the columns are numbered 1 to {grid.width}. Check --columns.")
    _note_titles(grid, notes)
    return Layout(grid.delimiter, _first_row(grid), tuple(columns), grid.width, grid.width)


def _positional_layout(grid: Grid, count: int, remedy: str, notes: list[str]) -> Layout:
    rows = [cells for number, cells in grid.rows if number >= _first_row(grid)]
    columns = [i for i in range(grid.width) if any(i < len(row) and row[i] for row in rows)]
    if len(columns) == count + 1 and (counts_up(rows, columns[0]) or _first_row(grid) > grid.rows[0][0]):
        notes.append(f"column {columns.pop(0) + 1} numbers the rows and was not used.")
    if len(columns) != count:
        raise InputError(f"found {len(columns)} column(s) where {count} are needed. {remedy}")
    return _chosen_layout(grid, columns, notes)


def _first_row(grid: Grid) -> int:
    """Skips the header ",0,1,2" that pandas gives to an index and unnamed columns."""
    number, cells = grid.rows[0]
    return number + (len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))])


def _note_titles(grid: Grid, notes: list[str]) -> None:
    titles = [(n, line) for n, line in grid.above if not is_comment(line) and not line.startswith("sep=")]
    if titles:
        number, line = titles[0]
        more = f", and {len(titles) - 1} more," if len(titles) > 1 else ""
        notes.append(f"took row {number}, {shown(line)}{more} for a heading.")


def _unnamed_counts_layout(grid: Grid, notes: list[str]) -> Layout:
    """Four columns are Z1 to Z4 in order, unless something above them suggests otherwise."""
    for number, line in grid.above:
        modes = [int(j) for j in re.findall(r"(?i)(?<![a-z])z[ _]?([0-9]{1,3})(?![0-9])", line)]
        cells = [cell for cell in header_cells(line, grid.delimiter) if cell]
        like_header = len(cells) >= 3 and grid.width - len(cells) in (0, 1)
        if (like_header and not is_comment(line)) or modes not in ([], [1, 4], [1, 2, 3, 4]):
            missing = [name for j, name in enumerate(CHANNELS, 1) if j not in modes]
            fault = f"has no column {', '.join(missing)}" if missing else "is not a clear header"
            raise InputError(f"row {number}, {shown(line)}, {fault}. {_REMEDY}")
        if like_header and not modes and number == grid.above[-1][0]:
            notes.append(f"took the columns under row {number}, {shown(line)}, for Z1 to Z4 in order.")
    if any(name_key(cells[0]) == "z1" for _, cells in grid.rows if cells):
        raise InputError("Z1 names a row. Transpose the table, so that each row is one frame.")
    if grid.rows[0][1] == ["0", "1", "2", "3"] and len(grid.rows) > 1:
        notes.append(f"took row {grid.rows[0][0]}, 0 1 2 3, for the column numbers that pandas writes.")
        grid = Grid(grid.delimiter, grid.width, grid.above, grid.rows[1:])
    layout = _positional_layout(grid, 4, _REMEDY, notes)
    if len(grid.rows) > 2 and counts_up([cells for _, cells in grid.rows], layout.columns[0]):
        raise InputError(f"the first of the four columns only numbers the rows. {_REMEDY}")
    return layout
