"""The camera's frame and the hologram."""

import math

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF

from qsr_lab.arrays import Array
from qsr_lab.display.window.style import BACKGROUND, DIM, TEXT
from qsr_lab.instrument.readout import Readout

_MOST_PIXELS = 512
"""Along each side of what is drawn; zooming in reaches single pixels."""
_SATURATED = 255
_SATURATED_COLOUR = (255, 40, 40)


class CameraView(pg.PlotWidget):
    def __init__(self, readout: Readout) -> None:
        super().__init__(background=BACKGROUND)
        self._saturation_adu = readout.extractor.saturation_adu
        colours = pg.colormap.get("viridis").getLookupTable(nPts=_SATURATED, alpha=False)
        self.image = pg.ImageItem(
            axisOrder="row-major", lut=np.vstack([colours, _SATURATED_COLOUR]).astype(np.uint8)
        )
        _set_up(self, self.image, "Camera (log scale, saturation in red)")
        spots = readout.spots.reshape(-1, 2)
        self.marks = pg.ScatterPlotItem(
            spots[:, 1] + 0.5, spots[:, 0] + 0.5, size=26, pen=pg.mkPen(TEXT), brush=None
        )
        self.addItem(self.marks)
        for name, orders in zip(readout.labels, readout.spots, strict=True):
            text = pg.TextItem(name, color=TEXT, anchor=(0.5, -0.55))
            text.setPos(orders[0, 1] + 0.5, orders[0, 0] + 0.5)
            self.addItem(text)
        low, high = readout.pixels.min(axis=0), readout.pixels.max(axis=0) + 1
        self.setRange(xRange=(low[1], high[1]), yRange=(low[0], high[0]), padding=0.06)

    def present(self, frame: Array) -> None:
        columns, rows = self.viewRange()
        top, bottom = _visible(rows, frame.shape[0])
        left, right = _visible(columns, frame.shape[1])
        step = math.ceil(max(bottom - top, right - left) / _MOST_PIXELS)
        part = _brightest(frame[top:bottom, left:right], step)
        self.image.setImage(log_levels(part, self._saturation_adu), autoLevels=False, levels=None)
        self.image.setRect(QRectF(left, top, part.shape[1] * step, part.shape[0] * step))


class HologramView(pg.PlotWidget):
    def __init__(self, levels: Array) -> None:
        super().__init__(background=BACKGROUND)
        self.image = pg.ImageItem(levels, axisOrder="row-major", autoDownsample=True)
        _set_up(self, self.image, "Hologram")
        # Outside the pupil the panel shows nothing of interest, but may well show a grating.
        self.setRange(xRange=(0, levels.shape[1]), yRange=(0, levels.shape[0]), padding=0)


def log_levels(pixels: Array, saturation_adu: float) -> Array:
    """0 at the background to 254 just below saturation, and 255 for saturated pixels."""
    signal = np.nan_to_num(pixels.astype(np.float32), copy=False)
    floor = float(np.median(signal[::8, ::8]))
    scale = (_SATURATED - 1) / math.log1p(max(saturation_adu - floor, 1))
    levels = np.minimum(np.log1p(np.maximum(signal - floor, 0)) * scale, _SATURATED - 1).astype(np.uint8)
    levels[signal >= saturation_adu] = _SATURATED
    return levels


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
