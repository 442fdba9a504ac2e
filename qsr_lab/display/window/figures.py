"""The current separation, or one source's place, in figures that can be read across the room."""

import math

from PySide6.QtGui import QResizeEvent
from PySide6.QtWidgets import QGridLayout, QSizePolicy, QWidget

from qsr_lab.arrays import Vector
from qsr_lab.display.window.style import AXIS_COLOURS, DIM, label
from qsr_lab.estimation import wording
from qsr_lab.estimation.result import Estimate

_NOTHING = "—"


class Figures(QWidget):
    def __init__(self, names: tuple[str, ...], unit_nm: Vector | None) -> None:
        """`names` are the three fields of an estimate that are shown."""
        super().__init__()
        self._names, self._unit_nm = names, unit_nm
        self.values = [label(_NOTHING, size_px=56, colour=colour, digits=True) for colour in AXIS_COLOURS]
        self.errors = [label(size_px=20, digits=True) for _ in names]
        self.intervals = [label(size_px=15) for _ in names]
        self.lengths = [label(size_px=15) for _ in names]
        self.besides, self.details = label(size_px=15), label(size_px=14, colour=DIM)
        rows = [self.values, self.errors]
        rows += [self.intervals] * (names == wording.PAIR) + [self.lengths] * (unit_nm is not None)
        grid = QGridLayout(self)
        grid.setContentsMargins(9, 6, 9, 0)
        grid.setVerticalSpacing(1)
        for axis, (name, unit) in enumerate(zip(names, wording.UNITS, strict=True)):
            grid.addWidget(label(f"{name}  ({unit})", size_px=18, colour=AXIS_COLOURS[axis]), 0, axis)
            for row, labels in enumerate(rows, start=1):
                # Changing figures must not resize the window.
                labels[axis].setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
                grid.addWidget(labels[axis], row, axis)
            grid.setColumnStretch(axis, 1)
        for row, line in enumerate((self.besides, self.details), start=len(rows) + 1):
            line.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            line.setContentsMargins(0, 3, 0, 0)
            grid.addWidget(line, row, 0, 1, 3)
        self.besides.hide()

    def resizeEvent(self, event: QResizeEvent) -> None:
        for value in self.values:
            font = value.font()
            font.setPixelSize(max(32, min(self.width() // 19, self.window().height() // 13)))
            value.setFont(font)

    def present(self, estimate: Estimate | None, averaged: int) -> None:
        """With None, or an estimate without numbers, no old figure is left standing."""
        for axis, name in enumerate(self._names):
            texts = (_NOTHING, "", "", "")
            if estimate is not None and getattr(estimate, name) == getattr(estimate, f"sigma_{name}") == 0:
                texts = ("0", "held", "", "")
            elif estimate is not None and math.isfinite(getattr(estimate, name)):
                value, _, sigma = wording.measured(estimate, name).partition(" ")
                texts = (value, sigma, _interval(estimate, name), self._length(estimate, axis))
            for labels, text in zip(
                (self.values, self.errors, self.intervals, self.lengths), texts, strict=True
            ):
                labels[axis].setText(text)
        self.details.setText(self._details(estimate, averaged) if estimate else "")
        self.besides.setText("   ·   ".join(wording.besides(estimate)) if estimate else "")
        if self.besides.text():  # It then keeps its place, so that nothing jumps.
            self.besides.show()

    def _length(self, estimate: Estimate, axis: int) -> str:
        if self._unit_nm is None:
            return ""
        if self._names == wording.PAIR:
            return f"separation {wording.separation_nm(estimate, 'xyz'[axis])}"
        name, unit = self._names[axis], self._unit_nm[axis]
        return f"{unit * getattr(estimate, name):.1f} ± {unit * getattr(estimate, f'sigma_{name}'):.1f} nm"

    def _details(self, estimate: Estimate, averaged: int) -> str:
        parts = ["l is half the separation" if self._names == wording.PAIR else "c is the source's place"]
        if math.isfinite(getattr(estimate, self._names[0])):
            frames = "one frame" if averaged == 1 else f"{averaged} frames"
            parts.append(f"σ from {estimate.photons:,.0f} detected photons in {frames}")
        return "  ·  ".join(parts)


def _interval(estimate: Estimate, name: str) -> str:
    systematic = wording.systematic(estimate, name)
    return f"95%: {wording.interval(estimate, name)}  ·  systematic {systematic or 'unknown'}"
