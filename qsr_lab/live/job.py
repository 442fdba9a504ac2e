"""One bench with its devices open, which the window aligns, calibrates and measures with in turn."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from qsr_lab.arrays import Vector
from qsr_lab.bench.calibration import Calibration, camera_changes, stale_steps
from qsr_lab.bench.calibration_file import stored_calibration
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.camera_settings import camera_settings
from qsr_lab.devices.protocols import Rig
from qsr_lab.errors import CalibrationError
from qsr_lab.live.session import Session

_ONE_SITTING_S = 1800


class Cancelled(BaseException):
    """Raised from a progress callback. Like Ctrl-C, it passes every handler of errors."""


@dataclass(frozen=True)
class Standing:
    """Of a bench's calibration."""

    calibration: Calibration = field(default_factory=dict)
    problem: str = ""
    """Why a run would refuse it."""

    @property
    def is_usable(self) -> bool:
        return bool(self.calibration) and not self.problem

    def text(self, now: datetime | None = None) -> str:
        if not self.is_usable:
            return "Calibration unusable" if self.problem else "Not calibrated"
        now = now or datetime.now().astimezone()
        times = [step.finished for step in self.calibration.values() if step.finished]
        if not (ages := [(now - datetime.fromisoformat(time)).total_seconds() for time in times]):
            return "Calibrated"
        if max(ages) - min(ages) < _ONE_SITTING_S:
            return f"Calibrated {_ago(min(ages))}"
        return f"Calibrated {_ago(max(ages))}, in part {_ago(min(ages))}"


@dataclass(eq=False)
class Job:
    """Only one thread at a time may use the devices."""

    bench: Bench
    rig: Rig
    calibrate: Callable[..., object] | None = None
    """Takes the keywords quick, resume, ask, progress and on_step. None if the bench cannot be calibrated."""
    one_source: Callable[[], AbstractContextManager[Any]] = nullcontext
    """A simulated bench turns its second source off in this, as a user would."""
    move_pair: Callable[[Vector], None] | None = None
    """On a simulated bench: sets l, or one source's place."""
    pair: Vector = (0.0, 0.0, 0.0)
    make_session: Callable[[Bench, Rig], Session] = Session
    session: Session | None = None
    shutter_is_open: bool = True

    def __post_init__(self) -> None:
        self.exposure_ms = self.rig.camera.exposure_ms
        """For measuring. Alignment and calibration use their own."""
        self.review_calibration()

    def prepared_session(self) -> Session:
        """Takes seconds after a new calibration."""
        self.session = self.session or self.make_session(self.bench, self.rig)
        self.session.set_exposure(self.exposure_ms)
        return self.session

    def review_calibration(self) -> None:
        try:
            calibration = stored_calibration(self.bench)
        except CalibrationError as error:
            self.standing = Standing(problem=str(error))
            return
        stale = stale_steps(calibration, self.bench, self.rig.slm.shape, self.rig.camera.shape)
        if changes := camera_changes(calibration, camera_settings(self.rig.camera)):
            stale = {"camera": ", ".join(changes)} | stale
        reasons = "; ".join(f"{step} ({reason})" for step, reason in stale.items())
        self.standing = Standing(calibration, f"Steps to run: {reasons}." if calibration and stale else "")


def _ago(seconds: float) -> str:
    for unit, length_s, least in (("days", 86400, 2), ("h", 3600, 2), ("min", 60, 1)):
        if seconds >= least * length_s:
            return f"{seconds // length_s:.0f} {unit} ago"
    return "just now"
