"""Layouts for tables whose columns are known by their place, not by a name."""

import re

from qsr_lab.errors import InputError
from qsr_lab.files.tables.layout import PROSE, Grid, Layout, count_numbers, counts_up, header_cells, name_key
from qsr_lab.files.tables.rows import DELIMITERS, is_comment, quoted_row, shown

CHANNELS = ("Z1", "Z2", "Z3", "Z4")
_REMEDY = "Name the columns Z1, Z2, Z3 and Z4 in a header, or pick them with --columns."


def chosen_layout(grid: Grid, columns: list[int], notes: list[str]) -> Layout:
    if min(columns) < 0 or max(columns) >= grid.width:
        raise InputError(f"the columns are numbered 1 to {grid.width}. Check --columns.")
    _note_titles(grid, notes)
    # LabVIEW, for one, heads a last column for comments that most rows lack.
    headed = len(header_cells(grid.above[-1][1], grid.delimiter)) if grid.above else 0
    has_comments = headed == grid.width + 1 and grid.above[-1][1].rstrip(" \t,;").lower().endswith("comment")
    return Layout(grid.delimiter, _first_row(grid), tuple(columns), grid.width + has_comments, grid.width)


def positional_layout(grid: Grid, count: int, remedy: str, notes: list[str]) -> Layout:
    rows = [cells for number, cells in grid.rows if number >= _first_row(grid)]
    columns = [i for i in range(grid.width) if any(i < len(row) and row[i] for row in rows)]
    if len(columns) == count + 1 and (counts_up(rows, columns[0]) or _first_row(grid) > grid.rows[0][0]):
        notes.append(f"column {columns.pop(0) + 1} numbers the rows and was not used.")
    if len(columns) != count:
        raise InputError(f"found {len(columns)} column(s) where {count} are needed. {remedy}")
    return chosen_layout(grid, columns, notes)


def _first_row(grid: Grid) -> int:
    """Skips the header ",0,1,2" that pandas gives to an index and unnamed columns."""
    number, cells = grid.rows[0]
    return number + (len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))])


def _note_titles(grid: Grid, notes: list[str]) -> None:
    titles = [(n, line) for n, line in grid.above if n > 0 and not is_comment(line) and line[:4] != "sep="]
    if titles:
        number, line = titles[0]
        more = f", and {len(titles) - 1} more," if len(titles) > 1 else ""
        notes.append(f"took row {number}, {shown(line)}{more} for a heading.")


def unnamed_counts_layout(grid: Grid, notes: list[str]) -> Layout:
    """Four columns are Z1 to Z4 in order, unless something above them suggests otherwise."""
    for number, line in grid.above:
        modes = [int(j) for j in re.findall(r"(?i)(?<![a-z])z[ _]?([0-9]{1,3})(?![0-9])", line)]
        cells = [cell for cell in header_cells(line, grid.delimiter) if cell]
        like_header = len(cells) >= 3 and grid.width - len(cells) in (0, 1)
        if (like_header and not is_comment(line)) or modes not in ([], [1, 4], [1, 2, 3, 4]):
            missing = [name for j, name in enumerate(CHANNELS, 1) if j not in modes]
            fault = f"has no column {', '.join(missing)}" if missing else "is not a clear header"
            raise InputError(f"{quoted_row(number, line)} {fault}. {_REMEDY}")
        ways = [header_cells(line, mark) for mark in DELIMITERS]
        is_list = any(
            len(way) == grid.width and not count_numbers(way) and not PROSE & set(way) for way in ways
        )
        if not modes and number > 0 and (is_list or (like_header and number == grid.above[-1][0])):
            notes.append(f"took the columns under row {number}, {shown(line)}, for Z1 to Z4 in order.")
    if any(name_key(cells[0]) == "z1" for _, cells in grid.rows if cells):
        raise InputError("Z1 names a row. Transpose the table, so that each row is one frame.")
    if len(grid.rows) == 4 and grid.width > 5:
        raise InputError(
            f"it has 4 rows of {grid.width} cells. If each is a channel, transpose it. {_REMEDY}"
        )
    if grid.rows[0][1] == ["0", "1", "2", "3"] and len(grid.rows) > 1:
        notes.append(f"took row {grid.rows[0][0]}, 0 1 2 3, for the column numbers that pandas writes.")
        grid = Grid(grid.delimiter, grid.width, grid.above, grid.rows[1:])
    layout = positional_layout(grid, 4, _REMEDY, notes)
    if len(grid.rows) > 2 and counts_up([cells for _, cells in grid.rows], layout.columns[0]):
        raise InputError(f"the first of the four columns only numbers the rows. {_REMEDY}")
    return layout
