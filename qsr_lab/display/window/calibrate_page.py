"""Calibration and the quick trim, with progress and a way out."""

import threading
import time

from PySide6.QtWidgets import QHBoxLayout, QPlainTextEdit, QProgressBar, QPushButton, QVBoxLayout

from qsr_lab.bench.calibration import StepResult
from qsr_lab.display.window.page import Page, Worker
from qsr_lab.display.window.style import ALARM, CAUTION, DIM, GOOD, TEXT, label, paragraph
from qsr_lab.live.job import Cancelled, Job

_INVITATION = "Turn on one point source, where the pair's midpoint will be. Calibration opens the shutter."
_NO_FILE = "A calibration is kept beside its bench file. Save the bench, and open that file."


class CalibratePage(Page):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.full, self.quick = QPushButton("Calibrate"), QPushButton("Quick trim")
        self.resume, self.cancel = QPushButton("Resume"), QPushButton("Cancel")
        self.quick.setToolTip("Pointing, focus, pupil and low-order aberration, on top of a full calibration")
        self.resume.setToolTip("Only the steps that are missing or out of date")
        self.answer = QPushButton("Done, go on")
        self.message, self.task = paragraph(18), label(size_px=15, colour=DIM)
        self.bar, self.steps = QProgressBar(maximum=1000, textVisible=False), QPlainTextEdit(readOnly=True)
        self.steps.setFont(label(size_px=15).font())
        self._worker: Worker | None = None
        self._cancelled, self._answered = threading.Event(), threading.Event()
        self._request, self._progress, self._started_s = "", ("", 0.0), 0.0
        self._finished: dict[str, StepResult] = {}
        self.full.clicked.connect(lambda: self._start())
        self.quick.clicked.connect(lambda: self._start(quick=True))
        self.resume.clicked.connect(lambda: self._start(resume=True))
        self.cancel.clicked.connect(self._cancel)
        self.answer.clicked.connect(self._answered.set)
        self._lay_out()

    def enter(self) -> None:
        standing = self.job.standing
        self._finished = dict(standing.calibration)
        if self.job.calibrate is None:
            self._say(_NO_FILE, CAUTION)
        else:
            self._say(f"{standing.problem} {_INVITATION}".strip(), CAUTION if standing.problem else TEXT)
        self.refresh()

    def leave(self) -> None:
        if self._worker is not None:
            self._cancel()
            self._worker.join()

    def refresh(self) -> None:
        if self._worker is not None and not self._worker.is_running:
            self._conclude(self._worker.error)
        is_busy, standing = self._worker is not None, self.job.standing
        can_start = not is_busy and self.job.calibrate is not None
        self.full.setEnabled(can_start)
        self.quick.setEnabled(can_start and standing.is_usable and not self.job.bench.optics.second_pass)
        self.resume.setEnabled(can_start and bool(standing.calibration and standing.problem))
        self.cancel.setEnabled(is_busy and not self._cancelled.is_set())
        self.answer.setVisible(bool(self._request))
        task, fraction = self._progress if is_busy else ("", 0.0)
        self.bar.setValue(round(1000 * fraction))
        self.task.setText(f"{task}   ·   {time.perf_counter() - self._started_s:.0f} s so far" * is_busy)
        if is_busy:
            doing = "Cancelling…" if self._cancelled.is_set() else "Calibrating. Keep the bench still."
            self._say(self._request or doing, CAUTION if self._request else TEXT)
        text = "\n\n".join(
            "\n".join([f"{name} ({step.verdict})", step.summary, *step.warnings])
            for name, step in list(self._finished.items())
        )
        if text != self.steps.toPlainText():
            self.steps.setPlainText(text)

    @property
    def holds_devices(self) -> str:
        return "Wait for the calibration, or cancel it." if self._worker else ""

    @property
    def can_work_shutter(self) -> bool:
        return self._worker is None

    def _start(self, **options: bool) -> None:
        self._cancelled.clear()
        self._progress, self._started_s = ("starting", 0.0), time.perf_counter()
        self._finished = self._finished if options else {}
        self._worker = Worker(lambda: self._work(options))
        self.refresh()

    def _work(self, options: dict[str, bool]) -> None:
        job = self.job
        assert job.calibrate is not None
        job.session = None
        try:
            job.rig.camera.set_exposure(job.bench.camera.exposure_ms)
            self.set_shutter(True)
            with job.one_source():
                job.calibrate(**options, ask=self._ask, progress=self._report, on_step=self._keep)
        finally:
            job.review_calibration()
            self.set_shutter(job.shutter_is_open)

    def _report(self, task: str, fraction: float) -> None:
        if self._cancelled.is_set():
            raise Cancelled
        self._progress = task, fraction

    def _keep(self, name: str, step: StepResult) -> None:
        self._finished[name] = step

    def _ask(self, request: str) -> None:
        self._answered.clear()
        self._request = request
        if not self._cancelled.is_set():
            self._answered.wait()
        self._request = ""
        self._report(*self._progress)

    def _cancel(self) -> None:
        self._cancelled.set()
        self._answered.set()

    def _conclude(self, error: BaseException | None) -> None:
        standing, path = self.job.standing, self.job.bench.path
        self._worker, self._finished = None, dict(standing.calibration)
        if isinstance(error, Cancelled):
            kept = "The finished steps are saved; Resume goes on from them." * bool(standing.calibration)
            self._say(
                f"Cancelled. {'The calibration is unchanged.' if standing.is_usable else kept}", CAUTION
            )
        elif error is not None:
            self._say(str(error) or repr(error), ALARM)
        else:
            report = f"The report is {path.with_suffix('.calibration.pdf').name}. " if path else ""
            then = "Turn on the second source, and go" if self.job.bench.sources.count == 2 else "Go"
            has_warned = any(step.warnings for step in standing.calibration.values())
            verdict = "Done, with the warnings below." if has_warned else "Done."
            self._say(f"{verdict} {report}{then} to Measure.", CAUTION if has_warned else GOOD)

    def _say(self, text: str, colour: str) -> None:
        if text != self.message.text():
            self.message.setText(text)
            self.message.setStyleSheet(f"color: {colour};")

    def _lay_out(self) -> None:
        row = QHBoxLayout()
        row.setSpacing(8)
        for button in (self.full, self.quick, self.resume, self.cancel, self.answer):
            row.addWidget(button)
        row.addStretch()
        page = QVBoxLayout(self)
        page.setContentsMargins(9, 18, 9, 12)
        page.setSpacing(12)
        page.addWidget(self.message)
        page.addLayout(row)
        for widget in (self.bar, self.task):
            page.addWidget(widget)
        page.addWidget(self.steps, stretch=1)
