"""What can happen to a calibrated bench overnight, for tests and benchmarks."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from qsr_lab.readout.pooling import Pool
from qsr_simulators import SimulatedBench

PAIR = (0.08, 0.05, 0.15)


def bumped(truth, pupil_radius_px, kind, size):
    """The simulator's keys after a change of this kind and size."""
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
    }[kind]


class Outcome(NamedTuple):
    statuses: Counter
    covered: float
    """The share of the intervals of `ok` frames that hold the truth, on the worst axis."""
    error: np.ndarray
    """The mean error of the frames that have numbers."""
    joint_is_honest: bool
    remedy: str


def outcome(bench, setup, kind, size, frames, l=PAIR):
    simulated = SimulatedBench(bench)
    simulated.change(**bumped(simulated.truth, bench.pupil_radius_px, kind, size))
    simulated.set_pair(l)
    simulated.slm.show(setup.levels)
    simulated.clock.sleep(1)
    watch, pool, estimates = setup.watch(), Pool(setup.readout), []
    for _ in range(frames):
        values = setup.readout.values(simulated.camera.snap())
        estimates.append(watch.estimate(values))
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
    )
