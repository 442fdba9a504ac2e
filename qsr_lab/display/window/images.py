"""The camera's frame and the hologram."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QEvent, QPointF, QRectF

from qsr_lab.arrays import Array
from qsr_lab.display.window.style import BACKGROUND, DIM, TEXT

_MOST_PIXELS = 512
"""Along each side of what is drawn; zooming in reaches single pixels."""
_TITLE = "Camera (ADU above the background; red is saturated)"
_SATURATED = 255
_SATURATED_COLOUR = (255, 40, 40)


class Contrast(NamedTuple):
    top: float = 1.0
    """The share of full scale that is drawn brightest."""
    is_log: bool = True

    def shares(self, signal: Array, full_scale: float) -> Array:
        """Of the colour bar's height, for signals above the background."""
        top = max(self.top * full_scale, 1.0)
        return np.log1p(signal) / math.log1p(top) if self.is_log else signal / top


class CameraView(pg.PlotWidget):
    """Rings show where spots should be, and crosses where they are."""

    def __init__(self) -> None:
        super().__init__(background=BACKGROUND)
        colours = pg.colormap.get("viridis").getLookupTable(nPts=_SATURATED, alpha=False)
        self.image = pg.ImageItem(
            axisOrder="row-major", lut=np.vstack([colours, _SATURATED_COLOUR]).astype(np.uint8)
        )
        _set_up(self, self.image, _TITLE)
        self.bar = pg.ColorBarItem((0, 1), width=10, colorMap="viridis", interactive=False)
        self.bar.axis.setTextPen(DIM)
        self.bar.axis.setWidth(48)
        self.getPlotItem().layout.addItem(self.bar, 2, 5)
        self.getPlotItem().layout.setContentsMargins(1, 1, 1, 9)
        self._ticks: list[tuple[float, str]] = []
        self._signal, self._full_scale, self._rows = np.zeros((1, 1)), 1.0, range(1)
        self.marks = pg.ScatterPlotItem(size=26, pen=pg.mkPen(TEXT), brush=None)
        self.crosses = pg.ScatterPlotItem(size=13, symbol="+", pen=pg.mkPen(BACKGROUND), brush=TEXT)
        self.addItem(self.marks)
        self.addItem(self.crosses)
        self._names: list[pg.TextItem] = []
        self._frame, self._pointed = np.empty((0, 0)), (-1, -1)
        self.scene().sigMouseMoved.connect(self._point)

    def frame_on(self, pixels: Array) -> None:
        low, high = pixels.min(axis=0), pixels.max(axis=0) + 1
        self.setRange(xRange=(low[1], high[1]), yRange=(low[0], high[0]), padding=0.07)

    def mark(self, spots: Array, names: Sequence[str], named: Array, found: Array | None = None) -> None:
        """Each array has a row and a column for each spot. `named` are those that bear `names`."""
        self.marks.setData(pos=spots[:, ::-1] + 0.5)
        if found is not None:
            self.crosses.setData(pos=found[np.isfinite(found[:, 0]), ::-1] + 0.5)
        if [text.toPlainText() for text in self._names] != list(names):
            for text in self._names:
                self.removeItem(text)
                text.deleteLater()
            self._names = [pg.TextItem(name, color=TEXT, anchor=(0.5, -0.55)) for name in names]
            for text in self._names:
                self.addItem(text)
        for text, (row, column) in zip(self._names, named, strict=True):
            text.setPos(column + 0.5, row + 0.5)

    def present(self, frame: Array, saturation_adu: float, contrast: Contrast) -> None:
        self._frame = frame
        self._show_pointed()
        columns, rows = self.viewRange()
        top, bottom = _visible(rows, frame.shape[0])
        left, right = _visible(columns, frame.shape[1])
        step = math.ceil(max(bottom - top, right - left) / _MOST_PIXELS)
        part = _brightest(frame[top:bottom, left:right], step)
        part = np.nan_to_num(part.astype(np.float32), copy=False)
        background = float(np.median(part[::8, ::8]))
        self._signal, self._full_scale = np.maximum(part - background, 0), max(saturation_adu - background, 1)
        self._rows = range(top, bottom, step)
        levels = (np.minimum(contrast.shares(self._signal, self._full_scale), 1) * (_SATURATED - 1)).astype(
            np.uint8
        )
        levels[part >= saturation_adu] = _SATURATED
        self.image.setImage(levels, autoLevels=False, levels=None)
        self._label_bar(contrast)
        self.image.setRect(QRectF(left, top, part.shape[1] * step, part.shape[0] * step))

    def brightest_share(self) -> float:
        """Of full scale, among the unsaturated pixels in view, passing over a few hot ones."""
        unsaturated = self._signal[self._signal < self._full_scale]
        return (
            max(float(np.quantile(unsaturated, 0.9998)), 1.0) / self._full_scale if unsaturated.size else 1.0
        )

    def brightest_row(self) -> int:
        return self._rows[int(self._signal.sum(axis=1).argmax())]

    def _label_bar(self, contrast: Contrast) -> None:
        top = max(float(f"{contrast.top * self._full_scale:.2g}"), 1.0)
        decade = 10 ** math.floor(math.log10(top))
        values = np.arange(
            0, top, decade / 2 if top < 3 * decade else 2 * decade if top > 6 * decade else decade
        )
        if contrast.is_log:
            values = np.array([0, *(10**power for power in range(1, 10) if 10**power <= decade)])
        places = contrast.shares(values, self._full_scale).round(2).tolist()
        ticks = [(place, f"{value:g}") for place, value in zip(places, values.tolist(), strict=True)]
        if ticks != self._ticks:
            self._ticks = ticks
            self.bar.axis.setTicks([ticks])

    def leaveEvent(self, event: QEvent) -> None:
        super().leaveEvent(event)
        self._pointed = (-1, -1)
        self._show_pointed()

    def _point(self, position: QPointF) -> None:
        place = self.getViewBox().mapSceneToView(position)
        self._pointed = math.floor(place.y()), math.floor(place.x())
        self._show_pointed()

    def _show_pointed(self) -> None:
        (row, column), (rows, columns), title = self._pointed, self._frame.shape, _TITLE
        if 0 <= row < rows and 0 <= column < columns:
            title = f"row {row}, column {column}: {self._frame[row, column]:g} ADU"
        if title != self.getPlotItem().titleLabel.text:
            self.setTitle(title, color=DIM)


