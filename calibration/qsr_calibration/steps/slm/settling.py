"""How long the camera goes on seeing the SLM's last pattern, when that time varies too."""

from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.latency import LATENCY_REMEDY, LONGEST_WAIT_MS, PATIENT_MS
from qsr_calibration.probe import Probe
from qsr_calibration.steps.slm.orders import Orders
from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError

_MOST_STALE_FRAMES = 3
_WAIT_RATIO, _RETURN_RATIO = 1.4, 1.2
_STEADY_MARGIN, _VARYING_MARGIN = 1.4, 1.7
"""They cover the tail of the liquid crystal's relaxation, and latencies too rare to have been met."""
_LEAST_TOLERANCE = 0.003
_GRATING_TOLERANCE = 0.6
"""The source's noise and flicker blur a bright reading, so there only a stale frame counts."""
_CONFIRMING_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Settling:
    varies: bool
    waits: Array
    """(n, 2): each wait tried, in ms, and the largest share of the change that was still missing."""


def be_patient(probe: Probe) -> None:
    """Until it is measured, allow for the slowest SLM and camera."""
    wait_ms = max(PATIENT_MS, 2 * (probe.bench.slm.settle_ms or 0))
    probe.state = replace(probe.state, settle_ms=wait_ms, stale_frames=_MOST_STALE_FRAMES)


def measure_settling(probe: Probe, orders: Orders) -> Settling:
    """Sets the probe's settling time, never below the stated one, and its stale frames.

    The wait is shortened until a frame is stale, then lengthened until many in a row are not.
    """
    probe.state = replace(probe.state, settle_ms=probe.settle_ms)
    enough_ms = wait_ms = probe.settle_ms
    with probe.guard.suspended():
        trials, varies = _Trials(probe, orders), False
        while wait_ms > 0:
            wait_ms = wait_ms / (2 if wait_ms > 100 else _WAIT_RATIO) if wait_ms > 3 else 0.0
            is_fresh, missing = trials.round(wait_ms)
            if not is_fresh.all():
                varies = bool(is_fresh[1::2].any() and missing.max() > 0.9)
                enough_ms = min(enough_ms, trials.late_ms)
                break
            enough_ms = wait_ms
        passed = 0
        while passed < _CONFIRMING_ROUNDS:
            passed += 1
            if not trials.round(enough_ms)[0].all():
                passed = 0
                varies = True
                enough_ms = trials.late_ms
            if passed == 0 and enough_ms >= max(LONGEST_WAIT_MS, trials.patient_ms):
                raise CalibrationError(
                    "The SLM's latency varies too much: some patterns take over "
                    f"{LONGEST_WAIT_MS / 1e3:.0f} s to show. {LATENCY_REMEDY}"
                )
    settle_ms = (_VARYING_MARGIN if varies else _STEADY_MARGIN) * enough_ms + 5
    probe.state = replace(probe.state, settle_ms=max(settle_ms, probe.bench.slm.settle_ms or 0))
    return Settling(varies, np.array(sorted(trials.missing.items())))


class _Trials:
    """Watches a grating's first orders fade, as its stripes fall to the low level or rise to the high one.

    Their end is darkness, which neither the source's noise nor flicker can blur.
    """

    def __init__(self, probe: Probe, orders: Orders) -> None:
        self._probe = probe
        self._orders = orders
        self.patient_ms = probe.state.settle_ms
        self.missing: dict[float, float] = {}
        self.late_ms = 0.0
        """By when the last round's stale frames had all given way."""
        level = orders.bright_level
        grating, blanks = (0, level, 0, level), [(0, 0, 0, 0), (level, level, level, level)]
        self._cycle = [grating, blanks[0], grating, blanks[1]]

        probe.state = replace(probe.state, stale_frames=0)
        series, bright = [], []
        for blank in blanks:
            probe.progress("slm: settling time", 0.1)
            orders.show(grating)
            bright.append(max(self._diffracted() for _ in range(_MOST_STALE_FRAMES + 1)))
            orders.show(blank)
            series.append([self._diffracted() for _ in range(_MOST_STALE_FRAMES + 4)])
        readings = np.array(series)
        final, noise = readings[:, -4:].mean(axis=1), readings[:, -4:].std(axis=1, ddof=1).max()
        self._step = max(min(bright) - final.max(), 1e-9)
        tolerance = max(_LEAST_TOLERANCE, 6 * noise / self._step)
        if tolerance > 0.3:
            raise CalibrationError(
                f"The light is still changing {self.patient_ms:.0f} ms after a new pattern, or it is very "
                "faint. If the SLM's latency is that long, state a longer settle_ms in [slm]; else brighten "
                "the source."
            )
        is_stale = (np.abs(readings - final[:, None]) > 2 * tolerance * self._step).any(axis=0)
        probe.state = replace(probe.state, stale_frames=int(np.argmin(is_stale)))
        self._settled = [min(bright), final[0], min(bright), final[1]]
        self._tolerances = [_GRATING_TOLERANCE, tolerance] * 2

    def round(self, wait_ms: float) -> tuple[Array, Array]:
        """For grating, blank, grating, blank: whether the frame was fresh, and the share still missing."""
        probe, clock, missing = self._probe, self._probe.rig.clock, []
        self.late_ms = 0.0
        probe.progress("slm: settling time", min(0.2 + 0.05 * len(self.missing), 0.9))
        probe.state = replace(probe.state, settle_ms=wait_ms)
        for levels, settled, tolerance in zip(self._cycle, self._settled, self._tolerances, strict=True):
            sent_s = clock.monotonic()
            self._orders.show(levels)
            missing.append(abs(self._diffracted() - settled) / self._step)
            left, waited_ms = missing[-1], wait_ms
            while left > tolerance and waited_ms < max(LONGEST_WAIT_MS, self.patient_ms):
                clock.sleep(((_RETURN_RATIO - 1) * waited_ms + 2) / 1e3)
                waited_ms = 1e3 * (clock.monotonic() - sent_s)
                self.late_ms = max(self.late_ms, waited_ms)
                left = abs(self._diffracted() - settled) / self._step
            # The next trial must begin from this pattern.
            clock.sleep(waited_ms / 2e3)
        is_fresh = np.less_equal(missing, self._tolerances)
        seen = np.where(is_fresh, np.multiply(missing, [0, 1, 0, 1]), missing)
        self.missing[wait_ms] = max(self.missing.get(wait_ms, 0), float(seen.max()))
        return is_fresh, seen

    def _diffracted(self) -> float:
        return min(float(self._orders.sums()[1]) / self._orders.beam_e, 1.0)
