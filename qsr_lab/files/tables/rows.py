"""Splits a table's text into rows and cells. Rows are numbered as an editor numbers lines."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from qsr_lab.errors import InputError

DELIMITERS = (";", "\t", "|", ",", " ")
"""In order of preference; " " stands for any run of spaces and tabs."""

# A spreadsheet's error value (#N/A, #DIV/0!, #####) in the first column is a bad cell, not a comment.
_COMMENT = re.compile(r'\s*(?!#(?:N/?[AVD]\b|[A-Z/0]+[!?]|#{2,}[,;\t]\d))(?:#+|%+|//|"#(?=[^"]*"[,;\s]*$))')
_EMPTY = re.compile(r'[\s,;|"\x1a]*$|[\s|:+]*+[-=]{3}[-=\s|:+]*+$|```\w*$')
_LONGEST_LINE = 1_000_000
_BLOCK = 1 << 20


class Source(NamedTuple):
    """A table as lines of text, whatever its file's format."""

    lines: Callable[[], Iterator[tuple[int, str]]]
    """From the top each time: the number and the text of each line that is not empty."""
    line_count: int
    decimal: str | None = None
    """Either "point" or "comma", if that is known."""
    is_unfinished: bool = False
    """Whether the file stops at a number, with no line end."""


def shown(text: str) -> str:
    """Text from a file, made short and harmless for a message."""
    return repr(text if len(text) <= 40 else text[:39] + "…")


def quoted_row(number: int, line: str) -> str:
    """For a message. The heading of an array, numbered up to 0, has no row in its file."""
    return f"row {number}, {shown(line)}," if number > 0 else shown(line.replace(";", ", "))


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(shown, names[:8])) + " and more" * (len(names) > 8)


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_filled(line: str) -> bool:
    return line[:1].isdigit() or not _EMPTY.match(line)


def uncomment(line: str) -> str:
    marker = _COMMENT.match(line)
    return line[marker.end() :].lstrip(" ") if marker else line


def filled_lines(text: str) -> Iterator[tuple[int, str]]:
    """(number, line) without empty rows and rules, a block at a time to spare memory."""
    start = number = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK)
        end = len(text) if end < 0 else end
        for line in text[start:end].split("\n"):
            number += 1
            if len(line) > _LONGEST_LINE:
                raise InputError(f"row {number} is too long for a table. Save one measurement to a row.")
            if is_filled(line):
                yield number, line
        start = end + 1


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line, without empty ones at its end."""
    try:
        cells = next(csv.reader([_prepared(line, delimiter)], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # A very wide row is one overlong cell under the wrong separator.
        cells = [line]
    return trimmed(cells)


def trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def records(
    lines: Iterator[tuple[int, str]], delimiter: str, first_row: int, on_comment: Callable[[int, str], None]
) -> Iterator[tuple[int, list[str]]]:
    """(row number, cells) from `first_row` on. A quoted cell may span lines."""
    pending: list[int] = []

    def data_lines() -> Iterator[str]:
        for number, line in lines:
            if number < first_row:
                continue
            if not pending and not line[0].isdigit() and is_comment(line):
                on_comment(number, line)
            else:
                pending.append(number)
                yield _prepared(line, delimiter) + "\n"

    try:
        # Strict, because an unclosed quote would otherwise swallow the rest of the file.
        for cells in csv.reader(data_lines(), delimiter=delimiter, skipinitialspace=True, strict=True):
            if len(pending) > 1 and _swallows_rows(cells, delimiter):
                raise csv.Error
            yield pending[0], cells
            pending.clear()
    except csv.Error as error:
        raise InputError(f'row {pending[0]} has a stray quotation mark ("). Remove or close it.') from error


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    inner_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(
        sum(part[:1].isdigit() for part in split(line, delimiter)) >= max(2, len(cells) // 2)
        for line in inner_lines
    )


def _prepared(line: str, delimiter: str) -> str:
    return line.replace("\t", " ").strip(" ") if delimiter == " " else line.rstrip(" ")
