"""Finds the pixels that a readout needs in frames that may be cropped, flipped or transposed."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array, Shape
from qsr_lab.errors import InputError
from qsr_lab.readout.readout import Readout

FLIPS = ("rows", "columns", "both", "none")


@dataclass(frozen=True)
class Alignment:
    """How saved frames differ from those that the bench's camera delivers; undone in this order."""

    transpose: bool = False
    flip: str | None = None
    """One of `FLIPS`: what is stored in reverse order. It overrides what the file says of that."""
    origin: tuple[int, int] | None = None
    """Row and column of the saved frames' first pixel in the bench's frame."""

    def __post_init__(self) -> None:
        if self.flip not in (None, *FLIPS):
            raise InputError(f"--flip takes one of {', '.join(FLIPS)}.")
        if self.origin is not None and (len(self.origin) != 2 or max(map(abs, self.origin)) > 65536):
            raise InputError("--origin takes a row and a column, each at most 65536 in size.")

    def turned(self, shape: Shape) -> Shape:
        return shape[::-1] if self.transpose else shape


def gatherer(path: Path, shape: Shape, readout: Readout, alignment: Alignment) -> Callable[[Array], Array]:
    """A function from a saved frame of this shape to what `readout.gather` gives."""
    turned = alignment.turned(shape)
    if alignment.origin is None and turned != readout.shape:
        raise InputError(
            f"{path} has frames of {_size(turned)} pixels, but the bench is set up for "
            f"{_size(readout.shape)}. {_remedy(turned, readout.shape, alignment)}"
        )
    pixels = readout.pixels - np.array(alignment.origin or (0, 0))
    if (pixels < 0).any() or (pixels >= turned).any():
        low, high = readout.pixels.min(axis=0), readout.pixels.max(axis=0)
        raise InputError(
            f"With that --origin, the {_size(turned)} frames of {path} miss pixels that are read: "
            f"rows {low[0]} to {high[0]} and columns {low[1]} to {high[1]} of the bench's frame. "
            "Check --origin, or save a larger region."
        )
    for axis, name in enumerate(FLIPS[:2]):
        if alignment.flip in (name, "both"):
            pixels[:, axis] = turned[axis] - 1 - pixels[:, axis]
    places = np.ravel_multi_index(tuple(pixels.T[::-1] if alignment.transpose else pixels.T), shape)
    return lambda frame: frame.take(places)


def _remedy(found: Shape, wanted: Shape, alignment: Alignment) -> str:
    if found == wanted[::-1]:
        return f"Rows and columns seem swapped: {'leave out' if alignment.transpose else 'give'} --transpose."
    remedy = "If they are another region of the same sensor, give --origin ROW COLUMN, the place of their "
    remedy += "first pixel in the bench's frame. "
    if found[0] in wanted and found[1] not in wanted:
        remedy += "If the array is (rows, columns, frames), save it with the frames first. "
    if found[1] in wanted and found[0] not in wanted:
        remedy += "In a MATLAB file, the array must be (row, column, frame). "
    return remedy + "Frames with another binning need a bench file calibrated with that binning."


def _size(shape: Shape) -> str:
    return f"{shape[0]} × {shape[1]}"
