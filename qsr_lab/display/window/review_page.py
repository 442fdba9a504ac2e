"""Opens a recording and steps through it. It uses no device."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import (
    QFileDialog,
    QHBoxLayout,
    QLineEdit,
    QPushButton,
    QSlider,
    QSpinBox,
    QVBoxLayout,
    QWidget,
)

from qsr_lab.arrays import Array
from qsr_lab.display.window.camera_panel import CameraPanel
from qsr_lab.display.window.charts import Traces
from qsr_lab.display.window.figures import Figures
from qsr_lab.display.window.page import Page, Worker
from qsr_lab.display.window.pictures import Picture, dark_pixels
from qsr_lab.display.window.scan_page import FIGURE_PX
from qsr_lab.display.window.style import ALARM, CAUTION, DIM, GOOD, TEXT, Message, label
from qsr_lab.display.window.trace import trace_row
from qsr_lab.errors import InputError, QsrError
from qsr_lab.estimation.result import Estimate, advice
from qsr_lab.estimation.wording import PAIR, PLACE, has_numbers
from qsr_lab.live.job import Cancelled, Job
from qsr_lab.recording import layout
from qsr_lab.recording.reader import Recording, is_recording, open_recording

_TRACE_FRAMES, _TRACE_BYTES = 200, 16 * 2**20


class ReviewPage(Page):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.path = QLineEdit(placeholderText="The recording of a run or of a scan")
        self.open, self.browse, self.message = QPushButton("Open"), QPushButton("Browse…"), Message(16)
        self.view: RecordingView | None = None
        self.picture = Picture()
        self._files, self._offered = ExitStack(), job.last_recording
        self._reading: Worker | None = None
        self._scan: tuple[Array, list[str]] | None = None
        self._done, self._is_leaving = 0.0, False
        self.path.returnPressed.connect(self._open)
        self.open.clicked.connect(self._open)
        self.browse.clicked.connect(self._browse)
        row = QHBoxLayout()
        row.setContentsMargins(9, 9, 9, 3)
        row.setSpacing(6)
        for part in (label("File"), self.path, self.open, self.browse):
            row.addWidget(part)
        self.message.setContentsMargins(10, 2, 10, 2)
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(0, 0, 0, 4)
        self._column.setSpacing(0)
        self._column.addLayout(row)
        self._column.addWidget(self.message)
        self._column.addWidget(self.picture, stretch=1)

    def enter(self) -> None:
        if self.job.last_recording is not self._offered:
            self._offered = self.job.last_recording
            self.path.setText(str(self._offered))
        if self.path.text():
            self._open()

    def leave(self) -> None:
        """Lets go of the file, which Windows could not replace otherwise."""
        if self._reading is not None:
            self._is_leaving = True
            self._reading.join()
        if self.view is not None:
            self.view.hide()
            self.view.deleteLater()
        self.view = self._reading = None
        self.picture.present(None)
        self.picture.show()
        self._files.close()

    def refresh(self) -> None:
        if self.view is not None:
            self.view.refresh()
        elif self._reading is not None and self._reading.is_running:
            self.message.say(f"Estimating the scan's frames again: {self._done:.0%}", TEXT)
        elif self._reading is not None:
            error, self._reading = self._reading.error, None
            pixels, cautions = self._scan or (None, [str(error)])
            self.picture.present(pixels)
            self.message.say(" ".join(cautions), ALARM if error else CAUTION)

    def _browse(self) -> None:
        dialog = QFileDialog(self, "Open a recording", "", "Recordings (*.h5 *.hdf5);;All files (*)")
        dialog.setFileMode(QFileDialog.FileMode.ExistingFile)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.fileSelected.connect(self.path.setText)
        dialog.fileSelected.connect(self._open)
        dialog.open()

    def _open(self) -> None:
        self.leave()
        path = Path(self.path.text().strip().strip('"')).expanduser()
        try:
            if not path.is_file():
                raise InputError(f"There is no file {path}. Check the path.")
            if self.job.workbench is not None and self.job.workbench.is_scan(path):
                self._scan, self._done, self._is_leaving = None, 0.0, False
                self._reading = Worker(lambda: self._read_scan(path))
                return
            if not is_recording(path):
                raise InputError(f"{path} is not a recording. For other frames, use `qsr analyze --bench`.")
            recording = self._files.enter_context(open_recording(path))
            if not recording.frames:
                raise InputError(f"{path} holds no frames.")
        except (QsrError, OSError) as error:
            return self.message.say(str(error), ALARM)
        self.message.say(" ".join(recording.warnings), CAUTION)
        self.view = RecordingView(recording, self.message)
        self.picture.hide()
        self._column.addWidget(self.view, stretch=1)

    def _read_scan(self, path: Path) -> None:
        def report(task: str, fraction: float) -> None:
            if self._is_leaving:
                raise Cancelled
            self._done = fraction

        assert self.job.workbench is not None
        scan, cautions = self.job.workbench.read_scan(path, report)
        self._scan = dark_pixels(scan.figure(), FIGURE_PX), cautions


class RecordingView(QWidget):
    def __init__(self, recording: Recording, message: Message) -> None:
        super().__init__()
        self._recording, self._message, self._drawn = recording, message, -1
        readout = recording.setup.readout
        names = PAIR if readout.estimator.scene.count == 2 else PLACE
        self.figures, self.traces = Figures(names, readout.unit_nm), Traces(names)
        self.panel, self.status = CameraPanel(message.say), Message(16)
        self.panel.view.frame_on(readout.pixels)
        self.panel.view.mark(readout.spots.reshape(-1, 2), readout.labels, readout.spots[:, 0])
        self.slider, self.number = QSlider(Qt.Orientation.Horizontal), QSpinBox(maximum=recording.frames - 1)
        self.slider.setMaximum(recording.frames - 1)
        self.number.setKeyboardTracking(False)
        self.back, self.forward = QPushButton("Previous"), QPushButton("Next")
        for button in (self.back, self.forward):
            button.setAutoRepeat(True)
        self.slider.valueChanged.connect(self.number.setValue)
        self.number.valueChanged.connect(self.slider.setValue)
        self.back.clicked.connect(self.number.stepDown)
        self.forward.clicked.connect(self.number.stepUp)
        self._lay_out()

    def refresh(self) -> None:
        if (row := self.slider.value()) == self._drawn:
            return
        self._drawn = row
        try:
            rows = self._recording.rows(row, row + 1)
            if not len(rows):
                raise InputError("This frame is damaged.")
            earlier = self._recording.rows(row - min(_TRACE_FRAMES, _TRACE_BYTES // rows.nbytes), row + 1)
        except QsrError as error:
            self.figures.present(None, 0)
            return self.status.say(str(error), ALARM)
        estimate, readout = self._estimate(rows), self._recording.setup.readout
        self.figures.present(estimate, self._recording.summed)
        self.panel.present(self._frame(rows[0]), readout.extractor.saturation_adu)
        stored = [_stored_estimate(each) for each in earlier]
        self.traces.present(np.array([trace_row(e) for e in stored if e.status != "skipped"]))
        when = estimate.time or f"{estimate.timestamp_s:.3f} s"
        parts = [f"frame {estimate.frame}", when, f"exposure {rows[0]['exposure_ms']:.4g} ms"]
        parts += [f"{estimate.status.replace('_', ' ')}. {advice(estimate)}".strip(". ")]
        parts += [f"note: {note}" for note in layout.notes(rows) if note]
        colour = GOOD if estimate.status == "ok" else CAUTION if has_numbers(estimate) else ALARM
        self.status.say("   ·   ".join(parts), colour)

    def _estimate(self, rows: Array) -> Estimate:
        """As the run gave it, unless the run never got to this frame."""
        row, stored = rows[0], _stored_estimate(rows[0])
        if stored.status != "skipped" or self._recording.summed > 1:
            return stored
        x, y = row["steering"].tolist()
        found = self._recording.setup.readout.estimate(
            np.ascontiguousarray(row["pixels"]), stored.frame, exposure_ms=row["exposure_ms"], steering=(x, y)
        )
        return found._replace(timestamp_s=stored.timestamp_s, time=stored.time)

    def _frame(self, row: np.void) -> Array:
        """Pixels that were not recorded are drawn as the darkest that were."""
        if self._recording.whole_frames:
            return row["image"]
        readout = self._recording.setup.readout
        frame = np.full(readout.shape, row["pixels"].min())
        frame[readout.pixels[:, 0], readout.pixels[:, 1]] = row["pixels"]
        return frame

    def _lay_out(self) -> None:
        charts = QHBoxLayout()
        charts.addWidget(self.panel, stretch=1)
        charts.addWidget(self.traces, stretch=1)
        self.traces.setSizePolicy(self.panel.sizePolicy())
        self.status.setContentsMargins(10, 6, 10, 2)
        row = QHBoxLayout()
        row.setContentsMargins(9, 3, 9, 3)
        row.setSpacing(6)
        total = label(f"of 0 to {self._recording.frames - 1}", colour=DIM)
        for part in (self.back, self.forward, self.slider, self.number, total):
            row.addWidget(part, stretch=int(part is self.slider))
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        column.addWidget(self.figures)
        column.addWidget(self.status)
        column.addLayout(charts, stretch=1)
        column.addLayout(row)


def _stored_estimate(row: np.void) -> Estimate:
    """Older recordings lack the newer fields."""
    values = {name: row[name].tolist() for name in Estimate._fields if name in (row.dtype.names or ())}
    texts = {
        name: value.decode(errors="replace") for name, value in values.items() if isinstance(value, bytes)
    }
    return Estimate(**(values | texts))  # type: ignore[arg-type]
