"""A user's phase sweep: which columns hold what, and in which unit."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.slm_files.sweep_limits import refuse_clipping, without_overflows
from qsr_lab.files.tables.body import Table
from qsr_lab.files.tables.heading import Heading
from qsr_lab.files.tables.layout import Layout, count_numbers, counts_up, find_grid, header_cells
from qsr_lab.files.tables.numbers import is_number
from qsr_lab.files.tables.positions import chosen_layout
from qsr_lab.files.tables.rows import listed, shown
from qsr_lab.files.tables.sheet import Sheet, open_sheet
from qsr_lab.optics.encoding import PhaseCurve

_LUT_EXPLANATION = (
    "is a Meadowlark look-up table. It maps grey levels to drive codes inside the SLM's controller and says "
    "nothing of phase. Load it with the vendor's software, remove phase_sweep from the bench file, and let "
    "`qsr calibrate` measure the curve (or state level_2pi)."
)
_WORD = "(?i)(?<![a-z])(?:{})(?![a-z])".format
_LEVEL = _WORD(r"gr[ae]y\w*|levels?|gl|gv|grauwert")
_FIXED = _WORD(r"fixed|ref|reference|constant")
_POWER = _WORD(r"power|intensity|signal|efficiency|counts|[mµμun]?w|db[mwc]?|m?v|voltage|order")
_ASIDE = _WORD(r"std\w*|sd|sem|sigma|err\w*|unc\w*|ref|reference|monitor|dark|time\w*|index|x_value|temp\w*")
_PHASE = _WORD(r"phase\w*|retard\w+|d?phi|δ?[φϕ]")
_DECIBEL = _WORD(r"db[mwc]?|decibels?")
_SIGNAL_UNIT = r"(?P<prefix>[kmµμunpf]?)(?P<base>[wva])|dbm"
_PREFIXES = {"k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_RADIANS_IN = {
    r"(?:/|\(|\[|\bin|\bof|_|×)[ (]*2 ?(?:π|pi)|waves?|wavelengths|λ|lambda|cycles?|turns?": 2 * np.pi,
    r"π|pi": np.pi,
    r"rad|radians?": 1.0,
    r"deg|degrees?|°": np.pi / 180,
}


def read_phase_sweep(path: Path, bits: int) -> PhaseCurve:
    """The curve from grey levels of one half of a grating, and the power diffracted or the phase."""
    from qsr_lab.optics.phase_sweep import fit_phase_sweep, fit_power_sweep

    if path.suffix.lower() == ".lut":
        raise InputError(f"{path} {_LUT_EXPLANATION}")
    with open_sheet(path, limit_mb=20) as sheet:
        layout, table, heading = _read_columns(sheet)
        columns, labels = table.values.T, [heading.labels[i] for i in layout.columns]
        remarks = "\n".join(line for _, line in heading.remarks)
        level = _level_column(columns, labels, 2**bits - 1)
        reading = _reading_column(columns, labels, level, sheet.notes)
        label = labels[reading]
        own = replace(layout, columns=layout.columns[reading : reading + 1])
        values, unit = _in_one_unit(columns[reading], _row_units(sheet, own, table.rows, heading))
        label = f"{label} {unit}".strip()
        swept, values = _median_at_each_level(*without_overflows(columns[level], values, sheet.notes))
        if radians := _radians_in(label, remarks):
            fit = fit_phase_sweep(swept, values * radians, 2**bits)
        else:
            power = _as_power(values, label, remarks)
            refuse_clipping(swept, power)
            fit = fit_power_sweep(swept, power, 2**bits, _fixed_level(columns, labels, remarks, 2**bits))
    level_2pi = fit.curve.level_at(2 * np.pi)
    misfit = f"{fit.misfit:.3f} rad" if radians else f"{fit.misfit:.1%} of the swing"
    warnings.warn(
        f"{path} gives a phase range of {fit.curve.span / np.pi:.2f}π (± {max(fit.sigma / np.pi, 0.01):.2f}π)"
        + f", with 2π at level {level_2pi:.0f}" * bool(level_2pi > 0)
        + f", if the grating's fixed level was {fit.fixed_level}" * (fit.fixed_level is not None)
        + f". The misfit is {misfit}"
        + f", without {fit.strays} stray reading(s)" * bool(fit.strays)
        + ". Check that against your panel.",
        QsrWarning,
        stacklevel=2,
    )
    return fit.curve


def _read_columns(sheet: Sheet) -> tuple[Layout, Table, Heading]:
    """All the columns of numbers."""
    grid = find_grid(sheet.head, 2)
    rows = [cells for _, cells in grid.rows]
    numeric = [
        i for i in range(grid.width) if 2 * sum(is_number(r[i]) for r in rows if i < len(r)) > len(rows)
    ]
    if len(numeric) < 2:
        raise InputError(
            "a sweep needs two columns of numbers: the grey level, and the power. "
            "A unit belongs in a column of its own."
        )
    layout = chosen_layout(grid, numeric, [])
    table, heading = sheet.read(layout)
    if not any(heading.labels) and grid.above:
        cells = header_cells(grid.above[-1][1], grid.delimiter)
        if len(cells) == grid.width and not count_numbers(cells):
            heading = replace(heading, labels=tuple(cells))
    return layout, table, heading


def _row_units(sheet: Sheet, layout: Layout, rows: Array, heading: Heading) -> list[str]:
    """Each reading's unit, from a column of units or from comments like "# range: mW" among the rows."""
    if stated := sheet.row_units(replace(layout, header=heading.labels), rows[0]):
        return [stated.get(row, "") for row in rows]
    changes = [
        (number, match[1])
        for number, line in heading.remarks
        if (match := re.search(rf"(?i)(?:\b(?:units?|range|in|to|now)\W+|^)({_SIGNAL_UNIT})\W*$", line))
    ]
    if not any(rows[0] < number < rows[-1] for number, _ in changes):
        return []
    first = re.search(_WORD(_SIGNAL_UNIT), heading.labels[layout.columns[0]])
    units = [first[0] if first else "", *(unit for _, unit in changes)]
    return [units[i] for i in np.searchsorted([number for number, _ in changes], rows)]


