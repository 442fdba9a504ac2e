"""Each reflection of the beam off the panel."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Shape
from qsr_lab.optics.parts.parameters import RADII, Drift, Parameter, Part
from qsr_lab.optics.waves import Axes
from qsr_lab.optics.zernike import Mode, mode_on_grid

Box = tuple[slice, slice]

FIGURE_RADII = 2.0
"""The Zernike modes of a later reflection span this many pupil radii."""
SPILL_RADII = 1.12
"""How far out a first reflection is drawn and computed if its masks do not end at the pupil's rim."""
RIPPLE_SPACING = 0.08
"""Between the knots of ripples, in pupil radii."""
_LAST_UNBOUNDED_NOLL = 15


def no_ripples() -> Array:
    return np.zeros((1, 1), dtype=complex)


@dataclass(frozen=True, eq=False)
class Plane(Part):
    """Places are (row, column) on the panel."""

    center: Array
    """Where the pupil's centre lands while the earlier reflections are flat."""
    walk_px: float = 0.0
    """λz over the pitch squared, from the last reflection. Negative if phase falls with the grey level."""
    radii: float = 1.0
    """How far from the centre the first reflection is computed."""
    corners: Array = field(default_factory=lambda: np.array([[-np.inf] * 2, [np.inf] * 2]))
    """(2, 2): the lowest and the highest place from which a later reflection's light goes on."""
    rounding_px: float = 0.0
    """The radius of those corners."""
    figure: Mode = field(default_factory=dict)
    """The phase that a later reflection adds. The first one's is part of the aperture's aberration."""
    unmodulated: complex = 0j
    """Added to the modulator's own."""
    cover: Mode = field(default_factory=dict)
    """The phase that unmodulated light misses, if the cover glass reflects it."""
    phase_range: Mode = field(default_factory=dict)
    """By which the modulator's depth here exceeds its own."""
    ripples: Array = field(default_factory=no_ripples)
    """Relative errors of the field that no mode describes, on a square of knots round the centre."""

    parameters = (
        Parameter("center", RADII, 0.2, range(2), prior=0.02, step=3e-4, drift=Drift("realigned", (0.002,))),
        Parameter("walk", "share", 0.2),
        Parameter("figure", "rad RMS", 3.0, range(4, 29)),
        Parameter("unmodulated", "share of the field", 0.1, range(2)),
        Parameter("cover", "rad RMS", 0.5, range(2, 12)),
        Parameter("phase_range", "share of the phase", 0.03, range(1, 7), prior=0.02),
    )

    def moved(self, name: str, term: int, amount: float, radius_px: float) -> Self:
        if name == "center":
            return replace(self, center=self.center + amount * radius_px * np.eye(2)[1 - term])
        if name == "walk":
            return replace(self, walk_px=self.walk_px * (1 + amount))
        return super().moved(name, term, amount, radius_px)

    def passed(self, box: Box) -> Array:
        """The share of the field that each pixel of a later reflection passes on."""
        middle, half = self.corners.mean(axis=0), np.diff(self.corners, axis=0)[0] / 2
        rounding = np.clip(self.rounding_px, 1, half.min())
        down, across = (
            np.maximum(np.abs(np.arange(span.start, span.stop) - center) - size + rounding, 0)
            for span, center, size in zip(box, middle, half, strict=True)
        )
        return np.clip(0.5 + rounding - np.hypot(down[:, None], across), 0, 1)


def two_reflections(shape: Shape, offset_px: ArrayLike, walk_px: float) -> tuple[Plane, Plane]:
    """They lie symmetric about the panel's centre, `offset_px` apart, each with its half of the panel."""
    offset, middle = np.array(offset_px), (np.array(shape) - 1) / 2
    corners, axis = np.array([[-0.5, -0.5], 2 * middle + 0.5]), np.abs(offset).argmax()
    corners[int(offset[axis] < 0), axis] = middle[axis]
    return Plane(middle - offset / 2, radii=SPILL_RADII), Plane(middle + offset / 2, walk_px, corners=corners)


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


def ripple_factor(ripples: Array, axes: Axes) -> Array | float:
    if not ripples.any():
        return 1.0
    across, down = (ripple_basis(u, len(ripples)) for u in axes)
    return 1 + down @ ripples.astype(np.complex64) @ across.T


def box_between(corners: ArrayLike, shape: Shape) -> Box:
    """The panel's pixels whose centres lie strictly between two places."""
    low, high = np.asarray(corners)
    first, stop = np.clip([np.floor(low) + 1, np.ceil(high)], 0, shape).astype(int)
    return slice(first[0], stop[0]), slice(first[1], stop[1])
