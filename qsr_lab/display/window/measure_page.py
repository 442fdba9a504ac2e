"""Prepares the readout without freezing the window, and then runs it."""

import time
from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QPushButton, QVBoxLayout

from qsr_lab.display.window.feed import Feed
from qsr_lab.display.window.page import Page, Worker
from qsr_lab.display.window.run_view import RunView
from qsr_lab.display.window.style import label
from qsr_lab.estimation.result import Estimate
from qsr_lab.live.job import Job
from qsr_lab.live.session import Session


class MeasurePage(Page):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.frames: int | None = None
        """After which the window closes."""
        self.on_estimate: Callable[[Estimate], None] | None = None
        self.offered: tuple[str | Path | None, bool] = (None, False)
        """The recording's path, and whether it takes whole frames."""
        self.view: RunView | None = None
        self.blank = QPushButton("Blank SLM")
        self.blank.setCheckable(True)
        self.blank.toggled.connect(self._set_blank)
        self.notice = label(size_px=20)
        self.notice.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.notice.setWordWrap(True)
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(0, 0, 0, 0)
        self._column.addWidget(self.notice)
        self._preparing: Worker | None = None
        self._feed: Feed | None = None
        self._entered_s, self._is_in_view = 0.0, False

    def enter(self) -> None:
        if self.view is not None:
            self.view.hide()
            self.view.deleteLater()
        self.view = self._feed = self._preparing = None
        self._entered_s, self._is_in_view = time.perf_counter(), True
        self.notice.show()
        if self.job.session is None:
            self._preparing = Worker(self.job.prepared_session)
        else:
            self._start(self.job.prepared_session())

    def leave(self) -> None:
        self._is_in_view = False
        if self._preparing is not None:
            self._preparing.join()
        if self._feed is not None:
            self._feed.stop()
        if (session := self.job.session) is not None:
            session.stop_recording()
            self.job.exposure_ms = session.exposure_ms if self._feed else self.job.exposure_ms
        if self.view is not None:
            self.offered = self.view.controls.offer
            self.job.pair = self.view.sliders.pair if self.view.sliders else self.job.pair

    def refresh(self) -> None:
        if self.view is not None:
            self.view.refresh()
        elif self._preparing is not None and self._preparing.is_running:
            seconds = time.perf_counter() - self._entered_s
            self.notice.setText(f"Preparing the readout: {seconds:.0f} s\nThe first run also compiles it.")
        elif self.job.session is not None:
            self._start(self.job.session)
        else:
            self.notice.setText(f"The readout cannot start.\n{self.error}")
        # A recording does not say which of its frames had no hologram.
        self.blank.setEnabled(self.view is not None and not self._is_recording)

    def set_shutter(self, is_open: bool) -> None:
        if self.job.session is not None and self._feed is not None and self._feed.is_running:
            self.job.session.set_shutter(is_open)
        else:
            super().set_shutter(is_open)

    @property
    def holds_devices(self) -> str:
        if self.frames is not None:
            return "This run ends by itself."
        if self._preparing is not None and self._preparing.is_running:
            return "The readout is being prepared."
        return "Stop the recording first." if self._is_recording else ""

    @property
    def error(self) -> BaseException | None:
        latest = self._feed or self._preparing
        return latest.error if latest else None

    @property
    def is_over(self) -> bool:
        """A run that fails stays in view, unless it was to close by itself."""
        has_ended = self._is_in_view and self._feed is not None and not self._feed.is_running
        return has_ended and (self.frames is not None or self.error is None)

    @property
    def _is_recording(self) -> bool:
        return self.job.session is not None and self.job.session.recording_path is not None

    def _start(self, session: Session) -> None:
        session.set_blank(self.blank.isChecked())
        self._feed = Feed(session, self.frames, self.on_estimate)
        self.view = RunView(self.job, session, self._feed)
        self.view.controls.offer_recording(*self.offered)
        self.notice.hide()
        self._column.addWidget(self.view)
        self.view.grab()  # The first drawing is slow, and would hold up the first frames.
        self._feed.start()

    def _set_blank(self, is_blank: bool) -> None:
        if is_blank and self._is_recording:  # A click that came before the button was greyed.
            return self.blank.setChecked(False)
        self.blank.setText("Show hologram" if is_blank else "Blank SLM")
        if self.job.session is not None:
            self.job.session.set_blank(is_blank)
