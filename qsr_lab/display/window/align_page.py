"""The camera live, with test patterns and what to move."""

import numpy as np
from PySide6.QtWidgets import QButtonGroup, QGridLayout, QHBoxLayout, QPushButton, QSizePolicy, QVBoxLayout

from qsr_lab.display import align_text
from qsr_lab.display.window.camera_panel import CameraPanel
from qsr_lab.display.window.controls import exposure_box, show_quietly
from qsr_lab.display.window.images import HologramView
from qsr_lab.display.window.page import Page, Worker
from qsr_lab.display.window.style import ALARM, CAUTION, DIM, GOOD, Message, label, paragraph
from qsr_lab.errors import QsrError
from qsr_lab.live.align.aligner import Aligner, View
from qsr_lab.live.align.patterns import pattern_names
from qsr_lab.live.job import Job

_HINTS = {
    "blank": "Bring the spot into its ring, and focus it.",
    "grating": "Turn the polariser until spot 0 is dimmest.",
    "outline": "Light outside the pupil goes to the four outer spots. Centre the beam to dim them.",
    "hologram": "The exposure set here is used in Measure. Turn all sources on. The zero order may saturate.",
}


class AlignPage(Page):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.first_pattern, self.sets_exposure = "blank", False
        self.view: View | None = None
        """The one that is drawn."""
        self._aligner: Aligner | None = None
        self._worker: Worker | None = None
        self._newest: View | None = None
        self._surveyed = 1.0
        self.message = Message(14)
        self.panel, self.levels = (
            CameraPanel(self.message.say),
            HologramView(np.zeros(job.rig.slm.shape), "SLM"),
        )
        self.camera = self.panel.view
        self.peak, self.focus = (label("-", size_px=40, digits=True) for _ in range(2))
        self.hint, self.measured = paragraph(14, DIM), paragraph(14)
        self.advice = paragraph(16)
        names = pattern_names(job.bench)
        self.patterns = {name: QPushButton(name.capitalize().replace("2", " 2")) for name in names}
        self._group = QButtonGroup(self)
        for name, button in self.patterns.items():
            button.setCheckable(True)
            self._group.addButton(button)
            button.clicked.connect(lambda _, name=name: self._show(name))
        self.exposure = exposure_box(job.exposure_ms)
        self.auto, self.survey = QPushButton("Auto exposure: peak to 60%"), QPushButton("Survey")
        self.auto.setToolTip("Changes the exposure until the brightest spot is at about 60% of full scale")
        self.survey.setToolTip("Find the beam on the SLM, which way focus lies, and how the camera is turned")
        self.exposure.valueChanged.connect(lambda ms: self._aligner and self._aligner.set_exposure(ms))
        self.auto.clicked.connect(lambda: self._aligner and self._aligner.set_exposure())
        self.survey.clicked.connect(lambda: self._aligner and self._aligner.survey())
        self._lay_out()

    def enter(self) -> None:
        self.view = self._newest = self._aligner = self._worker = None
        try:
            self._aligner = aligner = Aligner(self.job.bench, self.job.rig, self.first_pattern)
        except QsrError as error:
            return self._advise([str(error)], ALARM)
        self.patterns[self.first_pattern].setChecked(True)
        rows, columns = self.job.rig.camera.shape
        self.camera.frame_on(np.array([(0, 0), (rows - 1, columns - 1)]))
        aligner.survey()
        self._expose(aligner, self.first_pattern, self.sets_exposure)
        self._surveyed, self._worker = 0.0, Worker(lambda: self._work(aligner))

    def leave(self) -> None:
        if self._aligner is not None and self._worker is not None:
            self._aligner.stop()
            self._worker.join()
            self.job.exposure_ms = self._aligner.run_exposure_ms or self.job.exposure_ms

    def refresh(self) -> None:
        if self._worker is None:
            return
        if self.error:
            return self._advise([f"Alignment has stopped. {self.error}"], ALARM)
        self.survey.setEnabled(self._surveyed >= 1)
        if self._surveyed < 1:
            return self._advise([f"Surveying: {self._surveyed:.0%}. Keep the bench still."], DIM)
        if (view := self._newest) is None or view is self.view:
            return
        if self.view is None or view.pattern is not self.view.pattern:
            self.levels.image.setImage(view.pattern.levels, levels=(0, 2**self.job.bench.slm.bits - 1))
            self.hint.setText(_HINTS[view.pattern.name.rstrip("2")])
        if self.view is None or view.exposure_ms != self.view.exposure_ms:
            show_quietly(self.exposure, view.exposure_ms)
        self.panel.present(view.pixels, view.saturation_adu)
        self.camera.mark(view.expected, view.pattern.labels, view.expected, view.found)
        self.peak.setText("full" if view.peak >= 1 else align_text.peak_text(view))
        self.peak.setStyleSheet(f"color: {ALARM};" if view.peak >= 1 else "")
        self.focus.setText(align_text.focus_text(view))
        self.measured.setText("\n".join(align_text.measured_lines(view)))
        self._advise(align_text.advice_lines(view), CAUTION if view.advice else GOOD)
        self.view = view

    def set_shutter(self, is_open: bool) -> None:
        if self._aligner is not None and self._worker is not None and self._worker.is_running:
            self._aligner.set_shutter(is_open)
        else:
            super().set_shutter(is_open)

    @property
    def error(self) -> BaseException | None:
        return self._worker.error if self._worker else None

    def _show(self, pattern: str) -> None:
        if self._aligner is not None:
            self._aligner.show(pattern)
            self._expose(self._aligner, pattern, False)

    def _expose(self, aligner: Aligner, pattern: str, is_automatic: bool) -> None:
        """The hologram is seen as a run would see it. Other patterns are far brighter, and would saturate."""
        is_as_run = pattern == "hologram" and not is_automatic
        aligner.set_exposure((aligner.run_exposure_ms or self.job.exposure_ms) if is_as_run else None)

    def _work(self, aligner: Aligner) -> None:
        def report(task: str, fraction: float) -> None:
            self._surveyed, self._newest = fraction, None

        with self.job.one_source():
            for view in aligner.views(report):
                self._newest = view

    def _advise(self, lines: list[str], colour: str) -> None:
        if (text := "\n\n".join(lines)) != self.advice.text():
            self.advice.setText(text)
            self.advice.setStyleSheet(f"color: {colour};")

    def _lay_out(self) -> None:
        self.levels.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.levels.setFixedHeight(150)
        top = QGridLayout()
        for column, (title, figure) in enumerate(
            (("Peak, of full scale", self.peak), ("Focus, 1 is flawless", self.focus))
        ):
            top.addWidget(label(title, size_px=15, colour=DIM), 1, column)
            top.addWidget(figure, 2, column)
            top.setColumnStretch(column, 1)
        top.addWidget(self.levels, 0, 2, 4, 1)
        top.setColumnStretch(2, 1)
        top.setRowStretch(3, 1)
        side = QVBoxLayout()
        side.setSpacing(10)
        side.addLayout(top)
        side.addWidget(self.hint)
        side.addWidget(self.measured)
        side.addWidget(self.advice, stretch=1)
        side.addWidget(self.message)
        middle = QHBoxLayout()
        middle.addWidget(self.panel, stretch=1)
        middle.addLayout(side, stretch=1)
        row = QHBoxLayout()
        row.setSpacing(6)
        for part in (label("Pattern"), *self.patterns.values()):
            row.addWidget(part)
        row.addStretch()
        for part in (label("Exposure"), self.exposure, self.auto, self.survey):
            row.addWidget(part)
        page = QVBoxLayout(self)
        page.addLayout(middle, stretch=1)
        page.addLayout(row)
