"""Splits the pair's pupil fields into the modes and the unmeasured rest.

Only the change of the field from l = 0 is integrated, and the rest is kept as a field instead of being
found as 1 - ΣP. Small probabilities thus keep their relative accuracy however small l is.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil, exp, hypot, pi

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.theory.apertures import Aperture, Objective, Sampled, phase_gradient, pupil_fields
from qsr_lab.theory.bases import Basis, wave
from qsr_lab.theory.quadrature import angular_rule, radial_rule

_ROUNDING = 1e-14
"""Below this share of the field's change, a real or imaginary part is rounding error."""
_DARK = 1e-10
"""Below this share, an amplitude's phase is not to be trusted."""
# Irrational ratios, so that it lies in none of the planes on which a mode is dark.
_APPROACH = np.array([1, exp(1) / 2, np.sqrt(3)])


@dataclass(frozen=True, eq=False)
class _Grid:
    """Every array carries the root of the quadrature weights, so an overlap is a plain dot product."""

    pupil: Array
    """(incoherent fields, rings, spokes)."""
    gradient: Array
    waves: Array
    """(spokes, harmonics)."""
    profiles: list[tuple[Array, Array]]
    """For each harmonic, its modes' indices and their profiles (modes, rings)."""
    count: int
    at_zero: tuple[Array, ...] = ()

    def split(self, fields: Array) -> tuple[Array, Array]:
        """Fields (..., rings, spokes) as amplitudes (..., modes, 1) and a rest (..., 1, points)."""
        rings = fields @ self.waves
        amplitudes = np.zeros((*fields.shape[:-2], self.count), complex)
        measured = np.zeros_like(rings)
        for harmonic, (modes, profiles) in enumerate(self.profiles):
            amplitudes[..., modes] = rings[..., harmonic] @ profiles.T
            measured[..., harmonic] = amplitudes[..., modes] @ profiles
        rest = fields - measured @ self.waves.T
        return amplitudes[..., None], rest.reshape(*fields.shape[:-2], 1, -1)


def channel_roots(l: Array, basis: Basis, aperture: Aperture, *, slopes: bool) -> tuple[Array, Array]:
    """√P of every mode and then of the rest, and if wanted their gradients (channels, 3).

    Unlike ∂P/√P, the gradient of √P has a limit where a channel is dark.
    """
    l = np.where(np.abs(l) < 1e-50, 0, l)  # Squared amplitudes would underflow.
    grid = _grid(basis, aperture, *_grid_size(l, basis, aperture))
    phase = np.tensordot(l, grid.gradient, 1)
    shift = -2 * np.sin(phase / 2) ** 2 - 1j * np.sin(phase)
    change = np.concatenate([grid.pupil * shift, grid.pupil * shift.conj()])
    scale = float(np.linalg.norm(change.real)), float(np.linalg.norm(change.imag))
    parts = [
        _without_noise(start + moved, scale)
        for start, moved in zip(grid.at_zero, grid.split(change), strict=True)
    ]
    roots = np.concatenate([_lengths(part) for part in parts])
    if not slopes:
        return roots, np.empty((0, 3))
    sides = np.repeat([-1j, 1j], len(grid.pupil))[:, None, None]
    turning = (np.concatenate([grid.pupil] * 2) + change) * sides
    derivatives = grid.split(grid.gradient[:, None] * turning)
    gradients = np.concatenate([_slopes(*pair, scale) for pair in zip(parts, derivatives, strict=True)])
    if l[2] == 0 and l.any() and not isinstance(aperture, Sampled):
        # Every P is even in lz. Modes too faint to have a phase would leave a trace of information.
        gradients[:, 2] = 0
    return roots, gradients


def _lengths(channels: Array) -> Array:
    """Of each channel in (sources, channels, points)."""
    return np.sqrt((np.abs(channels) ** 2).sum(axis=(0, 2)))


def _without_noise(channels: Array, scale: tuple[float, float]) -> Array:
    real, imaginary = (
        part * (_lengths(part) > _ROUNDING * size)[:, None]
        for part, size in zip((channels.real, channels.imag), scale, strict=True)
    )
    return real + 1j * imaginary


def _slopes(channels: Array, derivatives: Array, scale: tuple[float, float]) -> Array:
    is_dark = (_lengths(channels.real) <= _DARK * scale[0]) & (_lengths(channels.imag) <= _DARK * scale[1])
    # Next to its zero, an amplitude points the way that its derivative does.
    heading = np.where(is_dark[:, None], np.tensordot(_APPROACH, derivatives, 1), channels)
    lengths = _lengths(heading)
    along = np.einsum("scp,ascp->ca", heading.conj(), derivatives).real
    return along / np.where(lengths > 0, lengths, 1)[:, None]


def _grid_size(l: Array, basis: Basis, aperture: Aperture) -> tuple[int, int]:
    tilt, defocus = 2 * pi * hypot(l[0], l[1]), pi * abs(l[2])
    if isinstance(aperture, Objective):
        tilt, defocus = tilt + 2, 2 * defocus  # For a dipole's harmonics, and the steeper phase.
    rings = 16 + basis.detail + aperture.detail + 0.6 * tilt + defocus
    spokes = 20 + 2 * max(map(abs, basis.harmonics)) + 1.4 * tilt + 8 * tilt ** (1 / 3)
    if isinstance(aperture, Sampled):
        spokes += 4 * aperture.detail
    # Coarse steps, so that nearby separations share a grid.
    return 8 * ceil(rings / 8), 16 * ceil(spokes / 16)


@lru_cache(maxsize=4)
def _grid(basis: Basis, aperture: Aperture, rings: int, spokes: int) -> _Grid:
    radii, weights = radial_rule(aperture.edges, rings)
    angles = angular_rule(spokes)
    x, y = np.outer(radii, np.cos(angles)), np.outer(radii, np.sin(angles))
    pupil = pupil_fields(aperture, x, y) * np.sqrt(weights)[:, None]
    if isinstance(aperture, Sampled):
        _check_sampling(aperture, pi * np.linalg.norm(pupil) ** 2 / spokes)
    # Each of the two sources sends half of the light.
    pupil = pupil / (np.sqrt(2) * np.linalg.norm(pupil))
    profiles = basis.profiles(np.minimum(radii, 1)) * np.sqrt(weights) * (radii < 1)
    harmonics = np.array(basis.harmonics)
    orders = np.unique(harmonics)
    grid = _Grid(
        pupil,
        phase_gradient(aperture, x, y),
        np.array([wave(order, angles) for order in orders]).T / np.sqrt(spokes),
        [(np.flatnonzero(harmonics == order), profiles[harmonics == order]) for order in orders],
        len(harmonics),
    )
    at_zero = grid.split(np.concatenate([pupil, pupil], dtype=complex))
    return replace(grid, at_zero=tuple(part * (_lengths(part) > _DARK)[:, None] for part in at_zero))


def _check_sampling(aperture: Sampled, power_on_grid: float) -> None:
    power = np.linalg.norm(aperture.image / aperture.radius_px) ** 2
    if abs(power_on_grid / power - 1) > 0.01:
        raise InputError(
            "The aperture's features are too fine to project onto the modes. "
            "Smooth it, so that none is narrower than about 1/50 of the pupil's radius."
        )
