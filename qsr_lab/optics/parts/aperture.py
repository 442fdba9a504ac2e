"""The field that arrives at the SLM from a source at the origin: its outline, amplitude and wavefront."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.optics.geometry import to_pupil
from qsr_lab.optics.parts.parameters import RADII, Drift, Parameter, Part
from qsr_lab.optics.parts.planes import no_ripples, ripple_factor
from qsr_lab.optics.parts.source import aplanatic_amplitude
from qsr_lab.optics.zernike import Mode


@dataclass(frozen=True, eq=False)
class Aperture(Part):
    """With only a radius, it is the clear, evenly lit disc."""

    radius_px: float
    """Of the circle with the outline's area."""
    stretch: tuple[float, float] = (0.0, 0.0)
    """The logarithm of an ellipse's half-axis over that radius: along x, and along the diagonal x = y."""
    edge_px: float = 1.0
    """The width over which the rim fades."""
    obscuration: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """A round stop: its share of the pupil's area, and its centre (x, y)."""
    apodization: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The beam's amplitude is exp(a x + b y + c u²)."""
    sine: float = 0.0
    """NA/n of the aplanatic apodization that multiplies that."""
    aberration: Mode = field(default_factory=dict)
    """Radians RMS that are left once the panel's flatness correction is applied."""
    ripples: Array = field(default_factory=no_ripples)
    """Vanes, dust and all else, as `Plane.ripples`."""
    shift: tuple[float, float] = (0.0, 0.0)
    """(x, y) of the beam from where the hologram is drawn."""
    shapes_modes: bool = True
    """Whether a hologram's modes are made orthogonal on it. They were not in calibrations 1 and 2."""

    parameters = (
        Parameter("radius", RADII, 0.1, prior=0.02, step=3e-4),
        Parameter("stretch", RADII, 0.02, range(2), prior=0.002, step=3e-4),
        Parameter("edge", "px²", 3.0, step=0.1),
        Parameter("obscuration", "share of the area; pupil radii", 0.1, range(3), prior=0.01, step=2e-3),
        Parameter("apodization", "per pupil radius", 0.5, range(3), prior=0.2),
        Parameter("aberration", "rad RMS", 3.0, range(4, 37), prior=0.3, drift=Drift("aberrated", (0.04,))),
        # The hologram ends at the pupil's edge, so a shift darkens one side of it and lights no other.
        # It also turns the phase of the zero order's tail, by a radian for each per cent, hence two sizes.
        Parameter(
            "shift",
            RADII,
            0.2,
            range(2),
            drift=Drift("pupil_moved", (0.006, -0.006, 0.018, -0.018), True),
        ),
    )

    def moved(self, name: str, term: int, amount: float, radius_px: float) -> Self:
        match name, term:
            case "radius", _:
                return replace(self, radius_px=self.radius_px * (1 + amount))
            case "edge", _:
                return replace(self, edge_px=float(np.sqrt(np.clip(self.edge_px**2 + 12 * amount, 1, 400))))
            case "obscuration", 0:
                amount = float(np.clip(self.obscuration[0] + amount, 0, 0.8)) - self.obscuration[0]
        return super().moved(name, term, amount, radius_px)

    def amplitude(self, x: Array, y: Array, pixel: float = 0.0) -> Array:
        """Without the ripples, at places (x, y) on the panel. Edges fade over at least `pixel` radii."""
        x, y = to_pupil(self.stretch, x - self.shift[0], y - self.shift[1])
        square, (a, b, c), (area, stop_x, stop_y) = x**2 + y**2, self.apodization, self.obscuration
        edge = max(self.edge_px / self.radius_px, pixel)
        amplitude = np.clip(0.5 + (1 - np.sqrt(square)) / edge, 0, 1) * np.exp(a * x + b * y + c * square)
        if area:
            amplitude *= np.clip(0.5 + (np.hypot(x - stop_x, y - stop_y) - area**0.5) / edge, 0, 1)
        return amplitude * aplanatic_amplitude(self.sine, square) if self.sine else amplitude

    def magnitude(self, x: Array, y: Array, pixel: float) -> Array:
        """`amplitude` with the ripples, on the grid of rows y and columns x."""
        return self.amplitude(x, y[:, None], pixel) * np.abs(ripple_factor(self.ripples, (x, y)))
