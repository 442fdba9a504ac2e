"""A user's phase sweep and a vendor's flatness correction."""

from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array, Shape
from qsr_lab.errors import InputError
from qsr_lab.files.sweeps import read_phase_sweep
from qsr_lab.files.tables.layout import Layout, count_numbers, find_grid
from qsr_lab.files.tables.sheet import open_sheet

__all__ = ["read_flatness", "read_phase_sweep"]

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def read_flatness(path: Path, shape: Shape, level_2pi: float) -> Array:
    """Radians to add to every pattern, from a bitmap or a table of levels."""
    levels = (
        _table_levels(path, shape) if path.suffix.lower() in _TABLE_SUFFIXES else _image_levels(path, shape)
    )
    if levels.max() > level_2pi + 1:
        raise InputError(
            f"The flatness correction {path} reaches level {levels.max():g}, above "
            f"flatness_level_2pi = {level_2pi:g}. State the level that means 2π in the file itself."
        )
    return (2 * np.pi / level_2pi * levels).astype(np.float32)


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
            f"Cannot read the flatness bitmap {path}: {error}. Use the vendor's BMP, PNG or CSV."
        ) from error
    if levels.ndim == 3:
        if (levels != levels[..., :1]).any():
            raise InputError(
                f"The flatness bitmap {path} is in colour. Save it as grey levels, or use the vendor's CSV."
            )
        levels = levels[..., 0]
    return levels


def _table_levels(path: Path, shape: Shape) -> Array:
    """A cell for each pixel. Santec numbers the columns above, after "Y/X", and the rows at the left."""
    with open_sheet(path) as sheet:
        grid = find_grid(sheet.head[:12], 2)
        number, cells = grid.rows[0]
        first_row = number + (count_numbers(cells[:1]) == 0 or cells == list(map(str, range(grid.width - 1))))
        layout = Layout(grid.delimiter, first_row, tuple(range(grid.width)), grid.width, grid.width)
        levels = sheet.read(layout)[0].values
    if len(levels) == shape[0] + 1 and (np.diff(levels[0, 1:]) == 1).all():
        levels = levels[1:]
    if (first_row > number or grid.width == shape[1] + 1) and (np.diff(levels[:, 0]) == 1).all():
        levels = levels[:, 1:]
    _check_shape(path, levels.shape, shape)
    return levels
