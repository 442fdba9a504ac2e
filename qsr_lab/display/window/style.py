"""Colours and labels for a dark lab."""

from PySide6.QtCore import Qt
from PySide6.QtGui import QFontDatabase
from PySide6.QtWidgets import QLabel

BACKGROUND, PANEL, TEXT, DIM = "#101215", "#23272d", "#e6e8eb", "#8b929b"
ALARM, CAUTION, GOOD = "#ff4d4d", "#ffc233", "#3ddc97"
AXIS_COLOURS = ("#56b4e9", "#ffa94d", "#3ddc97")

SHEET = f"""
QWidget {{ background: {BACKGROUND}; color: {TEXT}; }}
QPushButton, QLineEdit, QAbstractSpinBox, QComboBox {{ background: {PANEL}; }}
QPushButton {{ padding: 5px 12px; }}
QCheckBox::indicator {{ width: 11px; height: 11px; border: 1px solid {DIM}; }}
QCheckBox::indicator:checked {{ background: {TEXT}; }}
QPushButton:checked {{ background: {CAUTION}; color: {BACKGROUND}; }}
QProgressBar {{ background: {PANEL}; border: none; }}
QProgressBar::chunk {{ background: {AXIS_COLOURS[0]}; }}
QTabBar::tab {{ background: {PANEL}; padding: 6px 22px; margin-right: 2px; font-size: 15px; }}
QTabBar::tab:selected {{ background: {TEXT}; color: {BACKGROUND}; }}
QTabBar::tab:disabled {{ color: {DIM}; }}
QSlider::groove {{ background: {PANEL}; height: 6px; }}
QSlider::handle {{ background: {DIM}; width: 12px; margin: -5px 0; border-radius: 3px; }}
QScrollBar {{ background: {PANEL}; width: 12px; }}
QScrollBar::handle {{ background: {DIM}; }}
QScrollBar::add-line, QScrollBar::sub-line {{ height: 0; }}
QScrollBar::add-page, QScrollBar::sub-page {{ background: {PANEL}; }}
QComboBox {{ padding: 4px 8px; }}
QToolTip {{ background: {PANEL}; color: {TEXT}; }}
QWidget:disabled {{ color: {DIM}; }}
"""


def label(
    text: str = "", *, size_px: int | None = None, colour: str | None = None, digits: bool = False
) -> QLabel:
    """Always plain text, since file names and error messages end up in labels."""
    widget = QLabel()
    widget.setTextFormat(Qt.TextFormat.PlainText)
    widget.setText(text)
    font = QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont) if digits else widget.font()
    if size_px is not None:
        font.setPixelSize(size_px)
        font.setBold(size_px > 30)
    widget.setFont(font)
    if colour is not None:
        widget.setStyleSheet(f"color: {colour};")
    return widget


class Message(QLabel):
    """Plain text in the colour of its news. It takes no room while it is empty."""

    def __init__(self, size_px: int) -> None:
        super().__init__(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self.setFont(label(size_px=size_px).font())
        self.colour = TEXT
        self.hide()

    def say(self, text: str, colour: str) -> None:
        if (text, colour) != (self.text(), self.colour):
            self.colour = colour
            self.setText(text)
            self.setStyleSheet(f"color: {colour};")
            self.setVisible(bool(text))


def paragraph(size_px: int, colour: str | None = None) -> QLabel:
    widget = label(size_px=size_px, colour=colour)
    widget.setWordWrap(True)
    widget.setAlignment(Qt.AlignmentFlag.AlignTop)
    return widget
