"""What a table says about itself: a label for each column, and remarks on the whole."""

import re
from dataclasses import dataclass

from qsr_lab.files.tables.layout import Layout, Lines, header_cells
from qsr_lab.files.tables.numbers import is_number
from qsr_lab.files.tables.rows import DELIMITERS, is_comment, uncomment
from qsr_lab.files.tables.units import ANALOGUE_NAME, ANALOGUE_SYMBOL, NO_UNIT, RATE, RATE_WORD, SIGNAL_UNIT

_LONGEST_REMARK = 2000


@dataclass(frozen=True)
class Heading:
    labels: tuple[str, ...]
    """For every column of the file, its name and any unit in a row of its own."""
    remarks: Lines
    """Titles and comments."""


def read_heading(above: Lines, comments: Lines, layout: Layout) -> Heading:
    """`above` are the lines before the first row of numbers, and `comments` those after it."""
    labels = list(layout.header) + [""] * (layout.width - len(layout.header))
    remarks = []
    for number, line in above:
        if layout.header and number == layout.first_row - 1:
            continue
        cells = _one_for_each_column(line, layout)
        for index, cell in enumerate(cells):
            if not re.fullmatch(rf"(?i)[(\[]?{NO_UNIT}[)\]]?", cell):
                labels[index] = f"{labels[index]} {cell}".strip()
        if not cells:
            remarks.append((number, line))
    return Heading(
        tuple(labels), [(n, uncomment(line)[:_LONGEST_REMARK]) for n, line in (*remarks, *comments)]
    )


def _one_for_each_column(line: str, layout: Layout) -> list[str]:
    for delimiter in DELIMITERS if is_comment(line) else (layout.delimiter,):
        cells = header_cells(line, delimiter)
        is_wide_enough = max(layout.columns) < len(cells) <= layout.width
        is_sentence = delimiter == " " and _is_sentence(cells)
        is_of_units = 2 * sum(bool(SIGNAL_UNIT.fullmatch(cell)) for cell in cells) > len(cells)
        if is_wide_enough and (is_of_units or not (is_sentence or any(map(_is_no_label, cells)))):
            return cells
    return []


def _is_sentence(words: list[str]) -> bool:
    unit = rf"(?i)(?<![a-z])(?:{RATE}|{RATE_WORD}|{ANALOGUE_NAME}|(?<=[(\[]){ANALOGUE_SYMBOL})(?![a-z])"
    units = [bool(re.search(unit, word)) for word in words]
    has_grammar = re.search(r"(?i)\b(in|per|of|are|is|at|the)\b|[:=,]", " ".join(words))
    return bool(has_grammar) or 0 < sum(units) <= len(units) / 2


def _is_no_label(cell: str) -> bool:
    return is_number(cell) or len(cell.split()) > 4 or bool(re.search(r"[:=]\s*\S|\d ?[mµμun]?s\b", cell))
