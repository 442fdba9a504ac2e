"""How long the camera goes on seeing the SLM's last pattern."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qsr_calibration.probe import Probe
from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError

LONG_WAIT_MS = 700.0
MOST_STALE_FRAMES = 3
_MARGIN = 1.4


def measure_settling(probe: Probe, patterns: tuple[Array, Array], signal: Callable[[], float]) -> Array:
    """Sets the probe's settling time and stale frames. Returns each wait tried, with the share still missing.

    `signal` takes one frame, and differs between the two patterns.
    """
    wait_ms = probe.state.settle_ms
    probe.state = replace(probe.state, stale_frames=0)
    probe.show(patterns[1])
    probe.stack(MOST_STALE_FRAMES)
    series = []
    for pattern in patterns:
        probe.show(pattern)
        series.append([signal() for _ in range(MOST_STALE_FRAMES + 6)])
    readings = np.array(series)
    final, noise = readings[:, -6:].mean(axis=1), readings[:, -6:].std(axis=1, ddof=1).max()
    step = abs(final[1] - final[0])
    tolerance = max(0.01, 5 * noise / step)
    if tolerance > 0.3:
        raise CalibrationError(
            f"The light is still changing {wait_ms:.0f} ms after a new pattern, or it is very unsteady. "
            "Steady the source, or state a longer settle_ms in [slm]."
        )
    is_stale = (np.abs(readings - final[:, None]) > 2 * tolerance * step).any(axis=0)
    stale_frames = int(np.argmin(is_stale))

    # Working downwards, each trial starts from a settled panel without a wait of its own.
    tried, enough_ms = [], wait_ms
    while wait_ms > 0:
        wait_ms = wait_ms / (2 if wait_ms > 200 else 1.35) if wait_ms > 3 else 0.0
        probe.state = replace(probe.state, settle_ms=wait_ms, stale_frames=stale_frames)
        missing = 0.0
        for pattern, settled in zip(patterns, final, strict=True):
            probe.show(pattern)
            missing = max(missing, abs(signal() - settled) / step)
        tried.append((wait_ms, missing))
        if missing > tolerance:
            break
        enough_ms = wait_ms
    # The margin covers the tail of the liquid crystal's relaxation, and jitter in the display.
    probe.state = replace(probe.state, settle_ms=_MARGIN * enough_ms + 5)
    probe.rig.clock.sleep(enough_ms / 1e3)
    return np.array(tried)
