"""Exposure, averaging, recording, notes and, in the demo, the pair's position."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtWidgets import (
    QCheckBox,
    QDoubleSpinBox,
    QHBoxLayout,
    QLineEdit,
    QMessageBox,
    QPushButton,
    QSlider,
    QSpinBox,
    QWidget,
)

from qsr_lab.arrays import Vector
from qsr_lab.display.window.feed import Feed
from qsr_lab.display.window.names import dated_name, unused_name
from qsr_lab.display.window.style import ALARM, AXIS_COLOURS, BACKGROUND, GOOD, label
from qsr_lab.errors import QsrError
from qsr_lab.estimation.wording import PAIR
from qsr_lab.live.job import Job
from qsr_lab.live.session import Session

Say = Callable[[str, str], None]
"""Shows a message in a colour."""

_STEPS_PER_UNIT = 1000
_SLIDER_REACH = (0.35, 0.35, 0.55)
"""A little beyond what the readout covers."""


def exposure_box(exposure_ms: float) -> QDoubleSpinBox:
    box = QDoubleSpinBox(decimals=3, minimum=0.001, maximum=6e5, suffix=" ms")
    box.setStepType(QDoubleSpinBox.StepType.AdaptiveDecimalStepType)
    box.setKeyboardTracking(False)  # Typing 50 must not pass through 5.
    box.setValue(exposure_ms)
    return box


def show_quietly(box: QDoubleSpinBox, value: float) -> None:
    """Without acting as if the user had typed it."""
    box.blockSignals(True)
    box.setValue(value)
    box.blockSignals(False)


class Controls(QWidget):
    def __init__(self, job: Job, session: Session, feed: Feed, say: Say) -> None:
        super().__init__()
        self._job, self._session, self._feed, self._say = job, session, feed, say
        self.exposure = exposure_box(session.exposure_ms)
        self.averaging = QSpinBox(minimum=1, maximum=100_000)
        self.averaging.setKeyboardTracking(False)
        self.path, self.whole_frames = QLineEdit(), QCheckBox("whole frames")
        self.record = QPushButton("Record")
        self.frames = QSpinBox(maximum=10**9, suffix=" frames", singleStep=100)
        self.frames.setSpecialValueText("until stopped")
        self._exposure_ms = session.exposure_ms
        self._recording: Path | None = None
        self._offered: str | None = None
        row = _row(self)
        for name, widget in (
            ("Exposure", self.exposure),
            ("Frames averaged", self.averaging),
            ("File", self.path),
        ):
            row.addWidget(label(name))
            row.addWidget(widget, stretch=int(widget is self.path))
        row.addWidget(self.frames)
        row.addWidget(self.whole_frames)
        row.addWidget(self.record)
        self.exposure.valueChanged.connect(self._set_exposure)
        self.averaging.valueChanged.connect(feed.set_averaging)
        self.record.clicked.connect(self._toggle_recording)

    @property
    def offer(self) -> tuple[str | None, bool]:
        """For `offer_recording`: the name, if it is the user's own."""
        return (
            None if self.path.text() == self._offered else self.path.text()
        ), self.whole_frames.isChecked()

    def offer_recording(self, path: str | Path | None, whole_frames: bool) -> None:
        self._offered = dated_name("run", ".h5") if path is None else None
        self.path.setText(self._offered or str(path))
        self.whole_frames.setChecked(whole_frames)

    def follow_session(self) -> None:
        """The camera may round an exposure, and a recording may end by itself."""
        if self._session.exposure_ms != self._exposure_ms:
            self._exposure_ms = self._session.exposure_ms
            show_quietly(self.exposure, self._exposure_ms)
        if (path := self._session.recording_path) != self._recording:
            if self._recording is not None:
                self._conclude(self._recording)
            self._show_recording(path)
        self.record.setText(f"Stop recording ({self._session.recorded_frames:,})" if path else "Record")

    def _show_recording(self, path: Path | None) -> None:
        self._recording = path
        self.record.setStyleSheet(f"background: {ALARM}; color: {BACKGROUND};" if path else "")
        for widget in (self.path, self.frames, self.whole_frames):
            widget.setEnabled(path is None)

    def _conclude(self, path: Path) -> None:
        """The next recording gets a name of its own."""
        self._job.last_recording = path
        if self._feed.error is None:
            self._say(f"Saved {path}.", GOOD)
        self.offer_recording(self.offer[0] and unused_name(str(path)), self.whole_frames.isChecked())

    def _set_exposure(self, exposure_ms: float) -> None:
        self._session.set_exposure(exposure_ms)
        self._feed.restart_average()

    def _toggle_recording(self) -> None:
        if self._recording is not None:
            self._attempt(self._session.stop_recording)
            return
        if self.path.text().strip() in ("", self._offered):
            self.offer_recording(None, self.whole_frames.isChecked())
        self._attempt(self._start_or_ask)

    def _start_or_ask(self) -> None:
        path = Path(self.path.text().strip()).expanduser()
        if not path.is_file():
            return self._start(path, overwrite=False)
        buttons = QMessageBox.StandardButton
        question = QMessageBox(QMessageBox.Icon.Warning, "Record", "", buttons.Yes | buttons.No, self)
        question.setTextFormat(Qt.TextFormat.PlainText)
        question.setText(f"{path} already exists. Replace it?")
        question.setDefaultButton(buttons.No)
        question.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        question.button(buttons.Yes).clicked.connect(lambda: self._attempt(lambda: self._start(path, True)))
        question.open()

    def _start(self, path: Path, overwrite: bool) -> None:
        if self._feed.is_running:
            self._session.start_recording(
                path,
                whole_frames=self.whole_frames.isChecked(),
                overwrite=overwrite,
                frames=self.frames.value() or None,
            )
            self._say("", GOOD)
            self._show_recording(path)

    def _attempt(self, action: Callable[[], None]) -> None:
        """A slip in a file name must not end the run."""
        try:
            action()
            self.follow_session()
        except (QsrError, OSError, ValueError, RuntimeError) as error:
            self.follow_session()
            self._say(str(error), ALARM)


