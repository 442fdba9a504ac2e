"""Picks one series of frames out of a file's planes, and refuses to guess."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Array, Shape
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.formats import DamagedFile
from qsr_lab.files.stacks.planes import AXES, Index, Planes, frame_size

_NOUNS = {"time": "time", "position": "position", "channel": "channel", "z": "z slice", "colour": "colour"}
_MOST_CHANNELS = 7  # ImageJ's limit for a composite image


@dataclass(frozen=True)
class Selection:
    """Settles an ambiguous stack. Indices count from 0."""

    position: int | None = None
    channel: int | None = None
    z: int | None = None
    colour: int | None = None
    time: int | None = None
    """Only of use when the frames lie along another axis."""
    frames_along: str | None = None
    """The axis that holds the frames, if the file labels it as something other than time."""
    dataset: str | None = None
    """Which of several arrays in one file: its name, or the number of a TIFF series or SPE region."""
    pattern: str | None = None
    """Which files of a folder to read, such as "pos0_*.tif"."""
    as_stored: bool = False
    """Leaves rows and columns in their stored order, even if the file says that it is reversed."""


class StackFrame(NamedTuple):
    number: int
    pixels: Array
    done: float
    """The fraction of the stack that has been read."""


@dataclass(frozen=True)
class Stack:
    shape: Shape
    contents: str
    """All that the file holds, such as "10 times at 2 positions"."""
    frames: Iterator[StackFrame]
    file_names: frozenset[str] = frozenset()
    unwritten: int = 0
    """How many frames the file declares but never stored. `frames` skips them."""
    fill: float = 0.0
    """The value of a pixel that was never written."""


def select(path: Path, planes: Planes, selection: Selection) -> Stack:
    along = _frame_axis(path, planes.axes, selection)
    contents = describe(planes.axes)
    fixed, unsettled = {}, []
    for name in AXES:
        size, chosen = planes.axes.get(name, 1), getattr(selection, name)
        if chosen is not None and name == along:
            raise InputError(f"The frames of {path} lie along {name}. Leave out --{name}.")
        if chosen is not None and not 0 <= chosen < size:
            remedy = f"Choose 0 to {size - 1}" if size > 1 else "Leave it out"
            raise InputError(f"{path} holds {contents}, so it has no --{name} {chosen}. {remedy}.")
        if chosen is None and size > 1 and name != along:
            unsettled.append(name)
        fixed[name] = chosen or 0
    if unsettled:
        options = " and ".join(f"--{name} N (0 to {planes.axes[name] - 1})" for name in unsettled)
        message = f"{path} holds {contents}, which is not one series of frames. Choose with {options}."
        if planes.axes.get(along, 1) == 1:
            name = unsettled[0]
            message += f" If the {_NOUNS[name]}s are really frames, give --frames-along {name}."
        raise InputError(message)
    count = planes.axes.get(along, 1)
    written = planes.written.get(along, [range(count)])
    unwritten = count - sum(map(len, written))
    if count and unwritten == count:
        raise DamagedFile(
            f"{path} declares {contents} of {frame_size(planes.shape, planes.dtype)}, but no frame was "
            "written. Check that the camera ran and that its frames were saved."
        )
    indices = (
        (number, tuple(number if name == along else fixed[name] for name in planes.axes))
        for number in itertools.chain(*written)
    )
    frames = _frames(
        path, planes, indices, count - unwritten, () if selection.as_stored else planes.reversed_axes
    )
    return Stack(planes.shape, contents, frames, planes.file_names, unwritten, planes.fill)


def describe(axes: dict[str, int]) -> str:
    counted = {name: f"{size} {_NOUNS[name]}s" for name in AXES if (size := axes.get(name, 1)) > 1}
    if set(counted) <= {"time"}:
        count = axes.get("time", 1)
        return f"{count} frame{'' if count == 1 else 's'}"
    links = {"position": " at ", "channel": " in ", "z": " of ", "colour": " in "}
    first, *others = counted
    return counted[first] + "".join(links[name] + counted[name] for name in others)


def _frame_axis(path: Path, axes: dict[str, int], selection: Selection) -> str:
    if selection.frames_along is not None:
        if selection.frames_along not in AXES:
            raise InputError(f"--frames-along takes one of {', '.join(AXES)}.")
        return selection.frames_along
    if axes.get("time", 1) > 1:
        return "time"
    # ImageJ saves every plain stack as z slices, and tifffile labels one as channels.
    if axes.get("z", 1) > 1 and selection.z is None:
        return "z"
    if axes.get("channel", 1) > _MOST_CHANNELS and selection.channel is None:
        message = f"{path} labels its {axes['channel']} images as channels; reading them as frames."
        warnings.warn(message, QsrWarning, stacklevel=2)
        return "channel"
    return "time"


def _frames(
    path: Path, planes: Planes, indices: Iterator[tuple[int, Index]], count: int, flipped: tuple[int, ...]
) -> Iterator[StackFrame]:
    whole = 0
    for step, (number, index) in enumerate(indices, 1):
        try:
            pixels = planes.read(index)
        except EOFError:
            break
        if pixels is not None:
            whole += 1
            native = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
            yield StackFrame(number, np.flip(native, flipped) if flipped else native, step / count)
    if whole == 0:
        raise DamagedFile(f"{path} holds no whole frame: it is empty or cut short. Copy or save it again.")
    if whole < count or planes.damage:
        read = f"{whole} whole frames" + (f" of {count}" if whole < count else "")
        message = f"{path} is truncated or incomplete: read {read}. {planes.damage}".strip()
        warnings.warn(message, QsrWarning, stacklevel=2)
