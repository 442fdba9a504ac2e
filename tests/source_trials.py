"""Trials of real sources on a calibrated bench, which benchmarks/sources.py and the tests share."""

from collections import Counter
from dataclasses import replace

import numpy as np

from bumps import CAUSES, PAIR, outcome
from qsr_lab.instrument.run import prepare_run
from qsr_lab.readout.pooling import Pool
from qsr_lab.readout.reference import referenced
from qsr_simulators import SimulatedBench
from sampled import Sampled, covers, numbers

DEPARTURES = {
    "size": (0.01, 0.08),
    "coherence": (0.02, 0.5),
    "further": (0.002, 0.2),
    "47 Hz": (0.005, 0.05),
    "ratio": (0.02, 0.9),
    "bandwidth": (1, 10),
    "pupil": (0.002, 0.03),
    "Z": (0.02, 0.3),
}
"""The range of each one's size, which is drawn evenly in its logarithm."""


def random_departures(bench, draws, frames=40, kinds=DEPARTURES):
    """For each kind, counts of frames: `ok`, held (on the worst axis), named, wrong and unexplained."""
    setup, random = prepare_run(bench), np.random.default_rng(bench.simulation["seed"])
    tallies = {kind: Counter() for kind in kinds}
    for kind in list(kinds) * draws:
        size = np.exp(random.uniform(*np.log(DEPARTURES[kind])))
        size *= random.choice([-1, 1]) if kind in ("coherence", "Z") else 1
        name = f"Z{random.integers(5, 16)}" if kind == "Z" else kind
        found = outcome(bench, setup, name, float(size), frames, angle=random.uniform(0, 2 * np.pi))
        ok, unexplained = found.statuses["ok"], found.statuses["unexplained"] + found.statuses["poor_fit"]
        named = frames - ok - unexplained - found.statuses["out_of_range"]
        wrong = named - sum(found.statuses[status] for status in CAUSES[kind].split())
        held = ok and round(ok * found.covered)
        tallies[kind].update(ok=ok, held=held, named=named, wrong=wrong, unexplained=unexplained)
    return tallies


def frames_of(simulated, setup, l, count):
    simulated.set_pair(l)
    return (setup.readout.values(simulated.camera.snap()) for _ in range(count))


def watched(setup, frames):
    """Each frame's estimate, and their pool."""
    watch, pool, estimates = setup.watch(), Pool(setup.readout), []
    for number, values in enumerate(frames):
        estimates.append(watch.estimate(values, number))
        pool.add(values, watch.fit, verdict=watch.verdict)
    return estimates, pool


def showing(bench, setup, **changes):
    simulated = SimulatedBench(bench)
    simulated.change(**changes)
    simulated.slm.show(setup.levels)
    simulated.clock.sleep(1)
    return simulated


def with_reference_run(bench, setup, hz, frames=200, vibration=(0.024, 0.018, 0)):
    """The table starts to vibrate after the calibration. A reference run precedes a pair, and one source."""
    simulated = showing(bench, setup, vibration=vibration, vibration_hz=hz)
    setup = replace(setup, readout=referenced(setup.readout, frames_of(simulated, setup, (0, 0, 0), frames)))
    estimates, pool = watched(setup, frames_of(simulated, setup, PAIR, frames))
    alone = watched(setup, frames_of(simulated, setup, (0, 0, 0), frames))[1]
    return {
        "joint error": numbers([pool.estimate()])[0] - PAIR,
        "ok": np.mean([estimate.status == "ok" for estimate in estimates]),
        "held": covers(estimates, PAIR).mean(axis=0).min(),
        "one source's p": alone.p_value(),
        "one source reaches zero": bool(covers([alone.estimate()], (0, 0, 0)).all()),
    }


def pools(bench, l, runs, frames, seconds_per_frame=0.01):
    """Of consecutive runs, with frames drawn only at the pixels that are read."""
    sampled = Sampled(bench)
    sampled.set_pair(l)
    readout, together = sampled.setup.readout, max(2000 // frames, 1)
    for first in range(0, runs, together):
        count = frames * min(together, runs - first)
        for lights in sampled._lights(count, count * seconds_per_frame).reshape(count // frames, frames, -1):
            values = (readout.values(sampled.camera._read(light, sampled._where)) for light in lights)
            yield watched(sampled.setup, values)
