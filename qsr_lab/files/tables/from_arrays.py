"""Lays out a file's arrays as text tables, so that they are checked and read as any other.

A matrix is a table, and so are vectors of one length in one group. Single values and words become remarks.
The heading's lines are numbered up to 0, so that row 1 is the arrays' first.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from qsr_lab.errors import InputError
from qsr_lab.files.tables.rows import Source
from qsr_lab.files.tables.units import SIGNAL_UNIT
from qsr_lab.files.tables.variables import MOST_CELLS, Variable

_CELLS_PER_BLOCK = 2**16
_UNIT_KEY = re.compile(r"(?i)(?:y[ _]?)?units?(?:_string)?|NI_UnitDescription")
_NAMES_KEY = re.compile(r"(?i)name|col|chan|label|head|mode|field|order")


def array_sources(variables: dict[str, Variable]) -> dict[str, Source]:
    """Every table that the variables could be, by the name that --dataset takes."""
    words = {
        name: [_plain(word) for word in one.rows(0, one.shape[0]).tolist()]
        for name, one in variables.items()
        if len(one.shape) == 1 and one.shape[0] <= (10_000 if one.dtype.kind in "US" else 1)
        if one.dtype.kind in "USuif"
    }
    sources, vectors = {}, defaultdict(list)
    for name, one in variables.items():
        if one.dtype.names and len(one.shape) == 1 and not one.dtype.hasobject:
            fields = [field for field in one.dtype.names if one.dtype[field].kind in "uif"]
            sources[name] = _source([_field(one, field) for field in fields], fields, _remarks([name], words))
        elif one.dtype.kind in "uif" and len(one.shape) == 2:
            sources[name] = _source([one], _column_names(name, one.shape[1], words), _remarks([name], words))
        elif one.dtype.kind in "uif" and len(one.shape) == 1:
            vectors[name.rpartition("/")[0], one.shape[0]].append(name)
    for (group, _), names in vectors.items():
        if len(names) > 1:
            is_alone = sum(other == group and len(more) > 1 for (other, _), more in vectors.items()) == 1
            header = [_with_unit(_last(name), _stated(name, _UNIT_KEY, 1, words)) for name in names]
            source = _source([variables[name] for name in names], header, _remarks(names, words))
            sources[group if group and is_alone else names[0]] = source
    # A lone vector is one frame's counts, if the file has nothing more like a table.
    for (_, length), (name, *_) in () if sources else vectors.items():
        row = _as_row(variables[name])
        sources[name] = _source([row], _column_names(name, length, words), _remarks([name], words))
    return sources


def _source(columns: Sequence[Variable], header: list[str], remarks: list[str]) -> Source:
    heading = [f"# {remark}" for remark in remarks] + [";".join(map(_plain, header))] * bool(header)
    count = columns[0].shape[0] if columns else 0
    width = sum((*column.shape, 1)[1] for column in columns)

    def lines() -> Iterator[tuple[int, str]]:
        if count * width > MOST_CELLS or width > 50_000:
            raise InputError(
                f"a table of {count} × {width} numbers is above the limits of {MOST_CELLS:,} numbers and "
                "50,000 columns. Save one frame to a row, and split a long run."
            )
        yield from enumerate(heading, 1 - len(heading))
        step = max(1, _CELLS_PER_BLOCK // max(width, 1))
        for first in range(0, count, step):
            end = min(first + step, count)
            blocks = [column.rows(first, end).reshape(end - first, -1).T.tolist() for column in columns]
            rows = zip(*(map(str, values) for block in blocks for values in block), strict=True)
            yield from enumerate(map(";".join, rows), first + 1)

    return Source(lines, count, decimal="point")


def _field(variable: Variable, field: str) -> Variable:
    return Variable(variable.shape, variable.dtype[field], lambda *part: variable.rows(*part)[field])


def _as_row(vector: Variable) -> Variable:
    return Variable((1, *vector.shape), vector.dtype, lambda *_: vector.rows(0, vector.shape[0]))


def _column_names(name: str, width: int, words: dict[str, list[str]]) -> list[str]:
    """A list of as many words beside the matrix names its columns, or gives their units."""
    units = _stated(name, _UNIT_KEY, width, words)
    names = _stated(name, _NAMES_KEY, width, words)
    if not names or not units:
        return names or units
    return [_with_unit(one, [unit]) for one, unit in zip(names, units, strict=True)]


def _stated(name: str, key: re.Pattern[str], count: int, words: dict[str, list[str]]) -> list[str]:
    """The nearest list of `count` words under such a key: the variable's own, or one of its group."""
    for owner in (name, name.rpartition("/")[0], ""):
        for other, values in words.items():
            is_keyed = (key.fullmatch if key is _UNIT_KEY else key.search)(_last(other))
            if other.rpartition("/")[0] == owner and is_keyed and len(values) == count:
                return values
    return []


def _remarks(names: list[str], words: dict[str, list[str]]) -> list[str]:
    remarks = (
        f"{_last(other)} = {values[0][:500]}"
        for other, values in words.items()
        if len(values) == 1 and other not in names
        if any(f"/{name}/".startswith(f"/{other}"[: -len(_last(other)) or None]) for name in names)
    )
    return list(dict.fromkeys(remarks))[:100]


def _with_unit(name: str, units: list[str]) -> str:
    is_known = units and SIGNAL_UNIT.fullmatch(units[0])
    return f"{name} ({units[0]})" if is_known else name


def _last(name: str) -> str:
    return name.rpartition("/")[2]


def _plain(value: object) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return " ".join(text.replace(";", ",").replace('"', "'").split())