def _in_one_unit(values: Array, units: list[str]) -> tuple[Array, str]:
    """A meter that chooses its own range changes the unit as the power changes."""
    if len(set(units)) <= 1:
        return values, "".join(set(units))
    matches = {unit: re.fullmatch(_SIGNAL_UNIT, unit.casefold().replace("μ", "u")) for unit in set(units)}
    bases = {match and match["base"] for match in matches.values()}
    if None in bases or len(bases) > 1:
        raise InputError(
            f"the readings' unit changes, among {listed(sorted(matches))}. Convert them all to one unit."
        )
    sizes = {unit: _PREFIXES[match["prefix"]] for unit, match in matches.items() if match}
    return values * [sizes[unit] / min(sizes.values()) for unit in units], min(sizes, key=sizes.__getitem__)


def _level_column(columns: Array, labels: list[str], top: int) -> int:
    named = [i for i, label in enumerate(labels) if re.search(_LEVEL, label) and np.ptp(columns[i])]
    for index in (*named, *range(len(columns) - 1)):
        swept = np.unique(columns[index])
        is_whole_range = 0 <= swept[0] <= 0.05 * top and 0.9 * top <= swept[-1] <= top + 1
        if len(swept) >= 12 and is_whole_range and not (swept % 1).any():
            return index
    index = (*named, 0)[0]
    swept = np.unique(columns[index])
    raise InputError(
        f"{_called(index, labels)} has {len(swept)} values from {swept[0]:g} to {swept[-1]:g}. A sweep needs "
        f"at least 12 grey levels spanning 0 to {top} there, and then the power. Check slm.bits too."
    )


