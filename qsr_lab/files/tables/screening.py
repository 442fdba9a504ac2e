"""Finds rows that are not the counts of one exposure each: running totals, repeats and a cut last row."""

import re
from dataclasses import replace

import numpy as np
from scipy.special import bdtr, pdtrc

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.tables.body import Table
from qsr_lab.files.tables.heading import Heading

_COUNTER_BITS = (16, 24, 32)
_CUMULATIVE = re.compile(r"(?i)cumul|kumul|running[ _-]?(?:total|sum)")


def refuse_running_totals(table: Table, heading: Heading) -> None:
    words = [*heading.labels, *(line for _, line in heading.remarks)]
    if _are_running_totals(table.values, is_hinted=any(map(_CUMULATIVE.search, words))):
        raise InputError(
            "every channel rises from row to row, so these look like running totals, as a DAQ card's "
            "counter gives them. Taken for separate counts, they make σ too small. Give --running-totals to "
            "use their differences, or --no-running-totals if the light really rose (running_totals=)."
        )


def _are_running_totals(values: Array, is_hinted: bool) -> bool:
    # The first rows tell, and the whole table would take several times its own memory.
    values = values[:10_000]
    steps = _steps(values)
    # A counter that is reset falls by most of its value.
    restarts = ((steps < 0) & (values[1:] <= values[:-1] / 2)).any(axis=1)
    totals = steps[~restarts].sum(axis=1)
    if (steps[~restarts] < 0).any() or not totals.any():
        return False
    if is_hinted or np.count_nonzero(totals) >= 12 + 2 * restarts.sum():
        return True
    # A few rows may all rise by chance, or as the source drifts, but not by this much.
    first, rise, step = values[0].sum(), totals.sum(), totals.mean()
    is_beyond_noise = rise > 5 * np.sqrt(max(2 * first + rise, 0))
    is_steady = np.ptp(totals) <= 0.3 * step + 5 * np.sqrt(step)
    is_from_zero = step >= 0.5 * first and len(totals) >= (2 if is_steady else 4)
    is_from_offset = step >= 0.05 * first and len(totals) >= 3 and is_steady
    return bool(is_beyond_noise and 3 * restarts.sum() <= len(totals) and (is_from_zero or is_from_offset))


def _steps(totals: Array) -> Array:
    steps = np.diff(totals, axis=0)
    span = next((2.0**bits for bits in _COUNTER_BITS if totals.max() < 2.0**bits), np.inf)
    # A counter that overflows, unlike one that is reset, leaves a step like the others.
    is_overflow = (steps < 0) & (steps + span <= 2 * steps.max(axis=0, initial=0))
    return np.where(is_overflow, steps + span, steps)


def differenced(table: Table, notes: list[str]) -> Table:
    """The counts of each row, from the totals so far."""
    values = table.values
    steps = _steps(values)
    if (steps < 0).any():
        row, column = np.argwhere(steps < 0)[0]
        raise InputError(
            f"row {table.rows[row + 1]}, column {table.names[column]}: the total falls. If the counter was "
            "reset, split the file there. If these are no running totals, leave out --running-totals."
        )
    if len(steps) and not 0 < values[0].sum() <= 2 * np.median(steps.sum(axis=1)) + 5:
        notes.append(f"took row {table.rows[0]} for the counters' starting values.")
        return Table(steps, table.rows[1:], table.names)
    return replace(table, values=np.vstack([values[:1], steps]))


def note_fractions(table: Table, notes: list[str]) -> None:
    if table.values.sum(axis=1).max() <= 1.01 and (table.values % 1).any():
        notes.append(
            "no row holds more than one photon. If the values are scaled and not counts, σ is wrong."
        )


def note_repeats(table: Table, notes: list[str]) -> None:
    """Rows equal to the one before, far more often than Poisson counts of their size are by chance."""
    values = table.values
    is_repeat = (values[1:] == values[:-1]).all(axis=1) & values[1:].any(axis=1)
    if not is_repeat.any():
        return
    # The likeliest value of a Poisson count of mean n has a probability of at most 1/√(2πn).
    chances = np.ones(len(is_repeat))
    for column in values[:-1].T:
        chances /= np.sqrt(np.maximum(2 * np.pi * column, 1))
    count = int(is_repeat.sum())
    if pdtrc(count - 1, chances[values[:-1].any(axis=1)].sum()) < 1e-5:
        notes.append(
            f"{count} row(s) repeat the row before exactly, from row {table.rows[1:][is_repeat][0]}, as "
            "when a counter is read faster than it updates. Repeats hold no new photons, and make a joint σ "
            "too small. Delete them."
        )


def without_cut_row(table: Table, column: int, notes: list[str]) -> Table:
    """For a file with no line end after its last cell, which is in `column`. A cut number loses a digit."""
    last, before = table.values[-1], table.values[-6:-1]
    if len(before) * (len(last) - 1) < 3:
        return table
    is_other = np.arange(len(last)) != column
    usual = before.mean(axis=0)
    share = last[is_other].sum() / max(usual[is_other].sum(), 1e-300)
    # Only in rows that are otherwise alike does a low value stand out.
    rows = np.vstack([before, last / max(share, 1e-9)])
    is_usual = np.abs(rows - usual) <= 0.3 * np.abs(usual) + 5 * np.sqrt(np.abs(usual))
    is_low = 0 < last[column] <= 0.3 * share * before[:, column].min()
    if not (is_low and 0.3 < share < 3 and is_usual[:-1].all() and is_usual[-1, is_other].all()):
        return table
    # Of the column's photons in these rows, the chance that so few fall into the last.
    photons = int(min(before[:, column].sum() + last[column], 2**31 - 1))
    if not bdtr(np.ceil(last[column]), photons, share / (share + len(before))) < 1e-4:
        return table
    notes.append(
        f"row {table.rows[-1]} looks cut and was left out: the file stops with no line end at "
        f"{last[column]:g} in column {table.names[column]}, where about {share * usual[column]:.4g} is "
        "usual. If the row is whole, add a line end."
    )
    return Table(table.values[:-1], table.rows[:-1], table.names)
