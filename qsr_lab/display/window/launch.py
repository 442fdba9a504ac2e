"""Opens the window if Qt can, and ends the run cleanly however the window closes."""

from __future__ import annotations

import importlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from qsr_lab.display.progress import compile_notice
from qsr_lab.errors import QsrError
from qsr_lab.estimation.result import Estimate
from qsr_lab.live.align.patterns import check_pattern
from qsr_lab.live.job import Job

if TYPE_CHECKING:
    from qsr_lab.display.window.main_window import MainWindow
    from qsr_lab.display.window.page import Page

# Qt aborts the whole process when it finds no display, so a child finds that out first.
_PROBE = """
import os, sys
from PySide6 import QtCore, QtGui
def report(kind, context, text):
    print(text, file=sys.stderr, flush=True)
    if kind == QtCore.QtMsgType.QtFatalMsg:
        os._exit(1)
QtCore.qInstallMessageHandler(report)
application = QtGui.QGuiApplication([])
os._exit(0)
"""
_PROBE_TIMEOUT_S = 30


def show_window(
    job: Job,
    *,
    frames: int | None = None,
    record: str | Path | None = None,
    overwrite: bool = False,
    whole_frames: bool = False,
    on_estimate: Callable[[Estimate], None] | None = None,
) -> None:
    """Opens on the measurement, or on the calibration if that stands in the way.

    `on_estimate` is called for every frame, from the acquisition thread. An error that ends the run is
    shown, then raised.
    """
    is_unattended = frames is not None or record is not None
    if is_unattended or not job.standing.problem:
        with compile_notice():
            session = job.prepared_session()
        if record is not None:
            session.start_recording(record, whole_frames=whole_frames, overwrite=overwrite)

    def first_page(window: MainWindow) -> Page:
        measure = window.measure
        measure.frames, measure.on_estimate, measure.offered = frames, on_estimate, (record, whole_frames)
        return measure if job.session else window.calibrate

    try:
        _run(job, first_page)
    finally:
        if job.session is not None:
            job.session.stop_recording()


def show_alignment(job: Job, pattern: str = "blank", sets_exposure: bool = False) -> None:
    """The same window, opened on the alignment."""
    check_pattern(pattern, job.bench)

    def first_page(window: MainWindow) -> Page:
        window.align.first_pattern, window.align.sets_exposure = pattern, sets_exposure
        return window.align

    _run(job, first_page)


def _run(job: Job, first_page: Callable[[MainWindow], Page]) -> None:
    check_window()
    from qsr_lab.display.window.main_window import MainWindow, application

    application()
    window = MainWindow(job)
    try:
        with _on_interrupt(window.interrupt):
            window.run(first_page(window))
    finally:
        window.dispose()  # Outside the handler, so that a second Ctrl-C can end a wait for a stuck camera.
    if window.error:
        raise window.error


def check_window() -> None:
    """Raises a `QsrError` if no window can open. Worth calling before the devices are opened."""
    try:
        # pyqtgraph takes whichever Qt binding has been imported.
        widgets = importlib.import_module("PySide6.QtWidgets")
        importlib.import_module("pyqtgraph")
    except ModuleNotFoundError as error:
        raise QsrError(
            f'The window needs {error.name}. In the qsr-lab folder run: pip install ".[gui]". '
            "Or leave out --gui."
        ) from error
    except ImportError as error:
        raise QsrError(
            f"Qt cannot load ({error}). Install that system library (on Debian or Ubuntu: "
            "apt install libegl1 libgl1 libxkbcommon0 libdbus-1-3 libfontconfig1), or leave out --gui."
        ) from error
    if threading.current_thread() is not threading.main_thread():
        raise QsrError("The window can only be opened from the main thread.")
    if widgets.QApplication.instance() is None and sys.platform not in ("win32", "darwin"):
        _check_display(*(os.environ.get(name) for name in ("QT_QPA_PLATFORM", "DISPLAY", "WAYLAND_DISPLAY")))


@cache
def _check_display(*settings: str | None) -> None:
    if not any(settings):
        raise QsrError(
            "There is no display for the window. Run it on a desktop or by ssh -X, or leave out --gui."
        )
    try:
        probe = subprocess.run(
            [sys.executable, "-P", "-c", _PROBE], capture_output=True, timeout=_PROBE_TIMEOUT_S, check=False
        )
    except subprocess.TimeoutExpired:
        raise QsrError("The display does not answer. Check DISPLAY, or leave out --gui.") from None
    if probe.returncode:
        reason = probe.stderr.decode(errors="replace").strip().partition("\n")[0]
        raise QsrError(
            f"Qt cannot open a window on this display ({reason}). Check DISPLAY; on Debian or Ubuntu, "
            "apt install libxcb-cursor0. Or leave out --gui."
        )


@contextmanager
def _on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    """A KeyboardInterrupt raised inside Qt's event loop would be printed and then ignored."""
    previous = signal.signal(signal.SIGINT, lambda *_: action())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL if previous is None else previous)
