"""A user's design: sines and cosines across the pupil, in place of the Zernikes."""

from dataclasses import dataclass

import numpy as np

from qsr_lab.designs import Design
from qsr_lab.optics.carriers import centering_tilt, choose_carriers
from qsr_lab.optics.geometry import source_phase
from qsr_lab.optics.hologram import Hologram


@dataclass(frozen=True, eq=False, kw_only=True)
class SineHologram(Hologram):
    @property
    def labels(self):
        return ("flat", "sin_x", "sin_y", "cos_r2")

    @property
    def spots(self):
        return self.tilt + np.stack([self.carriers, -self.carriers], axis=1)

    def phase(self, geometry):
        x, y = geometry.axes()
        shift, y = source_phase(self.imitated, x, y), y[:, None]
        modes = (0.7, np.sin(np.pi * x / 2), np.sin(np.pi * y / 2), np.cos(np.pi * (x**2 + y**2)))
        waves = (np.cos(2 * np.pi * (a * x + b * y) + shift) for a, b in self.carriers)
        t = geometry.inside * sum(mode * wave for mode, wave in zip(modes, waves, strict=True))
        return np.arcsin(t / np.abs(t).max()) + 2 * np.pi * (self.tilt[0] * x + self.tilt[1] * y)


def plan(bench, state, carriers):
    geometry = state.system.geometry
    if carriers is None:
        like = tuple({j: 1.0} for j in range(1, 5))
        carriers = choose_carriers(like, (1.0,) * 4, geometry, state.sensor.bad_pixels)
    return SineHologram(carriers=carriers, tilt=centering_tilt(geometry))


DESIGN = Design(plan)
