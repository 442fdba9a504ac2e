"""Works out from a table's first lines how it is separated and which columns are wanted."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from qsr_lab.errors import InputError
from qsr_lab.files.tables.numbers import is_number
from qsr_lab.files.tables.rows import DELIMITERS, is_comment, listed, shown, split, uncomment
from qsr_lab.files.tables.units import ANALOGUE_NAME, ANALOGUE_SYMBOL, COUNT, RATE, RATE_WORD

Lines = Sequence[tuple[int, str]]

_UNIT = rf"(?:{RATE}|{RATE_WORD}|{COUNT}|{ANALOGUE_NAME})"
_DECORATION = re.compile(
    rf"^{_UNIT}[ _](?![(\[])|(?:(?:[ _]in[ _]|[ _]|\s*/\s*){_UNIT}"
    rf"|\s*[(\[](?:{_UNIT}|{ANALOGUE_SYMBOL})[)\]])+$|:$",
    re.IGNORECASE,
)
_SAMPLE = 50
PROSE = frozenset(("in", "of", "the", "to", "per", "are", "is", "at", "on", "for", "with", "by", "from"))
"""Words that mark a sentence, which lists no columns."""


@dataclass(frozen=True)
class Layout:
    delimiter: str
    first_row: int
    columns: tuple[int, ...]
    """The wanted cells of a row, from 0."""
    width: int
    """The most cells that a row may have."""
    least_width: int
    """Only notes at a row's end may be missing: a missing number could have shifted the others."""
    header: tuple[str, ...] = ()


def name_key(name: str) -> str:
    """A column's name without case, spacing and a unit of the signal."""
    return re.sub(r"[\s_\u200b\ufeff]|(?<=.)-(?=.)", "", _without_unit(name).casefold())


def _without_unit(name: str) -> str:
    return _DECORATION.sub("", unicodedata.normalize("NFKC", name).strip(" '"))


