"""What the window's pages have in common. The page in view has the devices, in a thread of its own."""

import threading
from collections.abc import Callable

from PySide6.QtWidgets import QWidget

from qsr_lab.live.job import Job


class Worker:
    """Starts at once, and keeps the error that ends it."""

    def __init__(self, work: Callable[[], object]) -> None:
        self.error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, args=(work,), name="qsr-devices", daemon=True)
        self._thread.start()

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def join(self) -> None:
        self._thread.join()

    def _run(self, work: Callable[[], object]) -> None:
        try:
            work()
        except BaseException as error:
            self.error = error


class Page(QWidget):
    def __init__(self, job: Job) -> None:
        super().__init__()
        self.job = job

    def enter(self) -> None:
        """Take the devices."""

    def leave(self) -> None:
        """Return once the devices are free. May be called twice."""

    def refresh(self) -> None:
        """Draw what is new."""

    def set_shutter(self, is_open: bool) -> None:
        if self.job.rig.shutter is not None:
            self.job.rig.shutter.set_open(is_open)

    @property
    def holds_devices(self) -> str:
        """What the user must end before turning to another page, if anything."""
        return ""

    @property
    def can_work_shutter(self) -> bool:
        return True

    @property
    def error(self) -> BaseException | None:
        """That the command should end with."""
        return None
