"""Finds the frames among the named arrays of an HDF5 or NPZ file."""

from qsr_lab.errors import InputError
from qsr_lab.files.stacks.planes import image_rank, listing, name_template
from qsr_lab.files.stacks.series import in_order, series_among

Shapes = dict[str, tuple[int, ...]]


def frame_datasets(shapes: Shapes) -> list[str]:
    """The name of the one stack, or the names of a numbered series of single frames, in order."""
    images = _images(shapes)
    if not images:
        raise InputError(
            "no dataset in it holds images. Save them as (frames, rows, columns). "
            "For a table of counts, use `qsr estimate`."
        )
    stacks = [name for name, shape in images.items() if len(shape) > 2]
    if len(images) == 1 or (len(stacks) == 1 and not _is_series([n for n in images if n not in stacks])):
        return (stacks or list(images))[:1]
    if stacks or not _is_series(list(images)) or len(set(images.values())) > 1:
        raise InputError(
            f"several datasets could be the frames: {_choices(images)}. "
            "Choose one, or a group of single frames, with --dataset NAME."
        )
    return in_order(list(images))


def no_such_dataset(name: str, shapes: Shapes) -> InputError:
    return InputError(f"there is no {name!r}. Give --dataset one of: {_choices(_images(shapes))}.")


def _images(shapes: Shapes) -> Shapes:
    # Narrower arrays are tables of times or positions.
    return {
        name: shape
        for name, shape in shapes.items()
        if len(shape) >= 2 and min(shape[-image_rank(shape) :][:2]) > 4
    }


def _is_series(names: list[str]) -> bool:
    return (
        len(names) > 1
        and len(set(map(name_template, names))) < len(names)
        and len(series_among(names)[0]) == 1
    )


def _choices(images: Shapes) -> str:
    return listing([f"{name} {shape}" for name, shape in images.items()]) or "(it holds no images)"
