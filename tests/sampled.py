"""Long runs on a simulated bench, with its frames drawn only at the pixels that are read."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.stats import qmc

from qsr_lab.instrument.run import prepare_run
from qsr_lab.optics.series import basis
from qsr_lab.readout.pooling import Pool
from qsr_simulators import SimulatedBench
from qsr_simulators.unsteadiness import Moment

# In pointing (x, y) and depth.
_EXPONENTS = np.array([e for e in product(range(5), repeat=3) if sum(e) <= 4] + [(0, 0, 5), (0, 0, 6)])
_NODES = np.cos(np.pi * qmc.Halton(3, scramble=False).random(48))


class Sampled(SimulatedBench):
    """With the readout, watch and joint estimate that `qsr run` uses."""

    def __init__(self, bench):
        super().__init__(bench)
        self.setup = prepare_run(bench)
        self._where = tuple(self.setup.readout.pixels.T)

    def noiseless(self, l, centroid=(0, 0, 0)):
        """The estimate from the mean frame, whose error is the bias that averaging cannot remove."""
        self.set_pair(tuple(l))
        self.set_centroid(tuple(centroid))
        return self.setup.readout.estimate(self.expected_frame(self.setup.levels))

    def pointing(self):
        """(x, y) to which the source has wandered by now."""
        now = self.clock.monotonic()
        return np.array(self._unsteadiness.during(replace(self.truth, jitter=0), now, now + 1e-6).pointing)

    def run(self, l, count, centroid=(0, 0, 0), seconds=60.0):
        """Each frame's estimate, and the joint one. The frames are spread over this time."""
        readout, watch, estimates = self.setup.readout, self.setup.watch(), []
        pool = Pool(readout)
        self.set_pair(tuple(l))
        self.set_centroid(tuple(centroid))
        for number, light in enumerate(self._lights(count, seconds)):
            values = readout.values(self.camera._read(light, self._where))
            estimates.append(watch.estimate(values, number))
            pool.add(values, watch.fit, verdict=watch.verdict)
        return estimates, pool.estimate()

    def _lights(self, count, seconds):
        """The simulator's own, through a series in pointing and depth that is checked against it."""
        exposure_s = self.camera.exposure_ms / 1e3
        starts = self.clock.monotonic() + np.linspace(0, seconds, count)
        moments = [self._unsteadiness.during(self.truth, start, start + exposure_s) for start in starts]
        self.clock.sleep(seconds)
        states = np.array([(*moment.pointing, moment.depth) for moment in moments])
        middle, reach = (states.max(axis=0) + states.min(axis=0)) / 2, np.ptp(states, axis=0) / 2 + 1e-9

        def light(state):
            return self._image(self.setup.levels, 0.0, Moment(tuple(state[:2]), 1.0, state[2]))[self._where]

        series = np.linalg.pinv(basis(_NODES, _EXPONENTS)) @ [light(middle + reach * node) for node in _NODES]
        lights = basis((states - middle) / reach, _EXPONENTS) @ series
        error = np.abs(lights[0] - light(states[0])).max() / lights[0].max()
        assert error < 3e-4, f"the series is {error:.1e} off"
        return (np.maximum(lights, 0) * [[moment.power] for moment in moments]).astype(np.float32)


def numbers(estimates, pattern="l{}"):
    """(frames, 3) of a field on each axis, such as "sigma_l{}" or "l{}_low"."""
    return np.array([[getattr(estimate, pattern.format(axis)) for axis in "xyz"] for estimate in estimates])


def covers(estimates, l):
    """(frames, 3): whether each interval holds |l|."""
    return (numbers(estimates, "l{}_low") <= np.abs(l)) & (np.abs(l) <= numbers(estimates, "l{}_high"))
