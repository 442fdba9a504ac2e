"""Fresnel propagation through any number of planes and a lens, and its adjoint.

Lengths are in pupil radii from the chief ray, and frequencies in cycles per pupil radius. A field's
|E|² integrates to its photons. Every step separates in x and y, so it is two matrix products.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fresnel

from qsr_lab.arrays import Array

Axes = tuple[Array, Array]
"""x of each column and y of each row."""
Hop = tuple[Array, Array]
"""The matrices that act along x and along y."""


@dataclass(frozen=True, eq=False)
class Train:
    """Each plane multiplies the field by a screen. A hop follows each, the last one being the lens."""

    hops: tuple[Hop, ...]

    def leaving(self, fields: Array, screens: Sequence[Array]) -> list[Array]:
        """The fields that leave each plane, then those in the focal plane.

        `fields` (..., rows, columns) leave the first plane, and `screens` are those of the others.
        """
        stages = [fields]
        for hop, screen in zip(self.hops[:-1], screens, strict=True):
            stages.append(propagate(hop, stages[-1]) * screen)
        return [*stages, propagate(self.hops[-1], stages[-1])]

    def returning(self, focal: Array, screens: Sequence[Array]) -> list[Array]:
        """The adjoint: fields in the focal plane, carried back to just after each plane."""
        stages = [backpropagate(self.hops[-1], focal)]
        for hop, screen in zip(self.hops[-2::-1], screens[::-1], strict=True):
            stages.append(backpropagate(hop, stages[-1] * screen.conj()))
        return stages[::-1]


def make_train(planes: Sequence[Axes], walks: ArrayLike, focal: Axes) -> Train:
    """`walks` are λz/R² between the planes: for each, one number, or one along x and one along y."""
    hops = [fresnel_hop(*pair, walk) for pair, walk in zip(pairwise(planes), np.asarray(walks), strict=True)]
    return Train((*hops, lens_hop(planes[-1], focal)))


def propagate(hop: Hop, fields: Array) -> Array:
    along_x, along_y = hop
    across = (fields.reshape(-1, fields.shape[-1]) @ along_x.T).reshape(*fields.shape[:-1], -1)
    return along_y @ across


def backpropagate(hop: Hop, fields: Array) -> Array:
    return propagate((hop[0].conj().T, hop[1].conj().T), fields)


def fresnel_hop(start: Axes, end: Axes, walk: ArrayLike) -> Hop:
    """Between grids of one step. Nothing wraps round, so light that misses `end` is lost."""
    along_x, along_y = map(_fresnel_matrix, start, end, np.broadcast_to(walk, 2))
    return along_x, along_y


def lens_hop(start: Axes, focal: Axes) -> Hop:
    along_x, along_y = (
        phasor(-2 * np.pi * nu[:, None] * u) * np.float32(u[1] - u[0])
        for u, nu in zip(start, focal, strict=True)
    )
    return along_x, along_y


def phasor(phase: Array) -> Array:
    """exp(i phase) in single precision, many times faster than `numpy.exp`."""
    phase = np.asarray(phase, dtype=np.float32)
    field = np.empty(phase.shape, dtype=np.complex64)
    field.real, field.imag = np.cos(phase), np.sin(phase)
    return field


def even_axis(low: float, high: float, step: float) -> Array:
    """The multiples of `step` that cover a span."""
    return step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)


def pixel_resampling(pixels: Array, grid: Array) -> Array:
    """(grid, pixels): a row of square pixels, without the detail that the grid cannot hold."""
    pixel, rate = pixels[1] - pixels[0], 1 / (grid[1] - grid[0])
    span = max(grid[-1], pixels[-1]) - min(grid[0], pixels[0])
    spacing = 1 / (span + 40 / rate)
    nu = np.arange(spacing / 2, 0.6 * rate, spacing)
    roll_off = np.cos(np.pi / 2 * np.clip(5 * nu / rate - 2, 0, 1)) ** 2
    weights = (2 * spacing * pixel * np.sinc(nu * pixel) * roll_off).astype(np.float32)
    waves = phasor(2 * np.pi * grid[:, None] * nu) * weights
    return np.ascontiguousarray((waves @ phasor(-2 * np.pi * nu[:, None] * pixels)).real)


def resample(hop: Hop, field: Array) -> Array:
    """`propagate` for real matrices and one complex field, at half the cost."""
    along_x, along_y = hop
    down = (along_y @ np.ascontiguousarray(field).view(np.float32)).view(np.complex64)
    return np.ascontiguousarray(
        (along_x @ np.ascontiguousarray(down.T).view(np.float32)).view(np.complex64).T
    )


def _fresnel_matrix(start: Array, end: Array, walk: float) -> Array:
    """The transfer function exp(-iπ walk ν²), integrated in closed form over the band that the grid holds."""
    step = start[1] - start[0]
    apart = end[0] - start[-1] + step * np.arange(len(start) + len(end) - 1)
    scale = np.sqrt(2 * abs(walk))
    sine, cosine = fresnel(scale * (np.array([[-0.5], [0.5]]) / step - apart / walk))
    integral = (cosine[1] - cosine[0]) - 1j * np.sign(walk) * (sine[1] - sine[0])
    kernel = (step / scale * np.exp(1j * np.pi * apart**2 / walk) * integral).astype(np.complex64)
    return kernel[np.arange(len(end))[:, None] - np.arange(len(start)) + len(start) - 1]
