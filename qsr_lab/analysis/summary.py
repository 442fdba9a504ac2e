"""Estimates every frame of a source again, and sums the run up."""

import math
from collections import Counter
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from qsr_lab.analysis.replay import Replay
from qsr_lab.analysis.rows import RowWriter
from qsr_lab.analysis.sources import Source
from qsr_lab.analysis.span import WHOLE_RUN, Span
from qsr_lab.analysis.statistics import Allan, AllanDeviation, Bins, Moments, Thinned
from qsr_lab.arrays import Array, Progress, Vector
from qsr_lab.estimation.result import Estimate
from qsr_lab.readout.pooling import Pool

_BLOCK_ROWS = 1024
_THREE_SIGMA = 0.00135
# The columns of a block.
_L, _SIGMA, _FRAME, _TIME, _PHOTONS, _BACKGROUND = slice(3), slice(3, 6), 6, 7, 8, 9
_COLUMNS = 10
_NAMES = {2: ("lx", "ly", "lz"), 1: ("cx", "cy", "cz")}


@dataclass(frozen=True)
class Traces:
    """The run in at most 2048 points, each of which stands for `width` frames."""

    width: int
    frame: Array
    time_s: Array
    mean: Array
    low: Array
    high: Array
    sigma: Array
    """The mean σ of one frame."""


@dataclass(frozen=True)
class Summary:
    """Triples are of l, or of one source's place. Precisions count the photons detected in one frame."""

    contents: str
    statuses: dict[str, int]
    lost_frames: int
    joint: Estimate
    """From the counts of `pooled_frames` frames, between which centroid, focus and flux may have moved."""
    pooled_frames: int
    systematic: Vector | None
    """The error that calibration left at a middling separation. `joint` has it at its own."""
    mean: Array
    scatter: Array
    """The standard deviation of the per-frame estimates."""
    sigma: Array
    """The mean of their stated σ."""
    bound: Array
    """The Cramér-Rao bound on σ, at the joint estimate."""
    interval_s: float
    """The mean time between frames that have an estimate."""
    allan: AllanDeviation
    traces: Traces
    sample: Array
    """(n, 3): l in up to 8192 evenly spaced frames."""
    sources: int = 2
    notes: tuple[tuple[int, str], ...] = ()
    """The frame and text of each note in a recording."""
    remedy: str = ""
    """For the last change of the bench that the frames showed."""
    p_value: float = math.nan
    """The probability that one source would look this much like a pair, systematic error included."""
    summed: int = 1
    """How many of the camera's frames were added for each estimate. Each sum counts as one frame here."""
    times: tuple[str, str] = ("", "")
    """Of the first and the last frame, in UTC, if they are known."""
    unit_nm: Vector | None = None
    """The unit of length on each axis, given a numerical aperture."""
    scatter_factor: float | None = None
    """The variance of the frames' counts over the noise model's, if the two clearly disagree."""
    run_warnings: tuple[str, ...] = ()

    @property
    def shows_pair(self) -> bool | None:
        """Whether one source is ruled out at three standard deviations; None without a joint l."""
        return None if math.isnan(self.joint.lx + self.p_value) else self.p_value < _THREE_SIGMA

    @property
    def frames(self) -> int:
        return sum(self.statuses.values())

    @property
    def is_near_zero(self) -> Array:
        """Where the bound grows without limit, and the biased estimates of single frames fall below it."""
        return (self.sources == 2) & (self.bound > np.maximum(2 * self.scatter, np.abs(self.mean) / 2))

    def as_dict(self) -> dict[str, Any]:
        """Ready for JSON: None stands for a number that does not exist."""
        arrays = {"mean": self.mean, "scatter": self.scatter, "sigma": self.sigma, "sigma_crb": self.bound}
        return {
            "frames": self.frames,
            "statuses": self.statuses,
            "lost_frames": self.lost_frames,
            "pooled_frames": self.pooled_frames,
            "joint": self.joint.as_dict(),
            "shows_pair": self.shows_pair,
            "p_value": None if math.isnan(self.p_value) else self.p_value,
            "sum": self.summed,
            "first_time": self.times[0] or None,
            "last_time": self.times[1] or None,
            "unit_nm": self.unit_nm and list(self.unit_nm),
            "scatter_factor": self.scatter_factor,
            "run_warnings": list(self.run_warnings),
            "notes": [{"frame": frame, "text": text} for frame, text in self.notes],
            "systematic": self.systematic and _listed(np.array(self.systematic)),
            **{name: _listed(values) for name, values in arrays.items()},
            "allan": {"frames": self.allan.frames.tolist(), "deviation": _listed(self.allan.deviation)},
        }


