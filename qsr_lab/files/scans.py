"""Reads a response scan: one source's counts in each channel, at known places."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.errors import InputError
from qsr_lab.files.tables.counts import as_counts, check_channels, refuse_negative, whole_rows
from qsr_lab.files.tables.layout import Layout, best_header, find_columns, named_layout
from qsr_lab.files.tables.numbers import is_number
from qsr_lab.files.tables.quantities import other_unit
from qsr_lab.files.tables.rows import is_comment, listed, shown, split
from qsr_lab.files.tables.sheet import Sheet, open_sheet
from qsr_lab.files.tables.units import LENGTH

_POSITION = r"(?:pos(?:ition)?|stage|source|shift|offset|displacement)"
_PLACE = re.compile(
    rf"(?:{_POSITION}[ _.-]?)?(?P<axis>[xyz])(?:[ _.-]?{_POSITION})?"
    rf"(?:\s*[(\[](?P<bracketed>[^)\]]*)[)\]]|(?:\s*/\s*|[ _]in[ _]|[ _.]+)(?P<suffix>[^\W\d].*))?",
    re.IGNORECASE,
)
_NO_UNIT = re.compile(r"(?i)(?:err|std|sd|unc|value|index|idx|plus|minus|neg|mode|count|cts|cps).*")
_BOOKKEEPING = re.compile(
    r"(?i)(?:frames?|rows?|index|idx|id|#|no|nr|step|point|repeat|rep|repetition|run|trial|shot|sample|moved"
    r"|t|time|timestamp|elapsed|date|datetime|x_value|notes?|comments?|labels?|total|sum|temp|temperature"
    r"|exposure|integration|dwell|unnamed: \d+)"
    r"(?:[ _.]?(?:number|no|nr|index|id|time|stamp))?(?:[ _](?:[mµμun]?s|c|k|utc)|\s*[(\[].*[)\]])?\.?"
)
_REMEDY = "Head it with x, y or z for the source's place, and a name for each channel: x_um,minus,plus."


@dataclass(frozen=True, eq=False)
class Scan:
    axes: tuple[str, ...]
    """Those of "x", "y" and "z" that the file has, in that order."""
    units: tuple[str, ...]
    """Of each axis; "" where none is stated."""
    places: Array
    """(rows, axes)."""
    counts: Array
    """(rows, channels). Read noise may leave some below zero."""
    channels: tuple[str, ...]
    rows: Array
    """The line of the file that each row came from, counted from 1."""
    is_rate: bool
    """Whether `counts` are rates over an unknown time, whose noise is not that of so many photons."""


def read_scan(
    path: str | PathLike[str],
    channels: Sequence[str] | None = None,
    *,
    decimal: str | None = None,
    progress: Progress = no_progress,
) -> Scan:
    """Read a table with any of the columns x, y and z, and a column for each channel.

    Args:
        path: A table of at most 200 MB.
        channels: The channels' names. By default, all columns of numbers but places and bookkeeping.
        decimal: "point" or "comma", for a table in which 1,234 could be either.
        progress: Called with a description and the share done.

    Returns:
        The scan, with its channels in the order asked for.
    """
    with open_sheet(Path(path), decimal) as sheet:
        header = _scan_header(sheet)
        names = _channels_of(sheet, header) if channels is None else [str(name) for name in channels]
        check_channels(names)
        taken = find_columns(header, names)
        if missing := [name for name, found in zip(names, taken, strict=True) if not found]:
            raise InputError(f"the scan has no column {listed(missing)}. Name the channels as in the table.")
        used = {found[0] for found in taken}
        places = _place_columns([cell for index, cell in enumerate(header) if index not in used])
        layout = _layout(sheet, [*places.values(), *names])
        both, heading = sheet.read(layout, progress)
        both, count = whole_rows(sheet, layout, both), len(places)
        table = replace(both, values=both.values[:, count:], names=both.names[count:])
        refuse_negative(table, allow_noise=True)
        channel_layout = replace(layout, columns=layout.columns[count:])
        other_unit(heading, channel_layout.columns)  # Any unit will do for a response, but only one.
        table, is_rate = as_counts(sheet, channel_layout, table, heading, None, needs_time=False)
    units = tuple(_unit(layout.header[i]) or _unit(heading.labels[i]) for i in layout.columns[:count])
    return Scan(tuple(places), units, both.values[:, :count], table.values, tuple(names), table.rows, is_rate)


def shared_channels(
    table_path: str | PathLike[str], scan_path: str | PathLike[str], dataset: str | None = None
) -> tuple[str, ...]:
    """The names of the scan's channels that the table has too. A warning names the others."""
    with open_sheet(Path(scan_path)) as sheet:
        header = _scan_header(sheet)
        names = _channels_of(sheet, header, sure_places_only=True)
    with open_sheet(Path(table_path), dataset=dataset, wanted=names) as sheet:
        own = best_header(sheet.head, lambda cells: sum(map(bool, find_columns(cells, names))))
        shared = [name for name, found in zip(names, find_columns(own, names), strict=True) if found]
        if len(shared) < 2:
            raise InputError(
                f"its header has {len(shared)} of the channels of {scan_path}, which are {listed(names)}. "
                "At least 2 are needed. Give each channel the same name in both files."
            )
        if lacking := [name for name in names if name not in shared and not _place(name)]:
            sheet.notes.append(f"has no column {listed(lacking)}, so that part of {scan_path} is not used.")
    return tuple(shared)


