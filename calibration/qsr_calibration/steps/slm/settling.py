"""How long the camera goes on seeing the SLM's last pattern."""

from dataclasses import replace

import numpy as np

from qsr_calibration.probe import Probe
from qsr_calibration.steps.slm.orders import Orders
from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError

_LONG_WAIT_MS = 700.0
_MOST_STALE_FRAMES = 3
_MARGIN = 1.4
_LEAST_TOLERANCE = 0.003


def be_patient(probe: Probe) -> None:
    """Until it is measured, allow for the slowest SLM and camera."""
    wait_ms = max(_LONG_WAIT_MS, 2 * (probe.bench.slm.settle_ms or 0))
    probe.state = replace(probe.state, settle_ms=wait_ms, stale_frames=_MOST_STALE_FRAMES)


def measure_settling(probe: Probe, orders: Orders) -> Array:
    """Sets the probe's settling time and stale frames. Returns each wait tried, with the share still missing.

    It watches a grating's first orders fade, as its stripes fall to the low level or rise to the high one.
    Their end is darkness, which neither the source's noise nor flicker can blur.
    """
    wait_ms, level = probe.state.settle_ms, orders.bright_level
    grating, blanks = (0, level, 0, level), [(0, 0, 0, 0), (level, level, level, level)]

    def diffracted() -> float:
        return min(float(orders.sums()[1]) / orders.beam_e, 1.0)

    probe.state = replace(probe.state, stale_frames=0)
    series, bright = [], 0.0
    for blank in blanks:
        probe.progress("slm: settling time", 0.1)
        orders.show(grating)
        bright = max(bright, *(diffracted() for _ in range(_MOST_STALE_FRAMES + 1)))
        orders.show(blank)
        series.append([diffracted() for _ in range(_MOST_STALE_FRAMES + 4)])
    readings = np.array(series)
    final, noise = readings[:, -4:].mean(axis=1), readings[:, -4:].std(axis=1, ddof=1).max()
    step = max(bright - final.max(), 1e-9)
    tolerance = max(_LEAST_TOLERANCE, 6 * noise / step)
    if tolerance > 0.3:
        raise CalibrationError(
            f"The light is still changing {wait_ms:.0f} ms after a new pattern, or it is very faint. "
            "Brighten the source, or state a longer settle_ms in [slm]."
        )
    is_stale = (np.abs(readings - final[:, None]) > 2 * tolerance * step).any(axis=0)
    stale_frames = int(np.argmin(is_stale))

    tried, enough_ms = list[tuple[float, float]](), wait_ms
    while wait_ms > 0:
        probe.progress("slm: settling time", 0.2 + 0.04 * len(tried))
        wait_ms = wait_ms / (2 if wait_ms > 100 else 1.4) if wait_ms > 3 else 0.0
        missing = 0.0
        for blank, settled in zip(blanks, final, strict=True):
            for levels, settle_ms in ((grating, enough_ms), (blank, wait_ms)):
                probe.state = replace(probe.state, settle_ms=settle_ms, stale_frames=stale_frames)
                orders.show(levels)
            missing = max(missing, abs(diffracted() - settled) / step)
        tried.append((wait_ms, missing))
        if missing > tolerance:
            break
        enough_ms = wait_ms
    # The margin covers the tail of the liquid crystal's relaxation, and jitter in the display.
    probe.state = replace(probe.state, settle_ms=_MARGIN * enough_ms + 5)
    probe.rig.clock.sleep(enough_ms / 1e3)
    return np.array(tried)
