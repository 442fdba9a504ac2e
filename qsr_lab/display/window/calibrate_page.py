"""Calibration and the quick trim, with what each step found."""

import threading
from typing import NamedTuple

from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QFrame, QHBoxLayout, QPushButton, QScrollArea, QSizePolicy, QVBoxLayout, QWidget

from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import STEPS, StepResult
from qsr_lab.display.window.pictures import Picture, dark_pixels
from qsr_lab.display.window.style import ALARM, CAUTION, GOOD, TEXT, Message, paragraph
from qsr_lab.display.window.task_page import TaskPage
from qsr_lab.live.job import Cancelled, Job

_INVITATION = "Turn on one point source, where the pair's midpoint will be. Calibration opens the shutter."
_NO_FILE = "A calibration is kept beside its bench file. Save the bench, and open that file."
_PICTURE_PX = 190


class _Shown(NamedTuple):
    result: StepResult
    picture: Array


class StepRow(QWidget):
    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name
        self.title, self.text, self.picture = Message(17), paragraph(14), Picture()
        self.picture.setFixedHeight(_PICTURE_PX)
        words = QVBoxLayout()
        words.addWidget(self.title)
        words.addWidget(self.text, stretch=1)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 4, 0, 4)
        row.addLayout(words, stretch=2)
        row.addWidget(self.picture, stretch=3)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Minimum)
        self.setMinimumHeight(_PICTURE_PX + 8)
        self.hide()

    def present(self, shown: _Shown | None) -> bool:
        """Whether it shows something new."""
        self.setVisible(shown is not None)
        if shown is None or shown.picture is self.picture.pixels:
            return False
        result = shown.result
        self.title.say(f"{self._name}: {result.verdict}", CAUTION if result.warnings else GOOD)
        self.text.setText("\n".join([result.summary, *result.warnings]))
        self.picture.present(shown.picture)
        return True


class CalibratePage(TaskPage):
    name = "calibration"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.full, self.quick = QPushButton("Calibrate"), QPushButton("Quick trim")
        self.resume, self.answer = QPushButton("Resume"), QPushButton("Done, go on")
        self.quick.setToolTip("Pointing, focus, pupil and low-order aberration, on top of a full calibration")
        self.resume.setToolTip("Only the steps that are missing or out of date")
        self.steps, self._scroll = {name: StepRow(name) for name in STEPS}, QScrollArea()
        self._answered = threading.Event()
        self._request = self._advice = ""
        self._finished: dict[str, _Shown] = {}
        self.full.clicked.connect(lambda: self._start())
        self.quick.clicked.connect(lambda: self._start(quick=True))
        self.resume.clicked.connect(lambda: self._start(resume=True))
        self.answer.clicked.connect(self._answered.set)
        self._lay_out()

    def enter(self) -> None:
        problem = self.job.standing.problem
        if self.job.workbench is None or self.job.bench.path is None:
            self.message.say(_NO_FILE, CAUTION)
        else:
            self._show_stored()
            self.message.say(f"{problem} {_INVITATION}".strip(), CAUTION if problem else TEXT)
        self.refresh()

    def refresh(self) -> None:
        super().refresh()
        standing = self.job.standing
        can_start = not self.is_busy and None not in (self.job.workbench, self.job.bench.path)
        self.full.setEnabled(can_start)
        self.quick.setEnabled(can_start and standing.is_usable)
        self.resume.setEnabled(can_start and standing.can_resume)
        self.answer.setVisible(bool(self._request))
        if self.is_busy:
            doing = "Cancelling…" if self._cancelled.is_set() else "Calibrating. Keep the bench still."
            self.message.say(self._request or doing, CAUTION if self._request else TEXT)
        for name, row in self.steps.items():
            if row.present(self._finished.get(name)) and self.is_busy:
                # Only once the row has its place.
                QTimer.singleShot(50, row, lambda row=row: self._scroll.ensureWidgetVisible(row))

    def _start(self, **options: bool) -> None:
        self._finished, self._advice = self._finished if options else {}, ""
        self._begin(lambda: self._work(options))

    def _work(self, options: dict[str, bool]) -> None:
        job = self.job
        assert job.workbench is not None
        job.session = None
        self._advice = job.workbench.calibrate(
            job.bench, **options, ask=self._ask, progress=self._report, on_step=self._keep
        )

    def _keep(self, name: str, step: StepResult) -> None:
        assert self.job.workbench is not None
        picture = dark_pixels(self.job.workbench.step_figure(name, step), 2 * _PICTURE_PX)
        self._finished[name] = _Shown(step, picture)

    def _show_stored(self) -> None:
        before, self._finished = self._finished, {}
        for name, step in self.job.standing.calibration.items():
            old = before.get(name)
            if old and (old.result.finished, old.result.summary) == (step.finished, step.summary):
                self._finished[name] = old
            else:
                self._keep(name, step)

    def _ask(self, request: str) -> None:
        self._answered.clear()
        self._request = request
        if not self._cancelled.is_set():
            self._answered.wait()
        self._request = ""
        self._report(*self._progress)

    def _cancel(self) -> None:
        super()._cancel()
        self._answered.set()

    def _conclude(self, error: BaseException | None) -> None:
        standing, path = self.job.standing, self.job.bench.path
        self._show_stored()
        if isinstance(error, Cancelled):
            unchanged = " The calibration in force is unchanged." * standing.is_usable
            kept = " Resume goes on from the finished steps." * standing.can_resume
            self.message.say(f"Cancelled.{unchanged}{kept}", CAUTION)
        elif error is not None:
            self.message.say(str(error) or repr(error), ALARM)
        else:
            report = f"The report is {path.with_suffix('.calibration.pdf').name}. " if path else ""
            then = "turn on the second source and go" if self.job.bench.sources.count == 2 else "go"
            has_warned = any(step.warnings for step in standing.calibration.values())
            verdict = "Done, with the warnings below." if has_warned else "Done."
            text = f"{verdict} {report}Scan with this source, or {then} to Measure. {self._advice}"
            self.message.say(" ".join(text.split()), CAUTION if has_warned else GOOD)

    def _lay_out(self) -> None:
        row = QHBoxLayout()
        row.setSpacing(8)
        for part in (self.full, self.quick, self.resume, self.cancel, self.answer, self.task):
            row.addWidget(part)
        row.addStretch()
        rows = QVBoxLayout(sheet := QWidget())
        rows.setContentsMargins(0, 0, 0, 0)
        for step in self.steps.values():
            rows.addWidget(step)
        rows.addStretch()
        self._scroll.setWidget(sheet)
        self._scroll.setWidgetResizable(True)
        self._scroll.setFrameShape(QFrame.Shape.NoFrame)
        page = QVBoxLayout(self)
        page.setContentsMargins(9, 12, 9, 9)
        page.setSpacing(10)
        page.addWidget(self.message)
        page.addLayout(row)
        page.addWidget(self.bar)
        page.addWidget(self._scroll, stretch=1)
