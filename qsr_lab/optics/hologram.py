"""The hologram ΣZ_n cos(q_n·u), or a phase mask on a carrier."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.interpolate import RectBivariateSpline

from qsr_lab.arrays import Array, Vector
from qsr_lab.optics.geometry import Geometry, source_phases
from qsr_lab.optics.zernike import Mode, mode_polynomial

ZERNIKE_MODES: tuple[Mode, ...] = ({1: 1.0}, {2: 1.0}, {3: 1.0}, {4: 1.0})
SIGNED_MODES: tuple[Mode, ...] = (*ZERNIKE_MODES, {2: 1.0, 3: 1.0}, {2: 1.0, 4: 1.0}, {3: 1.0, 4: 1.0})


@dataclass(frozen=True, eq=False)
class Hologram:
    carriers: Array
    """(channels, 2): (x, y) in cycles per pupil radius."""
    tilt: Array
    """(x, y): moves the whole pattern, so that both spots of each pair can sit on pixel centres."""
    modes: tuple[Mode, ...] = ()
    """Each is scaled to unit RMS."""
    weights: tuple[float, ...] = ()
    """Of the modes' amplitudes."""
    mask: Array | None = None
    """Unwrapped radians on a square grid from u = -1 to 1. A mask has one carrier and no modes."""
    imitated: Vector = (0.0, 0.0, 0.0)
    """A source's r, put into the carriers' phase: the + spots look as if it were at r, the - spots at -r.

    Unlike a tilt added to the whole pattern, this is exact whatever the SLM's phase curve and crosstalk.
    """

    @property
    def labels(self) -> tuple[str, ...]:
        if self.mask is not None:
            return ("mask",)
        return tuple(
            "".join(f"{'-' if weight < 0 else '+'}Z{j}" for j, weight in mode.items()).lstrip("+")
            for mode in self.modes
        )

    @property
    def spots(self) -> Array:
        """(channels, 2, 2): the carriers of each channel's + and - spots. A mask has only the first."""
        orders = [1] if self.mask is not None else [1, -1]
        return self.tilt + np.stack([order * self.carriers for order in orders], axis=1)


def transmittance(hologram: Hologram, geometry: Geometry, dtype: type = np.float64) -> Array:
    """The real t on the pupil's box, with a peak of 1, and zero outside the pupil."""
    x, y = geometry.axes()
    left, right = [], []
    shift_x, shift_y = source_phases(hologram.imitated, x, y)
    for mode, weight, (nu_x, nu_y) in zip(hologram.modes, hologram.weights, hologram.carriers, strict=True):
        matrix = mode_polynomial(mode) * weight / np.linalg.norm(list(mode.values()))
        # Polynomial and carrier both separate in x and y, so the sum is one thin matrix product.
        rows = (
            polyvander(y, len(matrix) - 1) @ matrix * np.exp(1j * (2 * np.pi * nu_y * y + shift_y))[:, None]
        )
        columns = polyvander(x, len(matrix) - 1) * np.exp(1j * (2 * np.pi * nu_x * x + shift_x))[:, None]
        left += [rows.real, -rows.imag]
        right += [columns.real, columns.imag]
    t: Array = np.hstack(left, dtype=dtype) @ np.hstack(right, dtype=dtype).T
    t *= geometry.inside
    t /= max(t.max(), -t.min())
    return t


def hologram_phase(hologram: Hologram, geometry: Geometry) -> Array:
    """What a phase-only SLM should show on the pupil's box, before any correction."""
    x, y = geometry.axes()
    along_x, along_y = 2 * np.pi * hologram.tilt[0] * x, 2 * np.pi * hologram.tilt[1] * y
    if hologram.mask is None:
        # exp(i arcsin t) = √(1 - t²) + i t: all of t, plus a zero order and even mixing products.
        phase = transmittance(hologram, geometry, np.float32)
        np.arcsin(phase, out=phase)
    else:
        phase = resample_mask(hologram.mask, x, y).astype(np.float32)
        (nu_x, nu_y), (shift_x, shift_y) = hologram.carriers[0], source_phases(hologram.imitated, x, y)
        along_x += 2 * np.pi * nu_x * x + shift_x
        along_y += 2 * np.pi * nu_y * y + shift_y
    phase += along_x.astype(np.float32)
    phase += along_y.astype(np.float32)[:, None]
    return phase


def resample_mask(mask: Array, x: Array, y: Array) -> Array:
    grid = np.linspace(-1, 1, len(mask))
    return RectBivariateSpline(grid, grid, mask)(y, x)
