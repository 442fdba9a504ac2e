"""Photon counts from the columns of a table."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.errors import InputError
from qsr_lab.files.tables.body import Table
from qsr_lab.files.tables.heading import Heading, read_heading
from qsr_lab.files.tables.layout import Layout, count_numbers, find_columns, find_grid, named_layout
from qsr_lab.files.tables.positions import CHANNELS, chosen_layout, positional_layout, unnamed_counts_layout
from qsr_lab.files.tables.quantities import other_unit, refuse_other_units
from qsr_lab.files.tables.rates import FLAG, find_rates, says_counts, stated_time_s, time_column
from qsr_lab.files.tables.rows import listed
from qsr_lab.files.tables.screening import (
    differenced,
    note_fractions,
    note_repeats,
    refuse_running_totals,
    without_cut_row,
)
from qsr_lab.files.tables.sheet import LIMIT_MB, Sheet, open_sheet


class _Meaning(NamedTuple):
    """What the user says of the values."""

    integration_time_s: float | None
    photons_per_unit: float | None
    running_totals: bool | None


def read_counts(
    path: str | PathLike[str],
    *,
    columns: Sequence[str | int] | None = None,
    decimal: str | None = None,
    progress: Progress = no_progress,
    integration_time_s: float | None = None,
    photons_per_unit: float | None = None,
    running_totals: bool | None = None,
    dataset: str | None = None,
) -> Table:
    """Read the counts in Z1 to Z4 from a table.

    Args:
        path: A table of at most 200 MB: text with any separator, Excel, NPY, NPZ, MATLAB, HDF5 or TDMS.
        columns: The four columns' names, or their positions from 1, if no header calls them Z1 to Z4.
        decimal: "point" or "comma", for a table in which 1,234 could be either.
        progress: Called with a description and the share done.
        integration_time_s: How long each row took, in seconds, if the table holds rates. Without it, a
            time that the file states is used.
        photons_per_unit: How many photons a value of 1 stands for, if the table holds ADU, volts or powers.
        running_totals: True if each row is the total so far, to use their differences. False if it is not,
            although every channel rises.
        dataset: Which sheet, variable or group, of a file with several tables.

    Returns:
        A table whose `values` are (rows, 4) photon counts, one row for each data row of the file, and
        whose `rows` are their line numbers.

    Raises:
        InputError: A cell is no count, the table is ambiguous, or it does not give numbers of photons.
    """
    wanted = [str(column) for column in (CHANNELS if columns is None else columns)]
    if len(wanted) != 4 or len({name.casefold() for name in wanted}) != 4:
        raise InputError("Give four different columns: those of Z1, Z2, Z3 and Z4, in that order.")
    meaning = _Meaning(integration_time_s, photons_per_unit, running_totals)
    with open_sheet(Path(path), decimal, dataset=dataset, wanted=wanted) as sheet:
        if columns is None:
            layout = named_layout(sheet.head, wanted, sheet.notes) or _unnamed_layout(sheet, meaning)
        else:
            layout = _picked_layout(sheet, wanted, numbers_may_be_names=False)
        return _counts(sheet, layout, meaning, False, progress)


def read_channels(
    path: str | PathLike[str],
    channels: Sequence[str | int],
    *,
    decimal: str | None = None,
    integration_time_s: float | None = None,
    allow_negative: bool = False,
    progress: Progress = no_progress,
    photons_per_unit: float | None = None,
    running_totals: bool | None = None,
    dataset: str | None = None,
) -> Table:
    """Read the counts in any channels from a table.

    Args:
        path: A table of at most 200 MB.
        channels: Two or more columns' names, or their positions from 1.
        decimal: "point" or "comma", for a table in which 1,234 could be either.
        integration_time_s: How long each row took, in seconds, if the table holds rates.
        allow_negative: Accept values below zero, as read noise gives, unless their column's mean is too.
        progress: Called with a description and the share done.
        photons_per_unit: As in `read_counts`.
        running_totals: As in `read_counts`.
        dataset: As in `read_counts`.

    Returns:
        A table whose `values` are (rows, channels) photon counts, in the order of `channels`.
    """
    wanted = [str(channel) for channel in channels]
    check_channels(wanted)
    meaning = _Meaning(integration_time_s, photons_per_unit, running_totals)
    with open_sheet(Path(path), decimal, dataset=dataset, wanted=wanted) as sheet:
        layout = _picked_layout(sheet, wanted, numbers_may_be_names=isinstance(channels[0], str))
        return _counts(sheet, layout, meaning, allow_negative, progress)


def read_numbers(
    path: str | PathLike[str], count: int = 2, *, decimal: str | None = None, limit_mb: float = LIMIT_MB
) -> Array:
    """A table of `count` numeric columns, in the file's order and under any header, as (rows, count)."""
    with open_sheet(Path(path), decimal, limit_mb) as sheet:
        grid = find_grid(sheet.head, count)
        layout = positional_layout(grid, count, f"Save just the {count} columns.", sheet.notes)
        return sheet.read(layout)[0].values


def check_channels(names: Sequence[str]) -> None:
    if len(names) < 2 or len(set(names)) != len(names):
        raise InputError(f"At least 2 channels are needed, each named once, not: {listed(names) or 'none'}.")


