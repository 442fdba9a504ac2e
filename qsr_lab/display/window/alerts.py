"""Lamps for what is wrong. Each stays lit for a while, so that one bad frame in thousands is seen."""

import math

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QHBoxLayout, QLabel, QSizePolicy, QWidget

from qsr_lab.display.window.feed import Snapshot
from qsr_lab.display.window.style import ALARM, BACKGROUND, CAUTION, DIM, GOOD, PANEL, label

HOLD_S = 2.0
_STATUS_COLOURS = {"ok": GOOD, "sign_unsure": CAUTION, "uncalibrated": CAUTION}


class Lamp:
    def __init__(self) -> None:
        self.widget: QLabel = label(size_px=20)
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
                f"background: {background}; color: {ink}; font-weight: bold; padding: 6px;"
            )


class Alerts(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.status = Lamp()
        self.lamps = {name: Lamp() for name in ("saturated", "lost", "poor fit")}
        self._counts = dict.fromkeys(self.lamps, 0)
        self._last_rise_s = dict.fromkeys(self.lamps, -math.inf)
        row = QHBoxLayout(self)
        for lamp in (self.status, *self.lamps.values()):
            row.addWidget(lamp.widget, 1)
        self.status.set("WAITING FOR A FRAME", None)

    def present(self, snapshot: Snapshot, now_s: float) -> None:
        estimate = snapshot.reading.estimate
        # An average can show a misfit that is lost in the noise of one frame.
        status = snapshot.shown.status if snapshot.shown and estimate.status == "ok" else estimate.status
        self.status.set(status.replace("_", " ").upper(), _STATUS_COLOURS.get(status, ALARM))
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
