"""What is known of each reflection of a beam that meets the panel more than once."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Shape
from qsr_lab.optics.train.waves import Axes
from qsr_lab.optics.zernike import Mode, mode_on_grid

Box = tuple[slice, slice]

FIGURE_RADII = 2.0
"""The Zernike modes of a later reflection span this many pupil radii."""
_LAST_UNBOUNDED_NOLL = 15
RIPPLE_SPACING = 0.08
"""Between the knots of a surface's ripples, in pupil radii."""


@dataclass(frozen=True, eq=False)
class Surface:
    """How the panel behaves at one reflection. Modes are in radians RMS, or in shares of the phase."""

    unmodulated: complex = 0j
    """Added to the light path's own."""
    cover: Mode = field(default_factory=dict)
    """The phase that unmodulated light misses, if the cover glass reflects it."""
    depth: Mode = field(default_factory=dict)
    """By which the phase range exceeds the curve's."""
    ripples: Array = field(default_factory=lambda: np.zeros((1, 1), dtype=complex))
    """Relative errors of the field that no mode describes, on a square of knots round the centre."""

    def ripple_factor(self, axes: Axes) -> Array:
        across, down = (ripple_basis(u, len(self.ripples)) for u in axes)
        return 1 + down @ self.ripples.astype(np.complex64) @ across.T


@dataclass(frozen=True, eq=False)
class Reflection:
    """One after the first. Places are (row, column) on the panel."""

    center: Array
    """Where the pupil's centre lands while the earlier reflections are flat."""
    walk_px: float
    """λz over the pitch squared, from the last reflection. Negative if phase falls with the grey level."""
    corners: Array
    """(2, 2): the lowest and the highest place from which light goes on."""
    rounding_px: float = 0.0
    """The radius of those corners."""
    figure: Mode = field(default_factory=dict)
    surface: Surface = field(default_factory=Surface)

    def aperture(self, box: Box) -> Array:
        """The share of the field that each pixel passes on."""
        middle, half = self.corners.mean(axis=0), np.diff(self.corners, axis=0)[0] / 2
        rounding = np.clip(self.rounding_px, 1, half.min())
        down, across = (
            np.maximum(np.abs(np.arange(span.start, span.stop) - center) - size + rounding, 0)
            for span, center, size in zip(box, middle, half, strict=True)
        )
        return np.clip(0.5 + rounding - np.hypot(down[:, None], across), 0, 1)


def plane_mode(mode: Mode, axes: Axes, plane: int) -> Array:
    """A mode on a plane's grid. High orders level off outside their square, where they would explode."""
    x, y = (u / (FIGURE_RADII if plane else 1) for u in axes)
    high = {j: rms for j, rms in mode.items() if plane and j > _LAST_UNBOUNDED_NOLL}
    low = mode_on_grid({j: rms for j, rms in mode.items() if j not in high}, x, y)
    return (low + mode_on_grid(high, x.clip(-1, 1), y.clip(-1, 1)) if high else low).astype(np.float32)


def ripple_basis(u: Array, knots: int) -> Array:
    """(len(u), knots): Gaussian bumps that add up to about 1."""
    apart = u[:, None] / RIPPLE_SPACING - (np.arange(knots) - (knots - 1) / 2)
    return (0.57 * np.exp(-(apart**2)) * (np.abs(apart) < 4)).astype(np.float32)


def box_between(corners: ArrayLike, shape: Shape) -> Box:
    """The panel's pixels whose centres lie strictly between two places."""
    low, high = np.asarray(corners)
    first, stop = np.clip([np.floor(low) + 1, np.ceil(high)], 0, shape).astype(int)
    return slice(first[0], stop[0]), slice(first[1], stop[1])
