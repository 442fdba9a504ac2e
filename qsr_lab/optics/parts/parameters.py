"""How a part declares the numbers that calibration fits and that a run checks for changes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

RADII = "pupil radii"


class Drift(NamedTuple):
    """How a parameter is expected to change after calibration."""

    status: str
    """That which reports it."""
    sizes: tuple[float, ...]
    """Small, but likely enough to be expected."""
    is_one_way: bool = False
    """Whether the opposite change is another one, or none at all."""


@dataclass(frozen=True)
class Parameter:
    name: str
    unit: str
    scale: float
    """How far it may plausibly be from its nominal value."""
    terms: Sequence[int] = (0,)
    """Axes (0 is x), Noll indices or running numbers."""
    prior: float | None = None
    """Its σ about the wavefront step's value, if the fit of a hologram's spots refines it."""
    step: float = 3e-3
    """For a finite difference."""
    drift: Drift | None = None


class Unknown(NamedTuple):
    """One number of a light path."""

    name: str
    term: int = 0
    plane: int = 0
    width: float = 0.0
    """The σ of its prior in a fit."""


@dataclass(frozen=True, eq=False)
class Part:
    parameters: ClassVar[tuple[Parameter, ...]] = ()

    def moved(self, name: str, term: int, amount: float, radius_px: float) -> Self:
        """With `amount` added to one term of a parameter, which by default is the field of that name."""
        value: Any = getattr(self, name)
        if isinstance(value, Mapping):
            value = {**value, term: value.get(term, 0.0) + amount}
        elif isinstance(value, tuple):
            value = tuple((value + amount * np.eye(len(value))[term]).tolist())
        else:
            value += amount * 1j if term else amount
        return replace(self, **{name: value})
