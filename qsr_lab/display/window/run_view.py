"""A run in progress: figures, lamps, images, traces and controls."""

import math
import time

from PySide6.QtWidgets import QGridLayout, QHBoxLayout, QSizePolicy, QVBoxLayout, QWidget

from qsr_lab.display.window.alerts import Alerts
from qsr_lab.display.window.camera_panel import CameraPanel
from qsr_lab.display.window.charts import Counts, Traces
from qsr_lab.display.window.controls import Controls, Notes, PairSliders
from qsr_lab.display.window.feed import Feed, Snapshot
from qsr_lab.display.window.figures import Figures
from qsr_lab.display.window.images import HologramView
from qsr_lab.display.window.style import ALARM, CAUTION, DIM, Message, label
from qsr_lab.estimation.wording import PAIR, PLACE
from qsr_lab.instrument.run import Reading
from qsr_lab.live.job import Job
from qsr_lab.live.session import Session


class RunView(QWidget):
    def __init__(self, job: Job, session: Session, feed: Feed) -> None:
        super().__init__()
        self._job, self._session, self._feed = job, session, feed
        self._drawn: Snapshot | None = None
        self._rate_from: tuple[int, float] | None = None
        self._rate = math.nan

        readout, names = session.setup.readout, PLACE if job.bench.sources.count == 1 else PAIR
        self.figures, self.alerts, self.traces = Figures(names, readout.unit_nm), Alerts(), Traces(names)
        self.message, self.notice, self.progress = Message(16), Message(16), label(colour=DIM)
        self.panel, self.hologram = CameraPanel(self.message.say), HologramView(session.setup.levels)
        self.camera = self.panel.view
        self.camera.frame_on(readout.pixels)
        self.camera.mark(readout.spots.reshape(-1, 2), readout.labels, readout.spots[:, 0])
        self._saturation_adu = readout.extractor.saturation_adu
        self.counts = Counts(readout.labels)
        self.controls, self.notes = (
            Controls(job, session, feed, self.message.say),
            Notes(session, self.message.say),
        )
        self.sliders = PairSliders(names, job.pair, job.move_pair, feed) if job.move_pair else None
        self._lay_out()

    def refresh(self) -> None:
        self.notes.follow_session()
        self.controls.follow_session()
        if self._feed.error:
            return self._show_end()
        if (snapshot := self._feed.snapshot()) is None:
            return
        now_s = time.perf_counter()
        self.notice.say(snapshot.notice, CAUTION)
        self.alerts.present(snapshot, now_s, self._remedy(snapshot.reading))
        if self._drawn is None or snapshot.reading is not self._drawn.reading:
            self.panel.present(snapshot.reading.frame.pixels, self._saturation_adu)
            self.counts.present(snapshot.reading.estimate.counts)
            self._show_progress(snapshot, now_s)
        if self._drawn is None or snapshot.shown is not self._drawn.shown:
            self.figures.present(snapshot.shown, snapshot.averaged)
            self.traces.present(snapshot.history)
        self.hologram.image.setVisible(not self._session.is_blank)
        self._drawn = snapshot

    def _remedy(self, reading: Reading) -> str:
        if not self._job.shutter_is_open:
            return "The shutter is closed."
        return "The SLM is blank." if self._session.is_blank else self._session.remedy(reading)

    def _lay_out(self) -> None:
        charts = QGridLayout()
        charts.addWidget(self.panel, 0, 0, 2, 1)
        charts.addWidget(self.hologram, 0, 1)
        charts.addWidget(self.counts, 1, 1)
        charts.addWidget(self.traces, 0, 2, 2, 1)
        for column, stretch in enumerate((5, 2, 5)):
            charts.setColumnStretch(column, stretch)
        for widget in (self.panel, self.hologram, self.counts, self.traces):
            widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
            widget.setMinimumSize(140, 90)
        self.progress.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        for line in (self.message, self.notice, self.progress):
            line.setContentsMargins(10, 2, 10, 2)
        last_row = QHBoxLayout()
        last_row.addWidget(self.progress, stretch=1)
        last_row.addWidget(self.notes, stretch=1)
        page = QVBoxLayout(self)
        page.setContentsMargins(0, 0, 0, 4)
        page.setSpacing(0)
        for part in (self.figures, self.alerts, self.notice, self.message):
            page.addWidget(part)
        page.addLayout(charts, stretch=1)
        for row in filter(None, (self.sliders, self.controls)):
            page.addWidget(row)
        page.addLayout(last_row)

    def _show_progress(self, snapshot: Snapshot, now_s: float) -> None:
        estimate, frames = snapshot.reading.estimate, snapshot.statuses.total()
        if self._rate_from is None or now_s - self._rate_from[1] >= 1:
            if self._rate_from is not None:
                self._rate = (frames - self._rate_from[0]) / (now_s - self._rate_from[1])
            self._rate_from = frames, now_s
        parts = {
            "frame {}": estimate.frame,
            "exposure {:.4g} ms": snapshot.reading.exposure_ms,
            "{:.1f} frames/s": self._rate,
            "misfit {:.2f} (limit 1)": estimate.misfit,
            "power {:.4g} W": estimate.power_w,
        }
        known = (text.format(value) for text, value in parts.items() if math.isfinite(value))
        self.progress.setText("   ·   ".join(known))

    def _show_end(self) -> None:
        if self.controls.isEnabled():
            self.controls.setEnabled(False)
            self.figures.present(None, 0)
            self.alerts.status.set("STOPPED", ALARM)
            self.message.say(f"The run has stopped. {self._feed.error}", ALARM)