def refuse_negative(table: Table, allow_noise: bool) -> None:
    values = table.values
    is_wrong = values < 0
    if allow_noise:
        # A dark channel scatters about zero, and its offset is never known exactly. So only a mean that
        # is far below zero for the scatter, and matters beside the brightest channel, is a mistake.
        mean = values.mean(axis=0)
        is_wrong &= mean < -np.maximum(3 * values.std(axis=0), max(10, 0.1 * mean.max()))
        is_wrong |= (values < 0).all() and values.size > 20
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0]
        fault = "negative, by more than noise explains" if allow_noise else "negative"
        remedy = "Check the offset that was subtracted."
        raise InputError(
            f"row {table.rows[row]}, column {table.names[column]}: {values[row, column]:g} is {fault}. "
            + (remedy if allow_noise else "Give counts as they were detected, with nothing subtracted.")
        )


def as_counts(
    sheet: Sheet, layout: Layout, table: Table, heading: Heading, given_s: float | None, needs_time: bool
) -> tuple[Table, bool]:
    """The table with rates turned to counts, and whether rates remain for want of a time."""
    rates = find_rates(heading, layout.columns)
    if rates is None:
        if given_s is None:
            return table, False
        if says_counts(heading, layout.columns):
            raise InputError("its heading says counts, not rates. Leave out --integration-time.")
        return replace(table, values=table.values * given_s), False
    per_second = table.values * rates.per_second
    if given_s is not None:
        return replace(table, values=per_second * given_s), False
    if column := time_column(heading):
        times = sheet.quietly().read(replace(layout, columns=column[:1]))[0]
        times_s = times.values[np.isin(times.rows, table.rows)] * column[1]
        if len(times_s) != len(per_second) or (times_s <= 0).any():
            raise InputError(f"column {times.names[0]} must give every row an integration time above 0.")
        sheet.notes[:] = [note for note in sheet.notes if note != f"columns not used: {listed(times.names)}."]
        sheet.notes.append(f"holds rates, which were multiplied by the times in column {times.names[0]}.")
        return replace(table, values=per_second * times_s), False
    if time_s := stated_time_s(heading.remarks):
        sheet.notes.append(f"holds rates, which were multiplied by its integration time of {time_s:g} s.")
        return replace(table, values=per_second * time_s), False
    if needs_time:
        raise InputError(
            f"{rates.evidence} says that these are rates, and the integration time is missing. σ depends on "
            f"the photons counted, so give the time that each row took with {FLAG} (integration_time_s)."
        )
    return replace(table, values=per_second), True


def whole_rows(sheet: Sheet, layout: Layout, table: Table) -> Table:
    """Without a last row that ends inside one of the wanted numbers."""
    last = layout.least_width - 1
    if sheet.source.is_unfinished and table.rows[-1] == sheet.source.line_count and last in layout.columns:
        return without_cut_row(table, layout.columns.index(last), sheet.notes)
    return table


def _counts(
    sheet: Sheet, layout: Layout, meaning: _Meaning, allow_negative: bool, progress: Progress
) -> Table:
    time_s, photons_per_unit, running_totals = meaning
    if time_s is not None and not 0 < time_s < math.inf:
        raise InputError(f"the integration time must be a number of seconds above 0, not {time_s}.")
    if photons_per_unit is not None and not 0 < photons_per_unit < math.inf:
        raise InputError(f"the photons in one unit must be a number above 0, not {photons_per_unit}.")
    table, heading = sheet.read(layout, progress)
    (refuse_other_units if photons_per_unit is None else other_unit)(heading, layout.columns)
    table = whole_rows(sheet, layout, table)
    if running_totals:
        table = differenced(table, sheet.notes)
    elif running_totals is None:
        refuse_running_totals(table, heading)
    if photons_per_unit is not None:
        table = replace(table, values=table.values * photons_per_unit)
    table = as_counts(sheet, layout, table, heading, time_s, needs_time=True)[0]
    refuse_negative(table, allow_negative)
    note_fractions(table, sheet.notes)
    note_repeats(table, sheet.notes)
    return table


def _unnamed_layout(sheet: Sheet, meaning: _Meaning) -> Layout:
    grid = find_grid(sheet.head, 4)
    try:
        return unnamed_counts_layout(grid, sheet.notes)
    except InputError:
        # Advice on the columns would be of no use for an oscilloscope's volts.
        if grid.width in (4, 5) and meaning.photons_per_unit is None:
            layout = chosen_layout(grid, list(range(grid.width - 4, grid.width)), [])
            refuse_other_units(read_heading(grid.above, [], layout), layout.columns)
        raise


def _picked_layout(sheet: Sheet, wanted: list[str], numbers_may_be_names: bool) -> Layout:
    if all(re.fullmatch(r"[0-9]{1,6}", name) for name in wanted):
        grid = find_grid(sheet.head, len(wanted))
        first = grid.rows[0][1]
        if not (numbers_may_be_names and _is_header(first) and all(find_columns(first, wanted))):
            return chosen_layout(grid, [int(name) - 1 for name in wanted], sheet.notes)
    layout = named_layout(sheet.head, wanted, sheet.notes)
    if layout is None:
        raise InputError(f"no header has all of {listed(wanted)}. Check --columns.")
    return layout


def _is_header(cells: list[str]) -> bool:
    """Whether a row with numbers names the columns, as "frame,1,2,3" and "0,1,2" do."""
    if count_numbers(cells) < len(cells):
        return True
    return all(map(str.isdecimal, cells)) and bool((np.diff([int(cell) for cell in cells]) == 1).all())
