"""Takes a table from its file to numbers, whichever way its columns are chosen."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from qsr_lab.arrays import Progress, no_progress
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.formats import DamagedFile
from qsr_lab.files.tables.body import Table, read_body
from qsr_lab.files.tables.comment_names import header_from_comments
from qsr_lab.files.tables.heading import Heading, read_heading
from qsr_lab.files.tables.layout import Layout, Lines
from qsr_lab.files.tables.rows import Source, records, split
from qsr_lab.files.tables.sources import chosen_source, open_sources
from qsr_lab.files.tables.units import SIGNAL_UNIT, UNIT_WORD

LIMIT_MB = 200
_HEAD_LINES, _HEAD_CHARACTERS, _LEAST_LINES = 1000, 300_000, 20


@dataclass(frozen=True)
class Sheet:
    """A table's lines, and what to tell the user about it."""

    source: Source
    head: Lines
    """The first filled lines."""
    notes: list[str]

    def read(self, layout: Layout, progress: Progress = no_progress) -> tuple[Table, Heading]:
        comments: list[tuple[int, str]] = []
        table = read_body(self.source, layout, self.notes, comments, progress)
        first = table.rows[0]
        above = [line for line in self.head if line[0] < first]
        remarks = [line for line in comments if line[0] > first]
        first_with = {unit: row for row, unit in reversed(self.row_units(layout, first).items())}
        remarks += [(row, f"unit: {unit}") for unit, row in first_with.items()]
        return table, read_heading(above, remarks, layout)

    def row_units(self, layout: Layout, first_row: int) -> dict[int, str]:
        """By row, the cells of a column that gives the unit of the wanted ones, if there is such a column."""
        sample = [split(line, layout.delimiter) for number, line in self.head if 0 <= number - first_row < 3]
        for column, cell in (one for cells in sample for one in enumerate(cells)):
            name = layout.header[column] if column < len(layout.header) else ""
            is_beside = column - 1 in layout.columns and (not name or re.search(f"(?i){UNIT_WORD}", name))
            is_place = is_beside or re.fullmatch(f"(?i){UNIT_WORD}", name)
            if is_place and SIGNAL_UNIT.fullmatch(cell):
                rows = records(self.source.lines(), layout.delimiter, first_row, lambda *_: None)
                return {number: "".join(row[column : column + 1]).strip(" ()[]") for number, row in rows}
        return {}

    def quietly(self) -> "Sheet":
        return replace(self, notes=[])


@contextmanager
def open_sheet(
    path: Path,
    decimal: str | None = None,
    limit_mb: float = LIMIT_MB,
    dataset: str | None = None,
    wanted: Sequence[str] = (),
) -> Iterator[Sheet]:
    """Errors inside the block, and the notes as warnings after it, get the file's name.

    Of several tables in a file, `dataset` picks one by its name, or else `wanted` by its columns.
    """
    notes: list[str] = []
    with ExitStack() as files:
        sources = open_sources(path, limit_mb, files)
        try:
            source = chosen_source(sources, dataset, wanted, notes)
            source = source._replace(decimal=decimal or source.decimal)
            head = _head(source)
            if header := header_from_comments(head):
                head = [header if number == header[0] else (number, line) for number, line in head]
            yield Sheet(source, head, notes)
        except DamagedFile:
            raise
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    for note in dict.fromkeys(notes):
        warnings.warn(f"{path}: {note}", QsrWarning, stacklevel=4)


def _head(source: Source) -> Lines:
    lines, size = [], 0
    for line in source.lines():
        lines.append(line)
        size += len(line[1])
        if len(lines) == _HEAD_LINES or (size > _HEAD_CHARACTERS and len(lines) >= _LEAST_LINES):
            break
    return lines
