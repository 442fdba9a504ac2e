"""The phase that corrects an SLM's flatness: a vendor's bitmap, or a measured map in any unit."""

import re
import warnings
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array, Shape
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks import open_stack
from qsr_lab.files.tables.layout import Layout, count_numbers, find_grid
from qsr_lab.files.tables.sheet import open_sheet

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".xlsx", ".xls")
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".fits", ".fit", ".pgm")
_TURNS = {
    "waves": (r"waves?|wavelengths|λ|lambda|cycles|turns|2 ?(?:π|pi)(?: rad\w*)?", 1.0),
    "units of π": (r"(?:π|pi)(?: rad\w*)?", 2.0),
    "radians": (r"rad|radians?", 2 * np.pi),
    "degrees": (r"deg|degrees?|°", 360.0),
}
"""Each unit's spellings, and its value for one turn."""
_BEFORE_UNIT = (
    r"(?:\bin(?: units of| multiples of)? +|\bunits?(?: of)?\W+|[(\[] *|(?:phase|wavefront|map) ?[/_:,] ?"
    r"|^\W*)"
)
_LENGTH = r"[nµμu]m|(?:nano|micro)met(?:er|re)s?|microns?"
_HOW_TO_STATE = (
    "Set flatness_level_2pi to the value that means 2π in the file: 6.2832 for radians, 1 for waves, 360 for "
    "degrees, or the wavelength for a path length."
)


def read_flatness(path: Path, shape: Shape, level_2pi: float) -> Array:
    """Radians to add to every pattern, of the panel's `shape`. `level_2pi` is the file's value for 2π."""
    if path.suffix.lower() in _TABLE_SUFFIXES:
        levels, remarks = _table_levels(path, shape)
    else:
        read = _array_levels if path.suffix.lower() in _ARRAY_SUFFIXES else _image_levels
        levels, remarks = read(path, shape).astype(float), []
    if not (is_known := np.isfinite(levels)).all():
        if not is_known.any():
            raise InputError(f"The flatness correction {path} holds no finite number. Save it again.")
        _warn(
            f"The flatness correction {path} is not a number at {(~is_known).sum()} pixels, which get none."
        )
    for unit, (spelling, turn) in _TURNS.items():
        if _says(spelling, remarks) and not _is_in_levels(levels, turn):
            if abs(level_2pi / turn - 1) > 0.01:
                _warn(
                    f"The flatness correction {path} says that it is in {unit}, and is read so, against "
                    f"flatness_level_2pi = {level_2pi:g}. Set that to {turn:.5g}."
                )
                level_2pi = turn
            break
    else:
        _check_unit(path, levels, level_2pi, is_length=_says(_LENGTH, remarks))
    return (2 * np.pi / level_2pi * np.where(is_known, levels, 0)).astype(np.float32)


def _says(spelling: str, remarks: list[str]) -> bool:
    # Not so in "angle (deg): 10", which states some other quantity.
    unit = re.compile(rf"(?i){_BEFORE_UNIT}(?:{spelling})(?![^\W_]|[)\]]? ?[:=] ?-?\d| ?= )")
    return any(unit.search(remark) for remark in remarks)


def _is_in_levels(levels: Array, turn: float) -> bool:
    """Whole numbers that span many turns are grey levels, whatever else the file's title speaks of."""
    return not (levels % 1).any() and np.ptp(levels) > 20 * turn


