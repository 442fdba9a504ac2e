"""Where the light behind the lens lands on the sensor. Its noise is `extraction.sensor`'s."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qsr_lab.arrays import Array, Shape
from qsr_lab.optics.parts.parameters import Drift, Parameter, Part

HALO_WIDTHS = (0.8, 2.4)
"""σ in λf/R. A wider veil is nearly even across a spot's window."""


@dataclass(frozen=True, eq=False)
class Camera(Part):
    shape: Shape
    origin: Array
    """(row, column) of the zero order."""
    matrix: Array
    """From (x, y) cycles per SLM pixel to (row, column) camera pixels."""
    blur: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The xx, yy and xy covariance of whatever else smears the image."""
    halos: tuple[float, float] = (0.0, 0.0)
    """The shares of a spot's light in two Gaussian veils round it, of `HALO_WIDTHS`."""

    parameters = (
        Parameter("origin", "λf/R", 1.0, range(2), drift=Drift("realigned", (0.01,))),
        Parameter("matrix", "share", 0.1, range(4)),
        Parameter("blur", "(λf/R)²", 0.01, range(3), prior=3e-3, step=1e-4),
        Parameter("halos", "share of the light", 0.1, range(2), prior=0.03, step=0.05),
    )

    def moved(self, name: str, term: int, amount: float, radius_px: float) -> Self:
        if name == "origin":
            return replace(self, origin=self.origin + amount * self.matrix[:, term] / radius_px)
        if name == "matrix":
            return replace(self, matrix=self.matrix @ (np.eye(2) + amount * np.eye(4)[term].reshape(2, 2)))
        return super().moved(name, term, amount, radius_px)