def _reading_column(columns: Array, labels: list[str], level: int, notes: list[str]) -> int:
    others = [i for i in range(len(columns)) if i != level]
    left = others
    for is_likely in (
        lambda i: np.ptp(columns[i]) > 0,
        lambda i: not counts_up([[f"{value:g}"] for value in columns[i][:50]], 0),
        lambda i: (columns[i] != columns[level]).any(),
        lambda i: not re.search(_ASIDE, labels[i]),
        lambda i: re.search(_POWER, labels[i]),
        lambda i: re.search(_PHASE, labels[i]),
    ):
        left = list(filter(is_likely, left)) or left
    if len(left) > 1:
        raise InputError(
            f"it has a third column, and the power could be {_called(left[0], labels)} or "
            f"{_called(left[1], labels)}. Head just one of them `power`, or save two columns."
        )
    if len(others) > 1:
        notes.append(
            f"took {_called(level, labels)} for the level and {_called(left[0], labels)} for the reading."
        )
    return left[0]


def _called(index: int, labels: list[str]) -> str:
    return f"column {shown(labels[index]) if labels[index] else index + 1}"


def _median_at_each_level(levels: Array, values: Array) -> tuple[Array, Array]:
    order = np.lexsort((values, levels))
    swept, first, count = np.unique(levels[order], return_index=True, return_counts=True)
    return swept, (values[order][first + (count - 1) // 2] + values[order][first + count // 2]) / 2


def _radians_in(label: str, remarks: str) -> float | None:
    """One unit of the column, if it is phase and says in what."""
    if re.search(_POWER, label):
        return None
    remark = re.search(_PHASE + r"(?: shift)? ?(?:[(\[/]|in |is in ).{1,16}", remarks)
    for text in (label, remark[0] if remark else ""):
        text = re.sub(r"(?i)(mod\w*|wrapped( \w+)?|0 ?(-|to|\.\.))[ _]*2 ?(π|pi)", "", text)
        for unit, radians in _RADIANS_IN.items():
            is_phase = re.search(_PHASE, text) or radians < 2
            if is_phase and re.search(rf"(?i)(?:{unit})(?![a-z])" if radians > 6 else _WORD(unit), text):
                return radians
    return None


def _as_power(values: Array, label: str, remarks: str) -> Array:
    has_unit = re.search(_WORD(r"[mµμun]?[wva]|volt\w*|counts|a\.?u"), label)
    remarked = re.search(r"(?i)(?<![\d.])(?<![\d.] )(?<![a-z])db[mw]?\b(?![)\]]? ?[:=] ?[-+\d])", remarks)
    if re.search(_DECIBEL, label) or (remarked and not has_unit):
        values = -values if re.search(_WORD("loss|attenuation"), label) else values
        return 10 ** ((values - values.max()) / 10)
    if re.search(_WORD("log|ln|od"), label):
        raise InputError(f"{shown(label)} is a logarithm. Give the power itself, or dBm.")
    if not has_unit and np.quantile(values, 0.25) < -2 and 5 < np.ptp(values) < 100:
        raise InputError(
            "much of the power is negative, as in decibels. Head its column `power (dBm)` if it is, "
            "and `power (V)` if it is a detector's voltage."
        )
    if (np.diff(values) >= 0).all() and np.ptp(values) and not (values % 1).any() and not label:
        raise InputError(f"it only ever rises, in whole numbers, so it probably {_LUT_EXPLANATION}")
    return values


def _fixed_level(columns: Array, labels: list[str], remarks: str, levels: int) -> float | None:
    stated = [
        float(column[0])
        for column, label in zip(columns, labels, strict=True)
        if not np.ptp(column) and re.search(_FIXED, label) and not re.search(_POWER, label)
    ]
    stated += map(float, re.findall(rf"{_FIXED}[ _](?:gr[ae]y[ _]?(?:level)?|level)[ :=]+(\d+)", remarks))
    return stated[0] if stated and 0 <= stated[0] < levels else None
