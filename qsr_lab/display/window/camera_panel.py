"""The camera's frame with its tools: contrast, a line profile and a snapshot."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyqtgraph as pg
import tifffile
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QHBoxLayout, QPushButton, QSizePolicy, QSlider, QVBoxLayout, QWidget

from qsr_lab.arrays import Array
from qsr_lab.display.window.images import CameraView, Contrast
from qsr_lab.display.window.names import dated_name
from qsr_lab.display.window.style import ALARM, BACKGROUND, CAUTION, DIM, GOOD, label
from qsr_lab.errors import QsrError
from qsr_lab.files.atomic import atomic_write

_STEPS_PER_DECADE, _DECADES = 25, 4


class CameraPanel(QWidget):
    def __init__(self, say: Callable[[str, str], None]) -> None:
        """`say` takes a message and its colour."""
        super().__init__()
        self._say = say
        self._frame: tuple[Array, float] | None = None
        self.view = CameraView()
        self.contrast = QSlider(Qt.Orientation.Horizontal)
        self.contrast.setMaximum(_STEPS_PER_DECADE * _DECADES)
        self.auto, self.snapshot = QPushButton("Auto"), QPushButton("Snapshot")
        self.log, self.shows_profile = QCheckBox("log"), QCheckBox("profile")
        self.log.setChecked(True)
        self.contrast.setToolTip("Lowers the level that is drawn brightest")
        self.auto.setToolTip("Fit the contrast to the pixels in view")
        self.shows_profile.setToolTip("The pixels along a line, whose ends you can drag")
        self.snapshot.setToolTip("Save this frame's raw counts as a TIFF file")
        self.line = pg.LineSegmentROI([(0, 0), (1, 0)], pen=pg.mkPen(CAUTION))
        self.view.addItem(self.line, ignoreBounds=True)
        self.profile = _profile_plot()
        self.curve = self.profile.plot(pen=pg.mkPen(CAUTION))
        self.contrast.valueChanged.connect(self._draw)
        self.log.toggled.connect(self._draw)
        self.auto.clicked.connect(self._fit_contrast)
        self.shows_profile.toggled.connect(self._show_profile)
        self.line.sigRegionChanged.connect(self._draw_profile)
        self.view.sigRangeChanged.connect(self._draw)
        self.snapshot.clicked.connect(self._save)
        self._show_profile(False)
        self._lay_out()

    def present(self, frame: Array, saturation_adu: float) -> None:
        self._frame = frame, saturation_adu
        self._draw()

    def _draw(self) -> None:
        if self._frame is not None:
            contrast = Contrast(10 ** (-self.contrast.value() / _STEPS_PER_DECADE), self.log.isChecked())
            self.view.present(*self._frame, contrast)
            self._draw_profile()

    def _fit_contrast(self) -> None:
        if self._frame is not None:
            self.contrast.setValue(math.floor(-_STEPS_PER_DECADE * math.log10(self.view.brightest_share())))

    def _show_profile(self, is_shown: bool) -> None:
        self.line.setVisible(is_shown)
        self.profile.setVisible(is_shown)
        if is_shown:
            (left, right), row = self.view.viewRange()[0], self.view.brightest_row() + 0.5
            self.line.setPos(0, 0)
            for handle, share in zip(self.line.getHandles(), (0.15, 0.85), strict=True):
                self.line.movePoint(handle, (left + share * (right - left), row))
            self._draw_profile()

    def _draw_profile(self) -> None:
        if self._frame is not None and self.shows_profile.isChecked():
            ends = [self.line.mapToParent(handle.pos()) for handle in self.line.getHandles()]
            self.curve.setData(*line_profile(self._frame[0], np.array([(end.y(), end.x()) for end in ends])))

    def _save(self) -> None:
        if self._frame is None:
            return
        path = Path(dated_name("snapshot", ".tif"))
        try:
            with atomic_write(path) as file:
                tifffile.imwrite(file, self._frame[0])
            self._say(f"Saved {path.resolve()}.", GOOD)
        except QsrError as error:
            self._say(str(error), ALARM)

    def _lay_out(self) -> None:
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.view.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        row = QHBoxLayout()
        row.setSpacing(6)
        for part in (
            label("Contrast"),
            self.contrast,
            self.auto,
            self.log,
            self.shows_profile,
            self.snapshot,
        ):
            row.addWidget(part, stretch=int(part is self.contrast))
        column = QVBoxLayout(self)
        column.setContentsMargins(9, 0, 4, 4)
        column.setSpacing(2)
        column.addWidget(self.view, stretch=1)
        column.addWidget(self.profile)
        column.addLayout(row)


def line_profile(frame: Array, ends: Array) -> tuple[Array, Array]:
    """The distance in pixels and the pixel's value, along a line whose `ends` are (2, 2): row and column."""
    start, stop = np.clip(ends, -1e4, 2e4)
    length = float(np.linalg.norm(stop - start))
    shares = np.linspace(0, 1, math.ceil(length) + 1)
    pixels = np.floor(start + shares[:, None] * (stop - start)).astype(int)
    inside = ((pixels >= 0) & (pixels < frame.shape)).all(axis=1)
    return length * shares[inside], frame[pixels[inside, 0], pixels[inside, 1]].astype(float)


def _profile_plot() -> pg.PlotWidget:
    plot = pg.PlotWidget(background=BACKGROUND)
    plot.setFixedHeight(100)
    plot.setMenuEnabled(False)
    plot.setMouseEnabled(False, False)
    plot.hideButtons()
    for side, name in (("left", "ADU"), ("bottom", "pixels along the line")):
        plot.setLabel(side, name, color=DIM)
        plot.getAxis(side).enableAutoSIPrefix(False)
    return plot
