"""Turns a table's cells into numbers, deciding between decimal point and comma for the whole file."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.tables.rows import shown

MARKS = {"point": ".", "comma": ","}


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '])\d{{3}}(?:\1\d{{3}})*"
    if thousands == ",":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # Indian grouping: 9,87,218.
    whole = rf"(?:{grouped}|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TYPOGRAPHY = str.maketrans({"’": "'", "−": "-", "\u200b": None, "\ufeff": None})
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_NOT_PLAIN = {mark: re.compile(rf"[^0-9eE+\- \t{mark}]") for mark in _SPELLINGS}


def parse_number(cell: str, mark: str) -> float:
    """The cell's value with this decimal mark; NaN if it is not a finite number."""
    if not cell.isascii():
        # Only spaces and full-width forms are folded: NFKC would also turn 10³ into 103.
        cell = "".join(
            unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "～" else c for c in cell
        ).translate(_TYPOGRAPHY)
    cell = cell.strip()
    if not _SPELLINGS[mark].fullmatch(cell):
        return math.nan
    value = float(cell.translate(_TO_PLAIN[mark]))
    return value if math.isfinite(value) else math.nan


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either mark. A comma at its edge is taken for a separator."""
    return cell == cell.strip(",") and any(not math.isnan(parse_number(cell, mark)) for mark in _SPELLINGS)


def _parse_block(cells: list[str], mark: str) -> Array:
    """The cells' values. From the first NaN on, they mean nothing."""
    if not _NOT_PLAIN[mark].search("".join(cells)):
        plain = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
        try:
            values = np.fromiter(map(float, plain), float, len(cells))
            return np.where(np.isfinite(values), values, np.nan)
        except ValueError:
            pass  # Digit groups or a bad cell, which the strict parser below tells apart.
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        values[index] = value = parse_number(cell, mark)
        if math.isnan(value):
            break
    return values


class NumberReader:
    """Reads blocks of rows with both decimal marks, until a cell rules one out."""

    def __init__(self, names: Sequence[str], decimal: str | None) -> None:
        if decimal is not None and decimal not in MARKS:
            raise InputError(f"decimal must be 'point' or 'comma', not {decimal!r}.")
        self._names = names
        self._blocks: dict[str, list[Array]] = {m: [] for name, m in MARKS.items() if decimal in (None, name)}
        self._has_bare_number = False
        self._ambiguous: tuple[str, str] | None = None

    def add(self, cells: list[str], lines: Sequence[int]) -> None:
        """Take the wanted cells of some rows, row after row."""
        joined = "".join(cells)
        same_either_way = joined.isascii() and "." not in joined and "," not in joined
        self._has_bare_number = self._has_bare_number or any(map(str.isdigit, cells))
        values, first_bad = None, 0
        for mark in list(self._blocks):
            if values is None or not same_either_way:
                values = _parse_block(cells, mark)
            if np.isnan(values).any():
                first_bad = max(first_bad, int(np.isnan(values).argmax()))
                del self._blocks[mark]
            else:
                self._blocks[mark].append(values)
        if not self._blocks:
            raise InputError(f"{self._place(first_bad, lines)}: {_complaint(cells[first_bad].strip())}")
        if len(self._blocks) == 2 and self._ambiguous is None:
            differing = np.flatnonzero(self._blocks["."][-1] != self._blocks[","][-1])
            if differing.size:
                self._ambiguous = self._place(differing[0], lines), cells[differing[0]].strip()

    def finish(self, delimiter: str, notes: list[str]) -> Array:
        """All rows read, as (rows, columns)."""
        if len(self._blocks) == 2 and self._ambiguous:
            place, cell = self._ambiguous
            point, comma = (f"{parse_number(cell, mark):.12g}" for mark in ".,")
            # Between commas the mark is nearly always a point. A comma in quotes then groups digits,
            # unless every cell has one, as with three fixed decimals.
            if delimiter != "," or not ("." in cell or self._has_bare_number):
                raise InputError(
                    f"{place}: {shown(cell)} is {point} with a decimal point and {comma} with a decimal "
                    "comma, and no other cell settles it. Save the table with four decimals and no "
                    "thousands separators, or give `qsr estimate` --decimal point or --decimal comma."
                )
            notes.append(f"{place}: read {shown(cell)} as {point}. If it means {comma}, use --decimal comma.")
        blocks = next(iter(self._blocks.values()))
        return np.concatenate(blocks).reshape(-1, len(self._names))

    def _place(self, index: int, lines: Sequence[int]) -> str:
        row, column = divmod(int(index), len(self._names))
        return f"row {lines[row]}, column {self._names[column]}"


def _complaint(cell: str) -> str:
    if not cell:
        return "the cell is empty. Fill it in or delete the row."
    if re.fullmatch(r"(?i)[-+]?(?:inf\w*|ov[elr]\w*[ -]?\w*|o\.?l\.?|sat\w*|high|∞)", cell):
        return f"{shown(cell)} is a reading that was over range. Lower the light, and measure again."
    if is_number(cell):
        return f"{shown(cell)} does not fit the table's decimal mark. Use points or commas throughout."
    return f"{shown(cell)} is not a finite number. Correct it, or start the row with # if it is not data."
