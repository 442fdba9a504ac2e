"""A page that runs one long task on one source, with progress and a way out."""

import threading
import time
from collections.abc import Callable

from PySide6.QtWidgets import QProgressBar, QPushButton

from qsr_lab.display.window.page import Page, Worker
from qsr_lab.display.window.style import DIM, Message, label
from qsr_lab.live.job import Cancelled, Job


class TaskPage(Page):
    name = "task"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.cancel, self.message = QPushButton("Cancel"), Message(17)
        self.bar, self.task = QProgressBar(maximum=1000, textVisible=False), label(size_px=15, colour=DIM)
        self.bar.setFixedHeight(8)
        self._worker: Worker | None = None
        self._cancelled = threading.Event()
        self._progress, self._started_s = ("", 0.0), 0.0
        self.cancel.clicked.connect(self._cancel)

    @property
    def is_busy(self) -> bool:
        return self._worker is not None

    @property
    def holds_devices(self) -> str:
        return f"Wait for the {self.name}, or cancel it." * self.is_busy

    @property
    def can_work_shutter(self) -> bool:
        return not self.is_busy

    def leave(self) -> None:
        if self._worker is not None:
            self._cancel()
            self._worker.join()

    def refresh(self) -> None:
        if self._worker is not None and not self._worker.is_running:
            error, self._worker = self._worker.error, None
            self._conclude(error)
        self.cancel.setEnabled(self.is_busy and not self._cancelled.is_set())
        task, fraction = self._progress if self.is_busy else ("", 0.0)
        self.bar.setValue(round(1000 * fraction))
        self.task.setText(f"{task}   ·   {time.perf_counter() - self._started_s:.0f} s so far" * self.is_busy)

    def _conclude(self, error: BaseException | None) -> None:
        """Say how the task ended."""

    def _begin(self, work: Callable[[], object]) -> None:
        self._cancelled.clear()
        self._progress, self._started_s = ("starting", 0.0), time.perf_counter()
        self._worker = Worker(lambda: self._with_one_source(work))
        self.refresh()

    def _with_one_source(self, work: Callable[[], object]) -> None:
        job = self.job
        try:
            job.rig.camera.set_exposure(job.bench.camera.exposure_ms)
            self.set_shutter(True)
            with job.one_source():
                work()
        finally:
            job.review_calibration()
            self.set_shutter(job.shutter_is_open)

    def _report(self, task: str, fraction: float) -> None:
        if self._cancelled.is_set():
            raise Cancelled
        self._progress = task, fraction

    def _cancel(self) -> None:
        self._cancelled.set()
