"""The current separation, in figures that can be read across the room."""

import math

from PySide6.QtGui import QResizeEvent
from PySide6.QtWidgets import QGridLayout, QSizePolicy, QWidget

from qsr_lab.display.window.style import AXIS_COLOURS, DIM, label
from qsr_lab.estimation.result import Estimate

_NOTHING = "—"


class Figures(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.values = [label(_NOTHING, size_px=64, colour=colour, digits=True) for colour in AXIS_COLOURS]
        self.errors = [label(size_px=22, digits=True) for _ in AXIS_COLOURS]
        self.lengths = [label(size_px=18) for _ in AXIS_COLOURS]
        self.details = label(size_px=16, colour=DIM)
        grid = QGridLayout(self)
        grid.setVerticalSpacing(3)
        for axis, unit in enumerate(("λ/NA", "λ/NA", "nλ/NA²")):
            grid.addWidget(label(f"l{'xyz'[axis]}  ({unit})", size_px=20, colour=AXIS_COLOURS[axis]), 0, axis)
            for row, labels in enumerate((self.values, self.errors, self.lengths), start=1):
                # Changing figures must not resize the window.
                labels[axis].setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
                grid.addWidget(labels[axis], row, axis)
            grid.setColumnStretch(axis, 1)
        self.details.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        grid.addWidget(self.details, 4, 0, 1, 3)

    def resizeEvent(self, event: QResizeEvent) -> None:
        for value in self.values:
            font = value.font()
            font.setPixelSize(max(32, self.width() // 16))
            value.setFont(font)

    def present(self, estimate: Estimate | None, averaged: int) -> None:
        """With None, or an estimate without numbers, no old figure is left standing."""
        fields = estimate._asdict() if estimate else {}
        for axis, name in enumerate("xyz"):
            l, sigma = fields.get(f"l{name}", math.nan), fields.get(f"sigma_l{name}", math.nan)
            length_nm = fields.get(f"separation_{name}_nm", math.nan)
            digits = 4 if not sigma < 3e-4 else 5
            self.values[axis].setText(f"{l:.{digits}f}" if math.isfinite(l) else _NOTHING)
            self.errors[axis].setText(f"± {sigma:.{digits}f}" if math.isfinite(l) else "")
            if math.isfinite(length_nm):
                sigma_nm = fields[f"sigma_separation_{name}_nm"]
                self.lengths[axis].setText(f"separation {length_nm:.1f} ± {sigma_nm:.1f} nm")
                self.lengths[axis].show()
            else:
                self.lengths[axis].clear()
                self.lengths[axis].setVisible(self.lengths[axis].isVisible() and not math.isfinite(l))
        self.details.setText(_details(estimate, averaged) if estimate else "")


def _details(estimate: Estimate, averaged: int) -> str:
    parts = ["l is half the separation"]
    if math.isfinite(estimate.lx):
        frames = "one frame" if averaged == 1 else f"{averaged} frames"
        parts.append(f"σ from {estimate.photons:,.0f} detected photons in {frames}")
    if math.isfinite(estimate.cx):
        parts.append(
            f"cx {estimate.cx:.4f} ± {estimate.sigma_cx:.4f}   cy {estimate.cy:.4f} ± {estimate.sigma_cy:.4f}"
        )
    if estimate.signs:
        parts.append(f"signs {' '.join(estimate.signs)}")
    return "   ·   ".join(parts)
