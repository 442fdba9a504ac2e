"""Lays the window out, and redraws it from the newest frame as often as it can afford."""

import math
import time
from collections.abc import Callable

from PySide6.QtCore import QCoreApplication, QEvent, QEventLoop, QTimer
from PySide6.QtGui import QCloseEvent
from PySide6.QtWidgets import QApplication, QGridLayout, QSizePolicy, QVBoxLayout, QWidget

from qsr_lab.arrays import Vector
from qsr_lab.display.window.alerts import Alerts
from qsr_lab.display.window.charts import Counts, Traces
from qsr_lab.display.window.controls import Controls, PairSliders
from qsr_lab.display.window.feed import Feed, Snapshot
from qsr_lab.display.window.figures import Figures
from qsr_lab.display.window.images import CameraView, HologramView
from qsr_lab.display.window.style import ALARM, CAUTION, DIM, SHEET, label
from qsr_lab.live.session import Session

_SHORTEST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 0.5
_DRAWING_SHARE = 0.15
"""Of one core. Drawing and acquisition share Python's lock, so the window slows down instead."""


def application() -> QCoreApplication:
    return QApplication.instance() or QApplication(["qsr"])


class MainWindow(QWidget):
    def __init__(
        self,
        session: Session,
        feed: Feed,
        *,
        closes_itself: bool,
        move_pair: Callable[[Vector], None] | None,
        pair: Vector | None,
    ) -> None:
        super().__init__()
        self.error: BaseException | None = None
        self._feed, self._closes_itself = feed, closes_itself
        self._loop, self._timer = QEventLoop(self), QTimer(self, singleShot=True)
        self._timer.timeout.connect(self._tick)
        self._cpu_s = time.thread_time()
        self._drawn: Snapshot | None = None
        self._rate_from: tuple[int, float] | None = None
        self._rate = math.nan

        readout = session.setup.readout
        self.figures, self.alerts, self.traces = Figures(), Alerts(), Traces()
        self.camera, self.hologram = CameraView(readout), HologramView(session.setup.levels)
        self.counts = Counts(readout.labels)
        self.message, self.progress = label(size_px=16, colour=CAUTION), label(colour=DIM)
        self.controls = Controls(session, feed, self._say)
        self.sliders = PairSliders(pair or (0.0, 0.0, 0.0), move_pair, feed) if move_pair else None
        self._lay_out()

    def run(self) -> None:
        """Returns when the window has been closed."""
        self.show()
        self._timer.start(0)
        self._loop.exec()

    def interrupt(self) -> None:
        self.error = self.error or KeyboardInterrupt()

    def dispose(self) -> None:
        """Qt objects must not be left to the garbage collector, which may run in any thread."""
        self.close()
        self.deleteLater()
        QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)

    def closeEvent(self, event: QCloseEvent) -> None:
        self._timer.stop()
        self._loop.quit()

    def _lay_out(self) -> None:
        self.setWindowTitle("qsr-lab")
        self.setStyleSheet(SHEET)
        charts = QGridLayout()
        charts.addWidget(self.camera, 0, 0, 2, 1)
        charts.addWidget(self.hologram, 0, 1)
        charts.addWidget(self.counts, 1, 1)
        charts.addWidget(self.traces, 0, 2, 2, 1)
        for column, stretch in enumerate((4, 2, 5)):
            charts.setColumnStretch(column, stretch)
        for widget in (self.camera, self.hologram, self.counts, self.traces):
            widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
            widget.setMinimumSize(140, 120)
        self.message.setWordWrap(True)
        self.message.hide()
        page = QVBoxLayout(self)
        page.setSpacing(0)
        for part in (self.figures, self.alerts, self.message):
            page.addWidget(part)
        page.addLayout(charts, stretch=1)
        for row in filter(None, (self.sliders, self.controls, self.progress)):
            page.addWidget(row)
        for line in (self.message, self.progress):
            line.setContentsMargins(10, 2, 10, 2)
        self.resize(1280, 800)

    def _tick(self) -> None:
        is_running = self._feed.is_running
        try:
            self.refresh()
            if not is_running:
                self._show_end()
        except Exception as error:  # Qt would print it and carry on with a frozen display.
            self.error = error
        if self.error or (not is_running and (self._closes_itself or not self._feed.error)):
            self.close()
            return
        # This thread's time since the last tick includes the painting that followed it.
        cpu_s, self._cpu_s = self._cpu_s, time.thread_time()
        pause_s = min(max((self._cpu_s - cpu_s) / _DRAWING_SHARE, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S)
        self._timer.start(round(1e3 * pause_s))

    def refresh(self) -> None:
        self.controls.follow_session()
        if (snapshot := self._feed.snapshot()) is None or self._feed.error:
            return
        now_s = time.monotonic()
        self.alerts.present(snapshot, now_s)
        if self._drawn is None or snapshot.reading is not self._drawn.reading:
            self.camera.present(snapshot.reading.frame.pixels)
            self.counts.present(snapshot.reading.estimate.counts)
            self._show_progress(snapshot, now_s)
        if self._drawn is None or snapshot.shown is not self._drawn.shown:
            self.figures.present(snapshot.shown, snapshot.averaged)
            self.traces.present(snapshot.history)
        self._drawn = snapshot

    def _show_progress(self, snapshot: Snapshot, now_s: float) -> None:
        reading, frames = snapshot.reading, snapshot.statuses.total()
        if self._rate_from is None or now_s - self._rate_from[1] >= 1:
            if self._rate_from is not None:
                self._rate = (frames - self._rate_from[0]) / (now_s - self._rate_from[1])
            self._rate_from = frames, now_s
        parts = [f"frame {reading.estimate.frame}", f"exposure {reading.exposure_ms:.4g} ms"]
        parts += [f"{self._rate:.1f} frames/s"] if math.isfinite(self._rate) else []
        parts += (
            [f"power {reading.estimate.power_w:.4g} W"] if math.isfinite(reading.estimate.power_w) else []
        )
        self.progress.setText("   ·   ".join(parts))

    def _show_end(self) -> None:
        if self._feed.error and self.controls.isEnabled():
            self.controls.setEnabled(False)
            self.figures.present(None, 0)
            self.alerts.status.set("STOPPED", ALARM)
            self._say(f"The run has stopped. {self._feed.error}")

    def _say(self, text: str) -> None:
        self.message.setText(text)
        self.message.setVisible(bool(text))
