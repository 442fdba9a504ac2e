"""A table of estimates, with one row for each row of counts."""

import html
from typing import Any

import numpy as np

from qsr_lab.arrays import Array

_SHOWN_ROWS = 10
_AXIS_COLUMNS = frozenset(
    pattern.format(kind + axis)
    for pattern in ("{}", "sigma_{}", "systematic_{}", "{}_low", "{}_high")
    for kind in "lc"
    for axis in "xyz"
)


class Estimates(dict[str, Array]):
    """Columns with one entry a frame, as `estimates["lx"]` or `estimates.lx`.

    `pandas.DataFrame(estimates)` makes a table of them. An axis that has no column reads as NaN.
    """

    def __missing__(self, name: str) -> Array:
        if name not in _AXIS_COLUMNS:
            raise KeyError(name)
        return np.full(len(self["frame"]), np.nan)

    def __getattr__(self, name: str) -> Array:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]

    def __repr__(self) -> str:
        return f"Estimates({len(self.frame)} frames: {', '.join(self)})"

    def __str__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows
        ]
        return "\n".join([*lines, self._tally()])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        head, *rows = self._cells()
        lines = [
            f"<thead><tr>{_tagged('th', head)}</tr></thead>",
            *(f"<tr>{_tagged('td', r)}</tr>" for r in rows),
        ]
        return f"<table>{''.join(lines)}</table><p>{html.escape(self._tally())}</p>"

    def _tally(self) -> str:
        statuses, counts = np.unique(self.status, return_counts=True)
        parts = [f"{counts[i]} {statuses[i]}" for i in np.argsort(-counts)]
        return f"{len(self.frame)} frame{'s' * (len(self.frame) != 1)}: {', '.join(parts)}".rstrip(": ")

    def _cells(self) -> list[list[str]]:
        """A heading, and the first and last rows."""
        names = [name for name in self if f"sigma_{name}" in self]
        head = ["frame", "status"]
        for name in names:
            head += [name, "95% interval"] if f"{name}_low" in self else [name]
        count, half = len(self.frame), _SHOWN_ROWS // 2
        shown = range(count) if count <= _SHOWN_ROWS else [*range(half), *range(count - half, count)]
        rows = [
            [
                str(self.frame[row]),
                str(self.status[row]),
                *(cell for n in names for cell in self._said(n, row)),
            ]
            for row in shown
        ]
        if count > _SHOWN_ROWS:
            rows.insert(half, ["..."] * len(head))
        return [head, *rows]

    def _said(self, name: str, row: int) -> list[str]:
        """The value with its errors, to two digits of σ, and its interval if it has one."""
        value, sigma, systematic, low, high = (
            self[pattern.format(name)][row]
            for pattern in ("{}", "sigma_{}", "systematic_{}", "{}_low", "{}_high")
        )
        places = max(1 - int(np.floor(np.log10(sigma))), 0) if 0 < sigma < np.inf else 4
        text = f"{value:.{places}f} ± {sigma:.{places}f}"
        text += f" ± {systematic:.{places}f} (syst.)" if systematic >= 0.5 * 10.0**-places else ""
        cells = ["-", "-"] if np.isnan(value) else [text, f"{low:.{places}f} to {high:.{places}f}"]
        return cells if f"{name}_low" in self else cells[:1]


def _tagged(tag: str, cells: list[str]) -> str:
    return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