def find_columns(header: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """For each name, the cells that spell it best. So l-1 is l1, unless the header or the names have both."""
    found: list[list[int]] = [[] for _ in names]
    for spelling in (str, _without_unit, name_key):
        if all(found):
            break
        taken = {index for indices in found for index in indices}
        cells = defaultdict(list)
        for index, cell in enumerate(header):
            if index not in taken:
                cells[spelling(cell)].append(index)
        found = [indices or cells.pop(spelling(name), []) for name, indices in zip(names, found, strict=True)]
    return found


def best_header(head: Lines, score: Callable[[list[str]], int]) -> list[str]:
    """The cells of the line, split any way, that scores highest; none if no line scores."""
    best: list[str] = []
    highest = 0
    for _, line in head:
        ways = [header_cells(line, delimiter) for delimiter in DELIMITERS]
        if best and not is_comment(line) and any(count_numbers(cells) > len(cells) / 2 for cells in ways):
            break
        # Spaces come last, or they would cut "x (um);plus mode" into more cells than it has.
        scored = [(score(cells), cells) for cells in ways]
        value, cells = max(scored[:-1], key=lambda way: way[0])
        value, cells = (value, cells) if value > 1 else scored[-1]
        if value and (value >= highest or not is_comment(line)) and len(cells) > 1:
            best, highest = cells, value
    return best


def count_numbers(cells: Sequence[str]) -> int:
    return sum(map(is_number, cells))


def header_cells(line: str, delimiter: str) -> list[str]:
    line = uncomment(line)
    return split(re.sub(r"\s+(?=[(\[])", "", line) if delimiter == " " else line, delimiter)


def named_layout(head: Lines, names: Sequence[str], notes: list[str]) -> Layout | None:
    """The layout under a header that has all of `names`, or None if there is no such header."""
    found = _find_header(head, names)
    if found is None:
        return None
    index, headers = found
    number, line = head[index]
    body = [text for _, text in head[index + 1 :] if not is_comment(text)][:_SAMPLE]
    # numpy.savetxt writes its header as given, so a commented one need not share the rows' separator.
    options = [
        (delimiter, header)
        for delimiter in DELIMITERS
        for own, header in headers.items()
        if own == delimiter or is_comment(line)
    ]
    fitted = [_fit_header(header, names, body, d) for d, header in options]
    best = max(range(len(options)), key=lambda option: fitted[option][0])
    delimiter, (rows_fitting, header, columns) = options[best][0], fitted[best]
    if is_comment(line) and not rows_fitting:
        return None
    for name, indices in zip(names, find_columns(header, names), strict=True):
        if len(indices) > 1:
            raise InputError(f"row {number} names column {name} twice. Rename or delete one of them.")
    _check_above_header(head[:index], delimiter, len(names), notes)
    if ignored := [header[i] for i in sorted(set(range(len(header))) - set(columns)) if header[i]]:
        notes.append(f"columns not used: {listed(ignored)}.")
    rows = [split(text, delimiter)[: len(header)] for text in body]
    numeric = {i for row in rows for i, cell in enumerate(row) if is_number(cell)}
    return Layout(delimiter, number + 1, columns, len(header), max(*columns, *numeric, 0) + 1, tuple(header))


def _find_header(head: Lines, names: Sequence[str]) -> tuple[int, dict[str, list[str]]] | None:
    """The last line with all the names before the data (a title may have them too), split each way."""
    found = None
    for index, (_, line) in enumerate(head):
        ways = {delimiter: header_cells(line, delimiter) for delimiter in DELIMITERS}
        # Channels may be named by numbers, which a row of data could repeat.
        if found and not is_comment(line) and any(0 < count_numbers(ways[d]) == len(ways[d]) for d in ways):
            break
        wide = {d: cells for d, cells in ways.items() if len(cells) >= len(names)}
        headers = {d: cells for d, cells in wide.items() if all(find_columns(cells, names))}
        if headers:
            if found is None or not is_comment(line) or is_comment(head[found[0]][1]):
                found = index, headers
        elif found and not is_comment(line) and any(count_numbers(ways[d]) for d in found[1]):
            break
    return found


def _fit_header(
    header: list[str], names: Sequence[str], body: list[str], delimiter: str
) -> tuple[int, list[str], tuple[int, ...]]:
    """How many rows fit the header, the header with any unnamed index added, and the wanted columns."""
    rows = [split(text, delimiter) for text in body]
    # R, and pandas when it prints, give the index column no cell in the header.
    if all(len(row) == len(header) + 1 for row in rows) and counts_up(rows, 0):
        header = ["", *header]
    columns = tuple(indices[0] for indices in find_columns(header, names))
    # Runs of white space close up an empty cell, so such a row fits only if it is complete.
    least = len(header) if delimiter == " " else max(columns) + 1
    fitting = sum(
        least <= len(row) <= len(header) and all(is_number(row[i]) for i in columns) for row in rows
    )
    return fitting, header, columns


def _check_above_header(lines: Lines, delimiter: str, count: int, notes: list[str]) -> None:
    for number, line in lines:
        cells = split(line, delimiter)
        if not is_comment(line) and count_numbers(cells) >= count:
            if count_numbers(cells) == len(cells):
                raise InputError(f"row {number} has data above the header. Move the header to the top.")
            notes.append(f"row {number}, {shown(line)}, is above the header and was left out.")


def counts_up(rows: Sequence[Sequence[str]], column: int) -> bool:
    """Whether a column numbers the rows, from 0 or 1."""
    cells = [row[column] if column < len(row) else "" for row in rows]
    return len(rows) > 1 and any(cells == [str(start + i) for i in range(len(rows))] for start in (0, 1))


@dataclass(frozen=True)
class Grid:
    """Where the numbers are in a table whose header is missing or of no help."""

    delimiter: str
    width: int
    above: Lines
    rows: list[tuple[int, list[str]]]
    """A sample from the top."""


def find_grid(head: Lines, count: int) -> Grid:
    """The separator and first row with which the lines best give `count` columns of numbers."""
    lines = [(number, line) for number, line in head if not is_comment(line)]
    ways = {d: [(number, split(line, d)) for number, line in lines[: 4 * _SAMPLE]] for d in DELIMITERS}
    scores = {d: _score([cells for _, cells in rows], count) for d, rows in ways.items()}
    delimiter = max(DELIMITERS, key=scores.__getitem__)
    numeric = [cells for _, cells in ways[delimiter] if count_numbers(cells)]
    if not numeric:
        raise InputError("found no rows of numbers. Is it the right file?")
    if delimiter == "," and scores[","] == scores[" "] and scores[","][0]:
        raise InputError(
            "both commas and spaces could separate the columns. Save it with semicolons or tabs."
        )
    full = [cells for cells in numeric if count_numbers(cells) >= count] or numeric
    width = Counter(map(len, full)).most_common(1)[0][0]
    # A damaged first row must not pass for a title.
    first = next(
        number
        for number, cells in ways[delimiter]
        if count_numbers(cells) and (len(cells) == width or count_numbers(cells) == sum(map(bool, cells)))
    )
    above = [(number, line) for number, line in head if number < first]
    return Grid(delimiter, width, above, [row for row in ways[delimiter] if row[0] >= first])


def _score(rows: list[list[str]], count: int) -> tuple[int, int, int]:
    numbers = [count_numbers(cells) for cells in rows]
    enough = sum(n >= count for n in numbers)
    exact = sum(n == count == len(cells) for n, cells in zip(numbers, rows, strict=True))
    whole = sum(n for n, cells in zip(numbers, rows, strict=True) if n == len(cells))
    return enough, exact, whole if enough else sum(numbers)
