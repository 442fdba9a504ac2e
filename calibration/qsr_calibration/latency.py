"""Catches frames that still show the SLM's last pattern, however long its latency was thought to be.

The first frame of each pattern is compared with the last of the one before. If they look alike, the camera
returns to the pattern after a long wait. A frame that has changed by then was stale.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError

SnapAfter = Callable[[float], Array]
"""Waits for some milliseconds, and takes a frame."""
Bins = tuple[tuple[slice, slice], int]
"""The part of a frame that is compared, and the side of its bins in pixels."""

PATIENT_MS = 700.0
"""A wait that allows for the slowest SLM."""
LONGEST_WAIT_MS = 3000.0
LATENCY_REMEDY = (
    "Close other programs that use the graphics card, and turn off the SLM screen's power saving. "
    "Or state a longer settle_ms in [slm]."
)
_ALIKE = 0.25
"""Up to this share of the light, flicker and jitter can move between two frames of one pattern."""
_CLEAR_CHANGE = 0.05
_AMPLE_MS = 130.0
"""More than the latency of a display that works."""
_PATIENT_RETURNS = 2
"""In each series of patterns. A latency that has grown for good shows in the first ones."""


@dataclass
class LatencyGuard:
    wait_ms: float = 0.0
    """The least wait after a pattern. Each stale frame lengthens it."""
    has_new_pattern: bool = False
    _is_suspended: bool = False
    _last: tuple[Array, float] | None = None
    _were_alike: bool = False
    _returns: int = 0

    def frame(self, snap_after: SnapAfter, waited_ms: float, exposure_ms: float, bins: Bins) -> Array:
        """One that shows the present pattern, for which there has been a wait of `waited_ms`."""
        if self.has_new_pattern and not self._is_suspended:
            frame = self._first_frame(snap_after, waited_ms, exposure_ms, bins)
        else:
            frame = snap_after(0)
        self.has_new_pattern = False
        self._last = (frame, exposure_ms)
        return frame

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Stale frames are let through, for measuring the latency itself."""
        self._is_suspended = True
        self.wait_ms = 0.0
        try:
            yield
        finally:
            self._is_suspended = False

    def _first_frame(self, snap_after: SnapAfter, waited_ms: float, exposure_ms: float, bins: Bins) -> Array:
        if self._last is None or self._last[1] != exposure_ms:
            self._were_alike = False
            self._returns = 0
            return snap_after(max(PATIENT_MS - waited_ms, 0))
        # Among patterns that look alike a stale frame would not show, so these all get more time.
        frame = snap_after(max(waited_ms / 4, _AMPLE_MS - waited_ms) * self._were_alike)
        before, first = (_light(each, bins) for each in (self._last[0], frame))
        change = _moved_share(before, first)
        needs_return = change < _ALIKE and not self._were_alike
        self._were_alike = change < _ALIKE
        if not needs_return:
            return frame
        self._returns += 1
        frame = snap_after(max(waited_ms, PATIENT_MS if self._returns <= _PATIENT_RETURNS else _AMPLE_MS))
        second = _light(frame, bins)
        since = _moved_share(first, second)
        # Flicker and a faint source would change a third frame as much.
        if since > _CLEAR_CHANGE + 4 * change and since > 4 * _moved_share(
            second, _light(snap_after(0), bins)
        ):
            self.lengthen(waited_ms)
            self._were_alike = False
            self._returns = 0
        return frame

    def lengthen(self, waited_ms: float) -> None:
        """After this wait has proved too short."""
        if waited_ms > LONGEST_WAIT_MS:
            raise CalibrationError(
                f"The SLM's latency is too long: it still shows the old pattern {waited_ms:.0f} ms after a "
                f"new one is sent. {LATENCY_REMEDY}"
            )
        self.wait_ms = max(2 * waited_ms, _AMPLE_MS)


def latency_warning(wait_ms: float) -> str:
    return (
        "The SLM's latency varies: some patterns showed later than the wait allowed for. Their frames were "
        f"taken again, and the wait is now {wait_ms:.0f} ms. {LATENCY_REMEDY}"
    )


def _light(frame: Array, bins: Bins) -> Array:
    """Shares of the light in bins, without the background and its noise. Zeros if there is no light."""
    region, bin_px = bins
    frame = frame[region]
    rows, columns = (size // bin_px for size in frame.shape)
    binned = (
        frame[: rows * bin_px, : columns * bin_px].reshape(rows, bin_px, -1).sum(axis=1, dtype=np.float32)
    )
    binned = binned.reshape(rows, columns, bin_px) @ np.ones(bin_px, dtype=np.float32)
    low, middle = np.percentile(binned[::3, ::3], [16, 50])
    light = np.maximum(binned - middle - 5 * (middle - low), 0)
    return light / max(light.sum(), 1e-9)


def _moved_share(one: Array, other: Array) -> float:
    """The total variation distance: 0 for equal images, 1 for those that do not overlap."""
    return float(np.abs(one - other).sum() / 2)
