"""Lamps for what is wrong. Each stays lit for a while, so that one bad frame in thousands is seen."""

import math

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QHBoxLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget

from qsr_lab.display.window.feed import Snapshot
from qsr_lab.display.window.style import ALARM, BACKGROUND, CAUTION, DIM, GOOD, PANEL, label, paragraph
from qsr_lab.estimation.result import advice
from qsr_lab.estimation.wording import has_numbers

HOLD_S = 2.0


class Lamp:
    def __init__(self) -> None:
        self.widget: QLabel = label(size_px=18)
        self.widget.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.colour: str | None = ""
        self.set("", None)

    def set(self, text: str, colour: str | None) -> None:
        self.widget.setText(text)
        if colour != self.colour:
            self.colour = colour
            background, ink = (colour, BACKGROUND) if colour else (PANEL, DIM)
            self.widget.setStyleSheet(
                f"background: {background}; color: {ink}; font-weight: bold; padding: 4px;"
            )


class Alerts(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.status = Lamp()
        self.lamps = {name: Lamp() for name in ("saturated", "lost", "poor fit")}
        self._counts = dict.fromkeys(self.lamps, 0)
        self._last_rise_s = dict.fromkeys(self.lamps, -math.inf)
        self.remedy, self._last_remedy_s = paragraph(16, CAUTION), -math.inf
        self.remedy.hide()
        row, column = QHBoxLayout(), QVBoxLayout(self)
        column.setContentsMargins(9, 6, 9, 4)
        column.setSpacing(6)
        column.addLayout(row)
        column.addWidget(self.remedy)
        for lamp in (self.status, *self.lamps.values()):
            row.addWidget(lamp.widget, 1)
        self.status.set("WAITING FOR A FRAME", None)

    def present(self, snapshot: Snapshot, now_s: float, remedy: str) -> None:
        """`remedy` is that of the newest frame."""
        estimate = snapshot.reading.estimate
        # An average can show a misfit that is lost in the noise of one frame.
        judged = snapshot.shown if snapshot.shown and estimate.status == "ok" else estimate
        status = judged.status
        if status != "ok":
            self._last_remedy_s = now_s
            self.remedy.setText(remedy or advice(judged))
        self.remedy.setVisible(now_s - self._last_remedy_s < HOLD_S)
        colour = GOOD if status == "ok" else CAUTION if has_numbers(judged) else ALARM
        self.status.set(status.replace("_", " ").upper(), colour)
        counts = {
            "saturated": snapshot.statuses["saturated"],
            "lost": estimate.lost_frames,
            "poor fit": snapshot.statuses["poor_fit"],
        }
        for name, count in counts.items():
            if count > self._counts[name] or status.replace("_", " ") == name:
                self._counts[name], self._last_rise_s[name] = count, now_s
            is_lit = now_s - self._last_rise_s[name] < HOLD_S
            self.lamps[name].set(f"{name.upper()}  {count}", ALARM if is_lit else None)
