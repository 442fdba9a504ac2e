"""Sets of real orthonormal modes on the unit disc. Each mode is a radial profile times cos nφ or sin nφ."""

from dataclasses import dataclass
from math import ceil, pi, sqrt
from numbers import Integral

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.optics.zernike import MAX_NOLL, noll_indices, zernike


@dataclass(frozen=True)
class Zernikes:
    """Noll's modes 1 to `count`."""

    count: int = 4

    def __post_init__(self) -> None:
        _check_whole("The number of Zernike modes", self.count, 1, MAX_NOLL)

    @property
    def names(self) -> list[str]:
        return [f"Z{j}" for j in range(1, self.count + 1)]

    @property
    def harmonics(self) -> list[int]:
        """Each mode's n, negative for the sine."""
        return [noll_indices(j)[1] for j in range(1, self.count + 1)]

    @property
    def detail(self) -> int:
        """The radial nodes that the profiles need."""
        return noll_indices(self.count)[0]

    def profiles(self, radii: Array) -> Array:
        """(modes, radii), scaled so that ∫ profile² 2u du = 1."""
        rows = []
        for j, n in enumerate(self.harmonics, 1):
            crest = pi / (2 * -n) if n < 0 else 0.0
            rows.append(zernike(j, radii * np.cos(crest), radii * np.sin(crest)) / (sqrt(2) if n else 1))
        return np.array(rows)


@dataclass(frozen=True)
class SineCosine:
    """The paper's CC, CS, SC and SS modes: cos or sin of 2πm u², times cos or sin of nφ."""

    max_m: int
    max_n: int

    def __post_init__(self) -> None:
        _check_whole("The largest m", self.max_m, 0, 200)
        _check_whole("The largest n", self.max_n, 0, 20)

    @property
    def names(self) -> list[str]:
        return [f"{'CS'[m < 0]}{'CS'[n < 0]}({abs(m)},{abs(n)})" for m, n in self._orders()]

    @property
    def harmonics(self) -> list[int]:
        return [n for _, n in self._orders()]

    @property
    def detail(self) -> int:
        return ceil(2 * pi * self.max_m)

    def profiles(self, radii: Array) -> Array:
        waves = {m: wave(m, 2 * pi * radii**2) for m in _signed(self.max_m)}
        return np.array([waves[m] for m, _ in self._orders()])

    def _orders(self) -> list[tuple[int, int]]:
        return [(m, n) for m in _signed(self.max_m) for n in _signed(self.max_n)]


Basis = Zernikes | SineCosine


def as_basis(modes: int | Basis) -> Basis:
    return modes if isinstance(modes, Zernikes | SineCosine) else Zernikes(modes)


def wave(order: int, angle: Array) -> Array:
    """The cosine, or for a negative order the sine, with unit RMS."""
    return (np.sin(-order * angle) if order < 0 else np.cos(order * angle)) * (sqrt(2) if order else 1)


def _signed(largest: int) -> list[int]:
    return [0, *(sign * order for order in range(1, largest + 1) for sign in (1, -1))]


def _check_whole(what: str, value: int, least: int, most: int) -> None:
    if not isinstance(value, Integral) or not least <= value <= most:
        raise InputError(f"{what} is {value!r}. Give a whole number from {least} to {most}.")
