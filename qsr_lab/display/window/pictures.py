"""Matplotlib figures in the window. They are drawn by the thread that has the data, and only shown here."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PySide6.QtCore import QRectF, QSizeF, Qt
from PySide6.QtGui import QColor, QImage, QPainter, QPaintEvent
from PySide6.QtWidgets import QSizePolicy, QWidget

from qsr_lab.arrays import Array
from qsr_lab.display.window.style import BACKGROUND


def dark_pixels(figure: Figure, height_px: int) -> Array:
    """(rows, columns, 3), with light and dark exchanged and the hues kept, for a dark lab."""
    figure.set_dpi(height_px / figure.get_figheight())
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    colours = np.asarray(canvas.buffer_rgba())[..., :3].astype(np.int16)
    colours += 255 - colours.max(axis=2, keepdims=True) - colours.min(axis=2, keepdims=True)
    return np.maximum(colours, QColor(BACKGROUND).toTuple()[:3]).astype(np.uint8)  # type: ignore[index]


class Picture(QWidget):
    """As large as fits."""

    def __init__(self) -> None:
        super().__init__()
        self.pixels: Array | None = None
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)

    def present(self, pixels: Array | None) -> None:
        if pixels is not self.pixels:
            self.pixels = pixels
            self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        if self.pixels is None:
            return
        rows, columns, _ = self.pixels.shape
        image = QImage(self.pixels.tobytes(), columns, rows, 3 * columns, QImage.Format.Format_RGB888)
        size = image.size().scaled(self.size() * self.devicePixelRatio(), Qt.AspectRatioMode.KeepAspectRatio)
        place = QRectF(0, 0, 0, 0)
        place.setSize(QSizeF(size) / self.devicePixelRatio())
        place.moveCenter(QRectF(self.rect()).center())
        with QPainter(self) as painter:
            painter.drawImage(place, image.scaled(size, mode=Qt.TransformationMode.SmoothTransformation))
