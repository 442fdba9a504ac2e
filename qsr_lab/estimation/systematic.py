"""The error that averaging does not remove. Counts follow l², so it is carried in l²."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Vector

AXIS_WEIGHTS = (1.0, 1.0, 1 / 12)
"""What each l² does to the light: the quantum Fisher information, over the lateral one."""
TYPICAL_L = (0.1, 0.1, 0.18)


@dataclass(frozen=True)
class Systematic:
    """The standard uncertainty of l² on each axis is the root sum of squares of three terms."""

    floor: Vector
    linear: Vector = (0.0, 0.0, 0.0)
    """Times that axis's |l|: an error of half this in l."""
    quadratic: Vector = (0.0, 0.0, 0.0)
    """Times lx² + ly² + lz²/12: a wrong scale, or another axis leaking in."""

    @classmethod
    def from_error_in_l(cls, error: ArrayLike) -> Self:
        """From one error in l, found at middling separations. Below them it is held constant in l²."""
        x, y, z = (2 * np.asarray(error, dtype=float)).tolist()
        return cls(floor=(0.03 * x, 0.03 * y, 0.08 * z), linear=(x, y, z))

    def in_square(self, l: ArrayLike) -> Array:
        squares = np.square(l)
        size = (squares @ AXIS_WEIGHTS)[..., None]
        return np.sqrt(
            np.square(self.floor) + np.square(self.linear) * squares + (size * self.quadratic) ** 2
        )

    @property
    def typical(self) -> Vector:
        """The error in l at a middling separation."""
        x, y, z = (self.in_square(TYPICAL_L) / (2 * np.array(TYPICAL_L))).tolist()
        return x, y, z
