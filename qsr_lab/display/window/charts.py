"""The traces of l and the channel counts."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtGui import QColor

from qsr_lab.arrays import Array
from qsr_lab.display.window.style import AXIS_COLOURS, BACKGROUND, DIM, TEXT
from qsr_lab.estimation.wording import PAIR


class Traces(pg.GraphicsLayoutWidget):
    def __init__(self, names: tuple[str, ...]) -> None:
        super().__init__()
        self.ci.setSpacing(2)
        self.setBackground(BACKGROUND)
        self.plots, self.lines, self.bands = [], [], []
        for axis, colour in enumerate(AXIS_COLOURS):
            plot, shade = self.addPlot(row=axis, col=0), QColor(colour)
            shade.setAlpha(70)
            _set_up(plot)
            plot.setLabel("left", names[axis], color=colour)
            plot.getAxis("left").setWidth(74)
            plot.getAxis("bottom").setStyle(showValues=axis == 2)
            # Bars are far cheaper to draw than a ragged polygon, and leave gaps where there is no estimate.
            self.bands.append(pg.BarGraphItem(x0=[], x1=[], y0=[], y1=[], pen=pg.mkPen(None), brush=shade))
            self.lines.append(pg.PlotCurveItem(pen=pg.mkPen(colour), connect="finite"))
            plot.addItem(self.bands[-1])
            plot.addItem(self.lines[-1])
            self.plots.append(plot)
        self.plots[0].setTitle("l, with its 95% interval" if names == PAIR else "c ± 2σ", color=DIM)
        self.plots[2].setLabel("bottom", "time (s)", color=DIM)

    def present(self, history: Array) -> None:
        for item in (*self.lines, *self.bands):
            item.setVisible(len(history) > 1)
        if len(history) < 2:
            return
        times = history[:, 0] - history[-1, 0]
        edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
        for axis, plot in enumerate(self.plots):
            l, low, high = history[:, 1 + axis :: 3].T
            known = np.isfinite(low + high)
            self.lines[axis].setData(times, l)
            self.bands[axis].setVisible(bool(known.any()))
            _keep_in_view(plot, 0, times[0], 0.0, margin=0.0)
            if known.any():
                self.bands[axis].setOpts(
                    x0=edges[:-1][known], x1=edges[1:][known], y0=low[known], y1=high[known]
                )
                _keep_in_view(plot, 1, low[known].min(), high[known].max(), margin=0.15)


class Counts(pg.PlotWidget):
    def __init__(self, labels: tuple[str, ...]) -> None:
        super().__init__(background=BACKGROUND)
        plot, places = self.getPlotItem(), np.arange(len(labels))
        _set_up(plot)
        plot.setTitle("Channel counts (e⁻)", color=DIM)
        plot.getAxis("left").setTicks([list(enumerate(labels))])
        plot.getAxis("bottom").setTicks([[(power, f"1e{power}") for power in range(0, 9, 2)]])
        plot.invertY()
        plot.setRange(xRange=(0, 8), yRange=(-0.6, len(labels) - 0.4), padding=0.02)
        self.bars = pg.BarGraphItem(
            x0=0, y=places, height=0.7, width=0 * places, pen=pg.mkPen(None), brush="#4c6a92"
        )
        plot.addItem(self.bars)
        self.numbers = [pg.TextItem(color=TEXT, anchor=(0, 0.5)) for _ in labels]
        for place, number in enumerate(self.numbers):
            number.setPos(0.05, place)
            plot.addItem(number)

    def present(self, counts: tuple[float, ...]) -> None:
        self.bars.setOpts(width=np.log10(np.clip(np.nan_to_num(counts), 1, 1e8)))
        for number, count in zip(self.numbers, counts, strict=True):
            number.setText(
                f"{count:,.0f}" if np.isfinite(count) else "saturated" if count > 0 else "bad pixel"
            )


def _keep_in_view(plot: pg.PlotItem, axis: int, low: float, high: float, margin: float) -> None:
    """Moves an axis only when it must: still axes are easier to read, and are not drawn again."""
    shown_low, shown_high = plot.viewRange()[axis]
    low, high = (low, high) if high > low else (low - 0.01, high + 0.01)
    span = high - low
    if low < shown_low or high > shown_high or shown_high - shown_low > (1.25 + 6 * margin) * span:
        ends = (low - max(margin, 0.05) * span, high + margin * span)
        plot.setRange(**{"xy"[axis] + "Range": ends}, padding=0)


def _set_up(plot: pg.PlotItem) -> None:
    plot.setMenuEnabled(False)
    plot.setMouseEnabled(False, False)
    plot.hideButtons()
    plot.disableAutoRange()
    for side in ("left", "bottom"):
        plot.getAxis(side).enableAutoSIPrefix(False)
        plot.getAxis(side).setTextPen(DIM)
        plot.getAxis(side).setStyle(maxTickLevel=1, maxTextLevel=1)
