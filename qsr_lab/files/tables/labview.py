"""Reduces a LabVIEW measurement file (.lvm) to a plain table, with every line keeping its number."""

import re

from qsr_lab.files.tables.units import SIGNAL_UNIT

_END = "***End_of_Header***"
_PROSE = ("Description", "Notes", "Project", "Test_Name")


def is_labview(text: str) -> bool:
    return text.lstrip("\n").startswith("LabVIEW Measurement")


def plain_table(text: str) -> tuple[str, str | None]:
    """The table, and its decimal mark ("point" or "comma") if the file states one."""
    separator = "," if re.search(r"(?m)^Separator.Comma", text[:5000]) else "\t"
    mark = re.search(r"(?m)^Decimal_Separator.([.,])", text[:5000])
    lines, header = text.split("\n"), None
    units: list[str] = []
    closing = _END if _END in text else None
    for index, line in enumerate(lines):
        if not closing and line[:1].isdigit():
            continue
        cells = line.split(separator)
        key, lines[index] = cells[0], ""
        if key == "X_Value":
            closing = None
            names = _with_units(cells, units)
            lines[index] = "" if names == header else separator.join(names)
            header = names
        elif closing:
            closing = None if key == closing else closing
            if key == "Y_Unit_Label":
                units = cells
            elif key in _PROSE:
                lines[index] = "# " + re.sub(r"\\[0-9A-F]{2}", " ", " ".join(cells[1:]))
        elif key in ("Channels", "Notes", "Test_Name", "LabVIEW Measurement"):
            closing = _END
            lines[index] = f"# {' '.join(cells[1:])}" if key in _PROSE else ""
        elif key == "***Start_Special***":
            closing = "***End_Special***"
        else:
            # Without an X column, its cell is left empty.
            lines[index] = "0" + line if not key and line.strip(" \t,") else line
    return "\n".join(lines), mark and {".": "point", ",": "comma"}[mark[1]]


def _with_units(names: list[str], units: list[str]) -> list[str]:
    units = units + [""] * (len(names) - len(units))
    return [
        f"{name} ({unit})" if SIGNAL_UNIT.fullmatch(unit.strip()) else name
        for name, unit in zip(names, units, strict=False)
    ]
