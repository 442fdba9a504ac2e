"""How unsteady a bench may be, and what to tell the user of one that is more so."""

from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError


@dataclass(frozen=True)
class _Limit:
    finding: str
    good: float
    """Up to this, calibration keeps its stated accuracy."""
    useless: float
    style: str
    remedy: str


_LIMITS = {
    "jitter": _Limit(
        "The pointing jitters by {} RMS from frame to frame",
        0.01,
        0.04,
        "{:.2g} λ/NA",
        "Float the table, stop fans, and shield the beam from draughts.",
    ),
    "drift": _Limit(
        "The pointing drifts by {} during one step",
        0.15,
        0.5,
        "{:.2g} λ/NA",
        "Let the bench warm up, cover it, and tighten its mounts.",
    ),
    "source noise": _Limit(
        "The source's power changes by {} RMS from frame to frame",
        0.05,
        0.2,
        "{:.1%}",
        "Let the source warm up and keep reflections out of it, or dim it so that longer exposures average.",
    ),
    "flicker": _Limit(
        "The SLM flickers by {} of its phase, RMS from frame to frame",
        0.055,
        0.11,
        "{:.1%}",
        "Choose the SLM's low-flicker drive, trigger the camera from it, or dim the source so that an "
        "exposure spans many of its refresh cycles.",
    ),
}


def judge_steadiness(kind: str, size: float) -> list[str]:
    """A warning if this is more than calibration is made for. Raises if it is far more.

    `kind` is "jitter" (RMS along one axis) or "drift" (peak to peak), in λ/NA; or "source noise" or
    "flicker", as an RMS share.
    """
    limit = _LIMITS[kind]
    if is_good(kind, size):
        return []
    finding, good = limit.finding.format(limit.style.format(size)), limit.style.format(limit.good)
    if size > limit.useless:
        raise CalibrationError(f"The bench is too unsteady. {finding}; {good} would do. {limit.remedy}")
    return [f"{finding}, which costs accuracy; {good} would do. {limit.remedy}"]


def is_good(kind: str, size: float) -> bool:
    return size <= _LIMITS[kind].good


def is_about_steadiness(warning: str) -> bool:
    return any(warning.endswith(limit.remedy) for limit in _LIMITS.values())


def frame_to_frame(trace: Array) -> float:
    """The RMS of the part of a trace (frames, ...) that is new in each frame."""
    return float(np.sqrt(np.mean(np.diff(trace, axis=0) ** 2) / 2))