class Notes(QWidget):
    def __init__(self, session: Session, say: Say) -> None:
        super().__init__()
        self._session, self._say = session, say
        self._noted = session.last_note
        self.text, self.add = QLineEdit(placeholderText="A note for the recording"), QPushButton("Add note")
        row = _row(self)
        row.addWidget(self.text, stretch=1)
        row.addWidget(self.add)
        self.text.returnPressed.connect(self._add)
        self.add.clicked.connect(self._add)

    def follow_session(self) -> None:
        self.add.setEnabled(self._session.recording_path is not None)
        if (noted := self._session.last_note) is not None and noted is not self._noted:
            self._noted = noted
            self._say(f"Noted at frame {noted[0]}: {noted[1]}", GOOD)
            if self.text.text().strip() == noted[1]:  # Not before, or a note could be lost unseen.
                self.text.clear()

    def _add(self) -> None:
        try:
            self._session.add_note(self.text.text())
        except QsrError as error:
            self._say(str(error), ALARM)


class PairSliders(QWidget):
    def __init__(
        self, names: tuple[str, ...], pair: Vector, move_pair: Callable[[Vector], None], feed: Feed
    ) -> None:
        super().__init__()
        self._pair, self._move_pair, self._feed = list(pair), move_pair, feed
        self.sliders = [QSlider(Qt.Orientation.Horizontal) for _ in pair]
        self._numbers = [label(f"{l:+.3f}", digits=True) for l in pair]
        row = _row(self)
        row.addWidget(label("Simulated pair" if names == PAIR else "Simulated source"))
        for axis, slider in enumerate(self.sliders):
            reach = round(max(_SLIDER_REACH[axis], abs(pair[axis])) * _STEPS_PER_UNIT)
            slider.setRange(-reach, reach)
            slider.setValue(round(pair[axis] * _STEPS_PER_UNIT))
            slider.valueChanged.connect(lambda steps, axis=axis: self._move(axis, steps / _STEPS_PER_UNIT))
            row.addSpacing(12)
            row.addWidget(label(names[axis], colour=AXIS_COLOURS[axis]))
            row.addWidget(slider, stretch=1)
            row.addWidget(self._numbers[axis])

    @property
    def pair(self) -> Vector:
        return self._pair[0], self._pair[1], self._pair[2]

    def _move(self, axis: int, l: float) -> None:
        self._pair[axis] = l
        self._numbers[axis].setText(f"{l:+.3f}")
        self._move_pair(self.pair)
        self._feed.restart_average()


def _row(widget: QWidget) -> QHBoxLayout:
    row = QHBoxLayout(widget)
    row.setContentsMargins(9, 3, 9, 3)
    return row
