"""A modulator from outside the package: micromirrors, each of which sends its light on or away."""

from dataclasses import dataclass

import numpy as np

from qsr_lab.optics.parts.modulator import Modulator


@dataclass(frozen=True, eq=False)
class Micromirrors(Modulator):
    def encode(self, wanted):
        """Dithered, so that the share of mirrors that are on follows the transmittance."""
        rows, columns = np.indices(wanted.shape)
        return ((1 + wanted) / 2 > (0.7548777 * columns + 0.5698403 * rows) % 1).astype(np.uint8)

    def transmittance(self, levels, depth=0.0):
        return levels.astype(np.complex64)
