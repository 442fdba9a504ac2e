"""Checks of what users pass with a scan or its counts."""

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError

MAX_COUNT, MOST_CHANNELS = 1e13, 20_000


def numbers(values: ArrayLike, what: str) -> Array:
    """As floats, with NaN for what is masked."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.asarray(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers ({error}).") from error


def check_finite(table: Array, what: str, limit: float = MAX_COUNT) -> None:
    is_bad = ~(np.abs(table) <= limit)
    if is_bad.any():
        row, column = np.argwhere(is_bad)[0]
        raise InputError(
            f"{what} hold {table[row, column]:g} in row {row}, column {column}, counted from 0. "
            f"Give finite numbers up to {limit:g}, or leave that row out."
        )


def per_channel(value: ArrayLike, what: str, channels: int) -> Array:
    levels = numbers(value, what)
    if levels.size not in (1, channels) or not ((levels >= 0) & (levels <= MAX_COUNT)).all():
        raise InputError(f"{what} must be 0 or more: one number, or one for each of the {channels} channels.")
    return np.broadcast_to(levels.ravel(), channels)


def axis_numbers(axes: str | None, count: int) -> list[int]:
    """Which of x, y and z each of `count` coordinates is."""
    names = "xyz"[:count] if axes is None else "".join(axes).lower()
    if not (1 <= count <= 3 and len(set(names)) == len(names) == count and set(names) <= set("xyz")):
        raise InputError(
            f"A place has {count} coordinates" + ("" if axes is None else f", and axes is {axes!r}") + ". "
            'Give 1, 2 or 3, and name each once if they are not x, y and z in that order: axes="xz".'
        )
    return ["xyz".index(name) for name in names]


def axis_mask(axes: str) -> Array:
    """(3,): which of x, y and z are named."""
    names = axes.lower() if isinstance(axes, str) else ""
    if not names or len(set(names)) < len(names) or not set(names) <= set("xyz"):
        raise InputError(f'axes must name some of x, y and z, each once, like "x" or "xz", not {axes!r}.')
    return np.array([name in names for name in "xyz"])
