"""Takes a text table from its file to numbers, whichever way its columns are chosen."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from qsr_lab.arrays import Progress, no_progress
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.tables import labview
from qsr_lab.files.tables.body import Table, read_body
from qsr_lab.files.tables.heading import Heading, read_heading
from qsr_lab.files.tables.layout import Layout, Lines
from qsr_lab.files.tables.rows import filled_lines, is_comment
from qsr_lab.files.text import read_text

LIMIT_MB = 200
_HEAD_LINES, _HEAD_CHARACTERS, _LEAST_LINES = 1000, 300_000, 20

_ODD_SPACE = "[\u00a0\u2000-\u200a\u202f\u205f\u3000]"
_NO_DIGIT_GROUP = re.compile(
    rf"(?m)^{_ODD_SPACE}*[-+.\d][^\n]*?(?:(?<=\d){_ODD_SPACE}(?!\d{{3}}(?!\d))[-+.\d]"
    rf"|(?<=\d{{4}}){_ODD_SPACE}\d|(?<=\d)(?: +{_ODD_SPACE}|{_ODD_SPACE}[^\S\t\n])[^\S\t\n]*[-+.\d])"
)


@dataclass(frozen=True)
class Sheet:
    """A table's text, and what to tell the user about it."""

    text: str
    decimal: str | None
    head: Lines
    """The first filled lines."""
    notes: list[str]

    def read(self, layout: Layout, progress: Progress = no_progress) -> tuple[Table, Heading]:
        comments: list[tuple[int, str]] = []
        table = read_body(self.text, layout, self.decimal, self.notes, comments, progress)
        first = table.rows[0]
        above = [line for line in self.head if line[0] < first]
        return table, read_heading(above, [line for line in comments if line[0] > first], layout)

    def quietly(self) -> "Sheet":
        return replace(self, notes=[])


@contextmanager
def open_sheet(path: Path, decimal: str | None = None, limit_mb: float = LIMIT_MB) -> Iterator[Sheet]:
    """Errors inside the block, and the notes as warnings after it, get the file's name."""
    text = read_text(path, limit_mb)
    if labview.is_labview(text):
        text, stated = labview.plain_table(text)
        decimal = decimal or stated
    if _is_separated_by_odd_spaces(text[:20_000]):
        text = re.sub(_ODD_SPACE, " ", text)
    try:
        sheet = Sheet(text, decimal, _head(text), [])
        yield sheet
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for note in dict.fromkeys(sheet.notes):
        warnings.warn(f"{path}: {note}", QsrWarning, stacklevel=4)


def _head(text: str) -> Lines:
    lines, size = [], 0
    for line in filled_lines(text):
        lines.append(line)
        size += len(line[1])
        if len(lines) == _HEAD_LINES or (size > _HEAD_CHARACTERS and len(lines) >= _LEAST_LINES):
            break
    return lines


def _is_separated_by_odd_spaces(sample: str) -> bool:
    """Non-breaking spaces, as pasted from a web page, may also group digits: 987 218."""
    lines = [line.strip() for line in sample.split("\n") if re.search(_ODD_SPACE, line)]
    rows = "\n".join(line for line in lines if not is_comment(line))
    if not rows or _NO_DIGIT_GROUP.search(rows):
        return bool(rows)
    # Commas are decimal if a line, such as the header, does without them.
    return not re.search(r"[ \t;|]", rows) and any("," not in row for row in rows.split("\n"))
