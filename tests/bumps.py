"""What can happen to a calibrated bench or its sources, for tests and benchmarks."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from qsr_lab.estimation.result import Estimate
from qsr_lab.readout.pooling import Pool
from qsr_simulators import SimulatedBench

PAIR = (0.08, 0.05, 0.15)


CAUSES = {
    "pupil": "pupil_moved aberrated",
    "Z": "aberrated pupil_moved",
    "gain": "camera_changed",
    "bandwidth": "spectrum_changed",
    "ratio": "ratio_changed",
    "phase range": "slm_changed",
    "size": "size_changed",
    "coherence": "coherent",
    "further": "further_source",
    "47 Hz": "vibration",
    "1 kHz": "vibration",
}
"""The statuses that rightly name each kind of change."""


def bumped(truth, pupil_radius_px, kind, size, angle=0.0):
    """The simulator's keys after a change of this kind and size. `angle` is its direction, if it has one."""
    along = np.array([np.cos(angle), np.sin(angle), 0])
    further = (0.4 + 0.15 * np.sin(5 * angle)) * np.array([along[1], -along[0], 0.5 * np.sin(3 * angle)])
    if kind.startswith("Z"):
        return {"aberration_rad": truth.aberration_rad | {kind: truth.aberration_rad.get(kind, 0) + size}}
    shift = 2 * pupil_radius_px * size * np.array([0.6, -0.8])
    return {
        "none": {},
        "pupil": {"pupil_offset_px": (truth.pupil_offset_px + shift).tolist()},
        "gain": {"gain_adu_per_e": (truth.gain_adu_per_e or 0.25) * size},
        "bandwidth": {"bandwidth_nm": float(np.hypot(truth.bandwidth_nm, size))},
        "ratio": {"brightness_ratio": size},
        "phase range": {"phase_range_pi": (truth.phase_range_pi or 255 / 128) * (1 + size)},
        "size": {"size": size, "axial_size": 0.6 * size},
        "coherence": {"coherence": size},
        "further": {"further_source_share": size, "further_source": further},
        "47 Hz": {"vibration": size * along, "vibration_hz": 47},
        "1 kHz": {"vibration": size * along, "vibration_hz": 1000},
        "swing": {"swing": [size, 0, 0], "swing_period_s": 0.2},
    }[kind]


class Outcome(NamedTuple):
    statuses: Counter
    covered: float
    """The share of the intervals of `ok` frames that hold the truth, on the worst axis."""
    error: np.ndarray
    """The mean error of the frames that have numbers."""
    joint_is_honest: bool
    remedy: str
    joint: Estimate
    first_named: int | None


def outcome(bench, setup, kind, size, frames, l=PAIR, angle=0.0):
    simulated = SimulatedBench(bench)
    simulated.change(**bumped(simulated.truth, bench.pupil_radius_px, kind, size, angle))
    simulated.set_pair(l)
    simulated.slm.show(setup.levels)
    simulated.clock.sleep(1)
    watch, pool, estimates = setup.watch(), Pool(setup.readout), []
    for number in range(frames):
        values = setup.readout.values(simulated.camera.snap())
        estimates.append(watch.estimate(values, number))
        pool.add(values, watch.fit, verdict=watch.verdict)

    def holds(estimate):
        return (np.array(estimate[8:11]) <= np.abs(l)) & (np.abs(l) <= np.array(estimate[11:14]))

    held = [holds(estimate) for estimate in estimates if estimate.status == "ok"]
    found = [estimate[2:5] for estimate in estimates if np.isfinite(estimate.lx)]
    joint = pool.estimate()
    return Outcome(
        Counter(estimate.status for estimate in estimates),
        np.mean(held, axis=0).min() if held else np.nan,
        np.mean(found, axis=0) - np.abs(l) if found else np.full(3, np.nan),
        joint.status != "ok" or holds(joint).all(),
        watch.remedy,
        joint,
        next((estimate.frame for estimate in estimates if estimate.status != "ok"), None),
    )
