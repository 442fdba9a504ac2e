"""Decides when to tilt the hologram so that a drifting centroid stays on the axis."""

import numpy as np

from qsr_lab.estimation.result import Estimate

_FRAMES = 10
_DEAD_BAND = 0.01
_MOST_TILT = 3.0


class Steering:
    def __init__(self) -> None:
        self.centroid = (0.0, 0.0)
        """The centroid that the hologram cancels."""
        self._recent: list[tuple[float, float, float]] = []

    def wants_to_move(self, estimate: Estimate) -> tuple[float, float] | None:
        """A new centroid to cancel, if the last few frames clearly call for one."""
        if np.isfinite(estimate.cx):
            self._recent.append((estimate.cx, estimate.cy, max(estimate.sigma_cx, estimate.sigma_cy)))
        if len(self._recent) < _FRAMES:
            return None
        x, y, sigma = np.mean(self._recent, axis=0).tolist()
        self._recent.clear()
        # Each move costs the SLM's settling time, so small errors are left to the fit.
        error = np.hypot(x - self.centroid[0], y - self.centroid[1])
        return (x, y) if error > max(_DEAD_BAND, sigma) and np.hypot(x, y) < _MOST_TILT else None