def _scan_header(sheet: Sheet) -> list[str]:
    header = best_header(sheet.head, lambda cells: len(cells) * any(map(_place, cells)))
    if not header:
        raise InputError(f"found no column x, y or z. {_REMEDY}")
    return header


def _layout(sheet: Sheet, names: Sequence[str]) -> Layout:
    layout = named_layout(sheet.head, names, sheet.notes)
    if layout is None:
        raise InputError(f"the rows do not fit the header. {_REMEDY}")
    return layout


def _channels_of(sheet: Sheet, header: list[str], sure_places_only: bool = False) -> list[str]:
    """`sure_places_only` keeps a name like x_dipole, of which only the table can tell what it is."""
    first_place = next(cell for cell in header if _place(cell))
    layout = _layout(sheet.quietly(), [first_place])
    lines = [line for number, line in sheet.head if number >= layout.first_row and not is_comment(line)]
    rows = [split(line, layout.delimiter) for line in lines[:5]]
    return [
        cell
        for index, cell in enumerate(layout.header)
        if cell
        and not (_is_sure_place(cell) if sure_places_only else _place(cell))
        and not _BOOKKEEPING.fullmatch(cell)
        and (not rows or any(index < len(row) and is_number(row[index]) for row in rows))
    ]


def _place(cell: str) -> re.Match[str] | None:
    match = _PLACE.fullmatch(cell.strip(" '"))
    return None if match and _NO_UNIT.fullmatch(match["suffix"] or match["bracketed"] or "") else match


def _is_sure_place(cell: str) -> bool:
    match = _place(cell)
    return bool(match and (not match["suffix"] or re.fullmatch(LENGTH, match["suffix"], re.IGNORECASE)))


def _place_columns(cells: list[str]) -> dict[str, str]:
    """The name of each axis's column."""
    places = {}
    for axis in "xyz":
        named = [cell for cell in cells if (match := _place(cell)) and match["axis"].lower() == axis]
        named = [cell for cell in named if _is_sure_place(cell)] or named
        if len(named) > 1:
            raise InputError(f"both {shown(named[0])} and {shown(named[1])} could be {axis}. Rename one.")
        if named:
            places[axis] = named[0]
    if not places:
        raise InputError(f"found no column x, y or z besides the channels. {_REMEDY}")
    return places


def _unit(label: str) -> str:
    match = _place(label)
    unit = (match["bracketed"] or match["suffix"] or "") if match else ""
    unit = unicodedata.normalize("NFKC", unit).strip().replace("μ", "u")
    if re.fullmatch(LENGTH, unit, re.IGNORECASE):
        unit = unit.lower()
    return re.sub(r"^micro(ns?|met(er|re)s?)$", "um", unit)
