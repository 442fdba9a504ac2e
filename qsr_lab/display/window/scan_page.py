"""Runs a scan with repeats, and shows its figure as it grows."""

import time
from pathlib import Path

from PySide6.QtWidgets import (
    QCheckBox,
    QDoubleSpinBox,
    QFormLayout,
    QHBoxLayout,
    QLineEdit,
    QPushButton,
    QSpinBox,
    QVBoxLayout,
    QWidget,
)

from qsr_lab.arrays import Array
from qsr_lab.display.window.names import dated_name, unused_name
from qsr_lab.display.window.pictures import Picture, dark_pixels
from qsr_lab.display.window.style import ALARM, CAUTION, GOOD, TEXT
from qsr_lab.display.window.task_page import TaskPage
from qsr_lab.live.job import Cancelled, Drawable, Job, ScanOptions

_INVITATION = (
    "Turn on one point source. It is put at +l and at -l in turn, and the two frames are estimated as a "
    "pair. The figure shows the mean squared error times the photon number, with its bounds."
)
FIGURE_PX = 760
_DRAWING_SHARE = 0.15


class ScanPage(TaskPage):
    name = "scan"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        bench = job.bench
        self.designs = {name: QCheckBox(name.replace("&", "&&")) for name in job.designs}
        self.designs[bench.hologram.design].setChecked(True)
        self.axes = {axis: QCheckBox(axis) for axis in "xyz" if axis in bench.sources.axes}
        next(iter(self.axes.values())).setChecked(True)
        self.to = QDoubleSpinBox(decimals=3, minimum=0.001, maximum=0.5, singleStep=0.05, value=0.2)
        self.points = QSpinBox(minimum=2, maximum=1000, value=9)
        self.repeats = QSpinBox(minimum=2, maximum=10_000, singleStep=50, value=200)
        self.exposures = QLineEdit(placeholderText="automatic, or like 1 10")
        self.exposures.setToolTip(
            "Of a repeat's two frames together. Automatic: the bench's, or less if need be"
        )
        self.stage = QCheckBox("move the source by its stage")
        self.stage.setEnabled(bool(bench.stage.by_axis()))
        self.path = QLineEdit(dated_name("scan", ".h5"))
        self.path.setToolTip("Keeps every frame. The figure and its table are saved beside it")
        self.start, self.picture, self._form = QPushButton("Scan"), Picture(), QWidget()
        self._pixels: Array | None = None
        self._next_drawing_s = 0.0
        self._outcome: tuple[str, list[str]] = ("", [])
        self.start.clicked.connect(self._start)
        self._lay_out()
        self.message.say(_INVITATION, TEXT)

    def enter(self) -> None:
        self.refresh()

    def refresh(self) -> None:
        super().refresh()
        self._form.setEnabled(not self.is_busy)
        self.start.setEnabled(not self.is_busy and self.job.workbench is not None)
        self.picture.present(self._pixels)

    def _start(self) -> None:
        try:
            exposures_ms = [float(word) for word in self.exposures.text().replace(", ", " ").split()]
        except ValueError:
            return self.message.say("Write the exposures as numbers with spaces between, like 0.5 5.", ALARM)
        designs = [name for name, box in self.designs.items() if box.isChecked()]
        axes = "".join(axis for axis, box in self.axes.items() if box.isChecked())
        if not (designs and axes and self.path.text().strip()):
            return self.message.say("Choose at least one design and one axis, and name the file.", ALARM)
        options = ScanOptions(
            self.repeats.value(),
            designs,
            exposures_ms or None,
            axes,
            self.to.value(),
            self.points.value(),
            self.stage.isChecked(),
            Path(self.path.text().strip()).expanduser(),
        )
        self._pixels, self._next_drawing_s = None, 0.0
        self.message.say("Scanning. Keep the bench still.", TEXT)
        self._begin(lambda: self._work(options))

    def _work(self, options: ScanOptions) -> None:
        assert self.job.workbench is not None
        scan, saved, cautions = self.job.workbench.scan(options, self._report, self._draw)
        self._outcome, self._next_drawing_s = (saved, cautions), 0.0
        self._draw(scan)

    def _draw(self, scan: Drawable) -> None:
        """Points that come faster are drawn with a later one, so that the scan does not wait."""
        if (began_s := time.perf_counter()) >= self._next_drawing_s:
            self._pixels = dark_pixels(scan.figure(), FIGURE_PX)
            self._next_drawing_s = began_s + (time.perf_counter() - began_s) / _DRAWING_SHARE

    def _conclude(self, error: BaseException | None) -> None:
        if isinstance(error, Cancelled):
            self.message.say("Cancelled. Scan again with the same settings and file to go on.", CAUTION)
        elif error is not None:
            self.message.say(str(error) or repr(error), ALARM)
        else:
            saved, cautions = self._outcome
            self.message.say(" ".join([f"Done. {saved}", *cautions]), CAUTION if cautions else GOOD)
            self.job.last_recording = Path(self.path.text().strip()).expanduser()
            self.path.setText(unused_name(self.path.text().strip()))

    def _lay_out(self) -> None:
        designs, axes, buttons = QVBoxLayout(), QHBoxLayout(), QHBoxLayout()
        for layout, parts in (
            (designs, self.designs.values()),
            (axes, self.axes.values()),
            (buttons, (self.start, self.cancel)),
        ):
            for part in parts:
                layout.addWidget(part)
        designs.setSpacing(6)
        form = QFormLayout(self._form)
        form.setContentsMargins(0, 0, 0, 0)
        form.setVerticalSpacing(10)
        form.addRow("Designs", designs)
        form.addRow("Axes", axes)
        form.addRow("From l = 0 to", self.to)
        form.addRow("Points", self.points)
        form.addRow("Repeats", self.repeats)
        form.addRow("Exposures (ms)", self.exposures)
        form.addRow("", self.stage)
        form.addRow("File", self.path)
        self._form.setFixedWidth(340)
        side = QVBoxLayout()
        side.addWidget(self._form)
        side.addLayout(buttons)
        side.addStretch()
        middle = QHBoxLayout()
        middle.addLayout(side)
        middle.addWidget(self.picture, stretch=1)
        page = QVBoxLayout(self)
        page.setContentsMargins(9, 12, 9, 9)
        page.setSpacing(10)
        page.addWidget(self.message)
        page.addLayout(middle, stretch=1)
        page.addWidget(self.bar)
        page.addWidget(self.task)