def summarise(
    source: Source, write: RowWriter, progress: Progress, span: Span = WHOLE_RUN, summed: int | None = None
) -> Summary:
    """`summed` frames make each estimate; by default, as many as in the run."""
    replay = Replay(source, span, summed, progress)
    readout = replay.setup.readout
    count = readout.estimator.scene.count
    tally, pool = _Tally(_NAMES[count]), Pool(readout)
    for frame in replay:
        pool.add(frame.values, frame.fit, frame.steering, frame.verdict)
        tally.add(frame.estimate)
        write(frame.estimate, frame.note)
    tally.flush()
    mean, joint = tally.moments.mean, pool.estimate()
    at = np.array([joint.lx, joint.ly, joint.lz]) if math.isfinite(joint.lx) else mean[_L]
    ratio = joint.brightness_ratio if math.isfinite(joint.brightness_ratio) else None
    middle, low, high = tally.bins.result()
    return Summary(
        contents=source.contents,
        statuses=dict(tally.statuses.most_common()),
        lost_frames=tally.lost_frames,
        joint=joint._replace(lost_frames=tally.lost_frames, time=tally.times[0]),
        pooled_frames=pool.frames,
        systematic=source.setup.systematic,
        mean=mean[_L],
        scatter=tally.moments.deviation[_L],
        sigma=mean[_SIGMA],
        bound=readout.sigma_bound(at, mean[_PHOTONS], mean[_BACKGROUND], ratio)
        if tally.moments.count
        else np.full(3, np.nan),
        interval_s=(high[-1, _TIME] - low[0, _TIME]) / (tally.moments.count - 1)
        if tally.moments.count > 1
        else math.nan,
        allan=tally.allan.result(),
        traces=Traces(
            tally.bins.width,
            middle[:, _FRAME],
            middle[:, _TIME],
            middle[:, _L],
            low[:, _L],
            high[:, _L],
            middle[:, _SIGMA],
        ),
        sample=tally.thinned.rows,
        sources=count,
        notes=tuple(replay.notes),
        remedy=replay.remedy,
        p_value=pool.p_value(),
        summed=replay.summed,
        times=tally.times,
        unit_nm=readout.unit_nm,
        scatter_factor=replay.scatter_factor,
        run_warnings=source.run_warnings,
    )


class _Tally:
    """Collects frames in blocks, which NumPy digests much faster than single rows."""

    def __init__(self, names: tuple[str, ...]) -> None:
        sigmas = (f"sigma_{name}" for name in names)
        self._columns = attrgetter(*names, *sigmas, "frame", "timestamp_s", "photons", "background_e")
        self.statuses: Counter[str] = Counter()
        self.moments, self.bins, self.allan, self.thinned = (
            Moments(_COLUMNS),
            Bins(_COLUMNS),
            Allan(),
            Thinned(3),
        )
        self.lost_frames, self.times = 0, ("", "")
        self._lost_before: int | None = None
        self._rows: list[tuple[float, ...]] = []

    def add(self, e: Estimate) -> None:
        self.statuses[e.status] += 1
        if self._lost_before is None:  # A recording may begin in the middle of a run.
            self._lost_before = e.lost_frames
        self.lost_frames = e.lost_frames - self._lost_before
        self.times = (self.times[0] or e.time, e.time)
        self._rows.append(self._columns(e))
        if len(self._rows) == _BLOCK_ROWS:
            self.flush()

    def flush(self) -> None:
        block, self._rows = np.array(self._rows, float).reshape(-1, _COLUMNS), []
        usable = block[np.isfinite(block[:, _L]).all(axis=1)]
        self.bins.add(block)
        self.moments.add(usable)
        self.allan.add(usable[:, _L])
        self.thinned.add(usable[:, _L])


def _listed(values: Array) -> Any:
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