def _check_unit(path: Path, levels: Array, level_2pi: float, is_length: bool) -> None:
    """Refuses a `level_2pi` that the values themselves contradict."""
    known = levels[np.isfinite(levels)]
    span, is_whole = float(np.ptp(known)), not (known % 1).any()
    described = f"The flatness correction {path} runs from {known.min():.4g} to {known.max():.4g}"
    is_bit_depth = any(abs(level_2pi - 2**bits + 0.5) < 1 for bits in (8, 10, 12, 16))
    # Only a map in a physical unit need not be wrapped.
    if known.max() > level_2pi + 1 and (is_whole or is_bit_depth) and not is_length:
        raise InputError(f"{described}, above flatness_level_2pi = {level_2pi:g}. {_HOW_TO_STATE}")
    # Wrapped phase steps by nearly its whole range, which is then 2π. The edge of a mask is less regular.
    steps = np.abs(np.concatenate([np.diff(levels, axis=axis).ravel() for axis in (0, 1)]))
    wraps = np.count_nonzero(steps > 0.8 * span)
    is_wrapped = wraps > max(min(levels.shape) / 4, 2 * np.count_nonzero(steps > 0.3 * span) - 2 * wraps)
    is_wrapped &= len(np.unique(known[:: 1 + len(known) // 10_000])) > 8
    mismatch = max(span / level_2pi, level_2pi / span) if is_wrapped else 1
    if mismatch > 1.1:
        message = f"{described}, and wraps there, but flatness_level_2pi is {level_2pi:g}. {_HOW_TO_STATE}"
        if mismatch > 1.5:
            raise InputError(message)
        _warn(message)
    elif is_bit_depth and (is_length or (not is_whole and span < level_2pi / 4)):
        raise InputError(
            f"{described}, so it seems to be in {'a unit of length' if is_length else 'radians or waves'}, "
            f"and not in grey levels up to {level_2pi:g}. {_HOW_TO_STATE}"
        )


def _warn(message: str) -> None:
    warnings.warn(message, QsrWarning, stacklevel=3)


def _array_levels(path: Path, shape: Shape) -> Array:
    with open_stack(path) as stack:
        _check_shape(path, stack.shape, shape)
        levels = next(stack.frames).pixels
        if next(stack.frames, None):
            raise InputError(f"The flatness correction {path} holds {stack.contents}. Save just one map.")
    return levels


def _check_shape(path: Path, found: tuple[int, ...], shape: Shape) -> None:
    if found != tuple(shape):
        raise InputError(
            f"The flatness correction {path} has {found[0]} rows and {found[1]} columns, but "
            f"the SLM has {shape[0]} and {shape[1]}. Use the file made for this panel."
        )


def _image_levels(path: Path, shape: Shape) -> Array:
    from PIL import Image

    try:
        with Image.open(path) as image:
            _check_shape(path, image.size[::-1], shape)
            levels = np.asarray(image.convert("RGB") if image.mode in ("P", "RGBA", "LA") else image)
    except (OSError, Image.DecompressionBombError) as error:
        raise InputError(
            f"Cannot read the flatness bitmap {path}: {error}. Use a BMP, PNG, CSV or NPY file."
        ) from error
    if levels.ndim == 3:
        if (levels != levels[..., :1]).any():
            raise InputError(
                f"The flatness bitmap {path} is in colour. Save it as grey levels, or use the vendor's CSV."
            )
        levels = levels[..., 0]
    return levels


def _table_levels(path: Path, shape: Shape) -> tuple[Array, list[str]]:
    """A cell for each pixel. Santec numbers the columns above, after "Y/X", and the rows at the left."""
    with open_sheet(path) as sheet:
        top = next((i for i, (_, line) in enumerate(sheet.head) if re.match(r"[\s,;]*-?\.?\d", line)), 0)
        grid = find_grid(sheet.head[: top + 12], 2)
        number, cells = grid.rows[0]
        numbers = list(map(str, range(grid.width + 1)))
        is_ruler = cells[1:] in (numbers[:-2], numbers[1:-1]) and not count_numbers(cells[:1])
        first_row = number + (is_ruler or cells == numbers[:-2])
        layout = Layout(grid.delimiter, first_row, tuple(range(grid.width)), grid.width, grid.width)
        table, heading = sheet.read(layout)
    levels = table.values
    if len(levels) == shape[0] + 1 and (np.diff(levels[0, 1:]) == 1).all():
        levels = levels[1:]
    if (first_row > number or grid.width == shape[1] + 1) and (np.diff(levels[:, 0]) == 1).all():
        levels = levels[:, 1:]
    _check_shape(path, levels.shape, shape)
    return levels, [line for _, line in heading.remarks]