class HologramView(pg.PlotWidget):
    def __init__(self, levels: Array, title: str = "Hologram") -> None:
        super().__init__(background=BACKGROUND)
        self.image = pg.ImageItem(levels, axisOrder="row-major", autoDownsample=True)
        _set_up(self, self.image, title)
        # Outside the pupil the panel shows nothing of interest, but may well show a grating.
        self.setRange(xRange=(0, levels.shape[1]), yRange=(0, levels.shape[0]), padding=0)


def _visible(ends: list[float], size: int) -> tuple[int, int]:
    start = min(max(math.floor(ends[0]), 0), size - 1)
    return start, min(max(math.ceil(ends[1]), start + 1), size)


def _brightest(pixels: Array, step: int) -> Array:
    """Shrinks by keeping each block's maximum, so that no saturated pixel drops out of sight."""
    for _ in range(2 if step > 1 else 0):
        shrunk = pixels[::step].copy()
        for start in range(1, step):
            rows = pixels[start::step]
            np.fmax(shrunk[: len(rows)], rows, out=shrunk[: len(rows)])
        pixels = shrunk.T
    return pixels


def _set_up(view: pg.PlotWidget, image: pg.ImageItem, title: str) -> None:
    view.setTitle(title, color=DIM)
    view.addItem(image)
    view.setAspectLocked()
    view.invertY()
    view.setMenuEnabled(False)
    view.hideButtons()
    for side in ("left", "bottom"):
        view.hideAxis(side)
