"""The window's frame: its pages, and a timer that redraws the one in view as often as it can afford."""

import time
from typing import cast

from PySide6.QtCore import QCoreApplication, QEvent, QEventLoop, QTimer
from PySide6.QtGui import QCloseEvent
from PySide6.QtWidgets import (
    QApplication,
    QComboBox,
    QHBoxLayout,
    QPushButton,
    QStackedWidget,
    QTabBar,
    QVBoxLayout,
    QWidget,
)

from qsr_lab.display.window.align_page import AlignPage
from qsr_lab.display.window.calibrate_page import CalibratePage
from qsr_lab.display.window.measure_page import MeasurePage
from qsr_lab.display.window.page import Page
from qsr_lab.display.window.review_page import ReviewPage
from qsr_lab.display.window.scan_page import ScanPage
from qsr_lab.display.window.style import ALARM, CAUTION, DIM, SHEET, Message, label
from qsr_lab.errors import QsrError
from qsr_lab.live.job import Job
from qsr_lab.right_of_way import giving_way

_SHORTEST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 0.5
_DRAWING_SHARE = 0.15
"""Of one core. Drawing and acquisition share Python's lock, so the window slows down instead."""


def application() -> QCoreApplication:
    return QApplication.instance() or QApplication(["qsr"])


class MainWindow(QWidget):
    def __init__(self, job: Job) -> None:
        super().__init__()
        self.error: BaseException | None = None
        self._job = job
        self._loop, self._timer = QEventLoop(self), QTimer(self, singleShot=True)
        self._timer.timeout.connect(self._tick)
        self._cpu_s = time.thread_time()
        self.align, self.calibrate, self.measure = AlignPage(job), CalibratePage(job), MeasurePage(job)
        self.scan, self.review = ScanPage(job), ReviewPage(job)
        self.tabs, self._pages = QTabBar(drawBase=False, expanding=False), QStackedWidget()
        pages = (self.align, self.calibrate, self.scan, self.measure, self.review)
        for name, page in zip(("Align", "Calibrate", "Scan", "Measure", "Review"), pages, strict=True):
            self.tabs.addTab(name)
            self._pages.addWidget(page)
        self.age, self.shutter = label(size_px=15), QPushButton("Close shutter")
        self.design, self.message = QComboBox(), Message(16)
        self.design.setToolTip("What the SLM shows. The bench file stays as it is")
        self.design.addItems(job.designs)
        self.design.textActivated.connect(self._switch_design)
        self.shutter.setCheckable(True)
        self.shutter.setVisible(job.rig.shutter is not None)
        self.shutter.toggled.connect(self._set_shutter)
        self._lay_out()

    @property
    def page(self) -> Page:
        return cast(Page, self._pages.currentWidget())

    def run(self, first: Page) -> None:
        """Returns when the window has been closed."""
        self._pages.setCurrentWidget(first)
        self.tabs.setCurrentIndex(self._pages.currentIndex())
        self.tabs.currentChanged.connect(self._turn_to)
        first.enter()
        self.show()
        self._timer.start(0)
        with giving_way():
            self._loop.exec()

    def interrupt(self) -> None:
        self.error = self.error or KeyboardInterrupt()

    def dispose(self) -> None:
        """Frees the devices. Qt objects are not left to the garbage collector, which runs in any thread."""
        self.close()
        try:
            self.page.leave()
            self.error = self.page.error or self.error
        finally:
            self.deleteLater()
            QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)

    def closeEvent(self, event: QCloseEvent) -> None:
        self._timer.stop()
        self._loop.quit()

    def refresh(self) -> None:
        page, standing = self.page, self._job.standing
        page.refresh()
        for index in range(self.tabs.count()):
            is_free = not page.holds_devices or index == self.tabs.currentIndex()
            if self.tabs.isTabEnabled(index) != is_free:
                self.tabs.setTabEnabled(index, is_free)
                self.tabs.setTabToolTip(index, "" if is_free else page.holds_devices)
        self.design.setEnabled(not page.holds_devices)
        self.shutter.setEnabled(page.can_work_shutter)
        self.measure.blank.setVisible(page is self.measure)
        if (text := standing.text()) != self.age.text():
            self.age.setText(text)
            self.age.setStyleSheet(f"color: {DIM if standing.is_usable else CAUTION};")

    def _lay_out(self) -> None:
        path = self._job.bench.path
        self.setWindowTitle(f"{path.name} – qsr-lab" if path else "qsr-lab")
        self.setStyleSheet(SHEET)
        bar = QHBoxLayout()
        bar.setContentsMargins(9, 6, 9, 0)
        bar.setSpacing(8)
        bar.addWidget(self.tabs)
        bar.addStretch()
        for widget in (
            self.age,
            label("   Design", size_px=15),
            self.design,
            self.measure.blank,
            self.shutter,
        ):
            bar.addWidget(widget)
        column = QVBoxLayout(self)
        column.setContentsMargins(4, 0, 4, 0)
        column.setSpacing(0)
        column.addLayout(bar)
        self.message.setContentsMargins(10, 6, 10, 0)
        column.addWidget(self.message)
        column.addWidget(self._pages, stretch=1)
        room = self.screen().availableSize()
        self.resize(min(1280, room.width() - 20), min(800, room.height() - 60))

    def _switch_design(self, design: str) -> None:
        job, page = self._job, self.page
        if design == job.bench.hologram.design:
            return
        try:
            page.leave()
            self.message.say(self._refusal_of(design), ALARM)
            self.design.setCurrentText(job.bench.hologram.design)
            if page is self.measure and job.standing.problem:
                self.tabs.setCurrentIndex(self._pages.indexOf(self.calibrate))
            else:
                page.enter()
        except Exception as error:
            self.error = error

    def _refusal_of(self, design: str) -> str:
        try:
            self._job.switch_design(design)
        except QsrError as error:
            return str(error)
        return ""

    def _turn_to(self, index: int) -> None:
        self.message.say("", ALARM)
        try:
            self.page.leave()
            self._pages.setCurrentIndex(index)
            self.page.enter()
        except Exception as error:
            self.error = error

    def _set_shutter(self, is_closed: bool) -> None:
        self._job.shutter_is_open = not is_closed
        self.shutter.setText("Open shutter" if is_closed else "Close shutter")
        try:
            self.page.set_shutter(not is_closed)
        except Exception as error:
            self.error = error

    def _tick(self) -> None:
        try:
            self.refresh()
        except Exception as error:  # Qt would print it and carry on with a frozen display.
            self.error = error
        if self.error or self.measure.is_over:
            self.close()
            return
        # This thread's time since the last tick includes the painting that followed it.
        cpu_s, self._cpu_s = self._cpu_s, time.thread_time()
        pause_s = min(max((self._cpu_s - cpu_s) / _DRAWING_SHARE, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S)
        self._timer.start(round(1e3 * pause_s))
