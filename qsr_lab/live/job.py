"""One bench with its devices open, which the window aligns, calibrates, scans and measures with in turn."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from qsr_lab.arrays import Progress, Vector
from qsr_lab.bench.calibration import Calibration, StepResult, camera_changes, stale_steps
from qsr_lab.bench.calibration_file import calibration_path, stored_calibration, unfinished_archive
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
    can_resume: bool = False
    """Whether some steps are done and others are left."""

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


class ScanOptions(NamedTuple):
    """As `qsr_lab.precision_scan` takes them."""

    repeats: int
    designs: list[str]
    exposures_ms: list[float] | None
    axes: str
    to: float
    points: int
    stage: bool
    record: Path


class Drawable(Protocol):
    def figure(self) -> Any:
        """A Matplotlib figure."""


class Workbench(Protocol):
    """The procedures that the window offers, which the core cannot import."""

    def designs(self) -> list[str]:
        """Those that the bench can show, its own first."""

    def showing(self, design: str) -> Bench: ...

    def calibrate(self, bench: Bench, **options: Any) -> str:
        """Takes the keywords quick, resume, ask, progress and on_step. Returns advice on the design."""

    def step_figure(self, step: str, result: StepResult) -> Any: ...

    def scan(
        self, options: ScanOptions, progress: Progress, on_point: Callable[[Drawable], None]
    ) -> tuple[Drawable, str, list[str]]:
        """Also returns where it was saved, and what to beware of."""

    def is_scan(self, path: Path) -> bool: ...

    def read_scan(self, path: Path, progress: Progress) -> tuple[Drawable, list[str]]: ...


@dataclass(eq=False)
class Job:
    """Only one thread at a time may use the devices."""

    bench: Bench
    rig: Rig
    workbench: Workbench | None = None
    one_source: Callable[[], AbstractContextManager[Any]] = nullcontext
    """A simulated bench turns its second source off in this, as a user would."""
    move_pair: Callable[[Vector], None] | None = None
    """On a simulated bench: sets l, or one source's place."""
    pair: Vector = (0.0, 0.0, 0.0)
    make_session: Callable[[Bench, Rig], Session] = Session
    session: Session | None = None
    shutter_is_open: bool = True
    last_recording: Path | None = None

    def __post_init__(self) -> None:
        self.exposure_ms = self.rig.camera.exposure_ms
        """For measuring. Alignment and calibration use their own."""
        self.designs = self.workbench.designs() if self.workbench else [self.bench.hologram.design]
        self.review_calibration()

    def switch_design(self, design: str) -> None:
        """The bench file is not changed."""
        if self.workbench is not None:
            self.bench, self.session = self.workbench.showing(design), None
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
        problem = f"Steps to run: {reasons}." if calibration and stale else ""
        is_interrupted = (
            bool(self.bench.path) and unfinished_archive(calibration_path(self.bench)) is not None
        )
        self.standing = Standing(calibration, problem, can_resume=bool(problem) or is_interrupted)


def _ago(seconds: float) -> str:
    for unit, length_s, least in (("days", 86400, 2), ("h", 3600, 2), ("min", 60, 1)):
        if seconds >= least * length_s:
            return f"{seconds // length_s:.0f} {unit} ago"
    return "just now"
